"""Users' algorithms that are named by a file or a module. Each runs in a process of its own.

Only a command line, the configuration file or an installed package can say what is imported.
"""

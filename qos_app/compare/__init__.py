"""`qos-app compare`: algorithms side by side, on the same network and the same traffic.

Read `plan.py` first. `emulated.py` or `simulated.py` carries out each run of a plan, `outcome.py`
turns what happened into figures, and `report.py` and `plots.py` present them.
"""

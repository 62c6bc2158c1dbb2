"""A running controller: its event loop and clock, and the process around them."""

"""Spreads the periodic work of many links or switches evenly over the period."""

import math

_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


def phase(number: int) -> float:
    """A share of the period, in [0, 1). Those of 0, 1, 2 and so on lie far apart, however many."""
    return number % (1 << 32) * _GOLDEN_RATIO % 1

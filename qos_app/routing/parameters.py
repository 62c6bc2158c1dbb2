"""An algorithm's own parameters, and how their values are checked."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

from qos_app.routing.errors import RoutingError


@dataclass(frozen=True)
class Parameter:
    """A number from `least` to `most`. A default of None leaves the choice to the algorithm.

    A whole number from 0 to 1 is a switch, and takes true and false as well.
    One that is `by_metric` also takes a mapping from metrics to such numbers.
    """

    name: str
    default: float | None
    meaning: str
    least: float = 1
    most: float = 1_000_000
    whole: bool = True
    by_metric: bool = False

    def checked(self, value: object, algorithm: str) -> Any:
        """Return the value as a number; text is accepted, as it comes from command lines."""
        if value is None and self.default is None:
            return None
        if self.by_metric and isinstance(value, Mapping):
            one = replace(self, default=0, by_metric=False)
            return {metric: one.checked(each, algorithm) for metric, each in value.items()}
        number = math.nan
        is_switch = self.whole and (self.least, self.most) == (0, 1)
        if is_switch and str(value).lower() in ("true", "false"):
            return int(str(value).lower() == "true")
        if isinstance(value, Real | str) and not isinstance(value, bool):
            try:
                number = float(value)
            except (ValueError, OverflowError):
                number = math.nan
        if not self.least <= number <= self.most or (self.whole and not number.is_integer()):
            kind = "a whole number" if self.whole else "a number"
            raise RoutingError(
                f"{algorithm}: {self.name} must be {kind} from {self.least} to {self.most}, "
                f"not {value!r}"
            )
        return int(number) if self.whole else number

    def __str__(self) -> str:
        return f"{self.name}={self.default} ({self.meaning})"


def parse_value(text: str) -> bool | int | float | str:
    """Read a parameter as it was typed: a number, true or false, or else text."""
    for number in (int, float):
        with suppress(ValueError):
            return number(text)
    return {"true": True, "false": False}.get(text.lower(), text)

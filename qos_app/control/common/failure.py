"""How a switch or the store says that it did not do what was asked."""

from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple


class Part(Enum):
    """What a switch can refuse."""

    ENTRY_RULE = auto()
    TRANSIT_RULE = auto()
    METER = auto()
    GROUP = auto()


class Failure(NamedTuple):
    cause: str
    dpid: int | None = None
    refused: Part | None = None
    is_harmless: bool = False
    """Nothing changed that a packet can meet, so the rules that were in force still are."""
    is_lasting: bool = False
    """The switch can never match these packets, though it is as good as ever for others."""


Done = Callable[[Failure | None], None]

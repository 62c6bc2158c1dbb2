"""Why a request about a reservation or a path is not carried out."""

from enum import Enum, auto
from typing import NamedTuple


class Obstacle(Enum):
    UNKNOWN_HOST = auto()
    UNKNOWN_RESERVATION = auto()
    KEY_REUSED = auto()
    CONFLICT = auto()
    UNAVAILABLE = auto()


class Rejection(NamedTuple):
    obstacle: Obstacle
    detail: str
    cause: str | None = None
    """The limit that cannot be met, or the field at fault."""

"""One line of what `qos-app doctor` says."""

from typing import Literal, NamedTuple

Status = Literal["ok", "note", "warn", "fail"]


class Finding(NamedTuple):
    status: Status
    check: str
    found: str
    remedy: str | None = None

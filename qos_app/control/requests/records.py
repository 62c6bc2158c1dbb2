"""What is stored of a reservation and a drain, and what the controller asks of the store."""

from dataclasses import dataclass
from typing import Protocol

from qos_app.control.common.failure import Done
from qos_app.control.common.match import UNTAGGED, Selector
from qos_app.control.common.settings import Demands
from qos_app.control.common.timeline import ALWAYS, Span
from qos_app.control.network.topology import Endpoint, Path
from qos_app.control.pipeline.placement import Router


@dataclass(frozen=True)
class ReservationRecord:
    """What must outlive the controller for a reservation's rules to be made again, the same."""

    id: str
    idempotency_key: str | None
    selector: Selector
    demands: Demands
    src_mac: int
    dst_mac: int
    src: Endpoint
    dst: Endpoint
    path: Path | None
    backup: Path | None
    is_booked: bool
    hosts_vlan: int = UNTAGGED
    """Where its hosts were found, whether or not its selector names a VLAN."""
    routers: tuple[Router, ...] = ()
    """With any, `dst_mac` is that of the first."""
    span: Span = ALWAYS
    is_two_way: bool = False
    is_scheduled: bool = False
    """Its path is one in the calendar, and it has yet to get its booking."""
    borrows: bool = False
    preempted_by: str | None = None
    was_changed: bool = False
    metered_bps: int = 0
    """During a change, what its meter may let through, if that is more than its demands say."""


@dataclass(frozen=True)
class DrainRecord:
    id: str
    place: int | tuple[int, int]


Record = ReservationRecord | DrainRecord


class Store(Protocol):
    """Writes take effect in the order of the calls, and are durable before `done`."""

    def save(self, record: Record, done: Done) -> None: ...

    def delete(self, record_id: str, done: Done) -> None: ...

"""A flow: traffic from one host to another. Each group of its fields has one writer."""

from dataclasses import dataclass, field
from enum import Enum, auto

from qos_app.control.common.journal import Event
from qos_app.control.common.match import UNTAGGED, Address
from qos_app.control.common.settings import Demands, Service
from qos_app.control.flows.contract import NO_PROMISE, Contract
from qos_app.control.flows.usage import Usage
from qos_app.control.network.company import Habits
from qos_app.control.pipeline.placement import Placement, Traffic


class Stage(Enum):
    """Where a flow is in its life. `lifecycle.py` has the ways from one to another."""

    NEW = auto()
    SCHEDULED = auto()
    """A reservation has its place in the calendar, and no rules yet."""
    PENDING = auto()
    """A request waits for the switches to confirm the rules of its draft."""
    INSTALLING = auto()
    """Its first packet has come, and its rules are on their way."""
    RESTORING = auto()
    """It is from before a restart, and waits for its links to be found again."""
    ACTIVE = auto()
    """The switches have confirmed all that it asked for."""
    MOVING = auto()
    """It was active until something changed, and is being given new rules."""
    DEGRADED = auto()
    """It does not get all that it was promised, and is being tried again."""
    REFUSED = auto()
    """It was not admitted, and is being tried again."""
    ENDED = auto()

    __hash__ = object.__hash__  # Enum's own is written in Python, and stages key hot tables


@dataclass(eq=False, slots=True)
class Flow:
    """Best effort, a service's, or a reservation."""

    id: str
    traffic: Traffic
    service: Service | None = None
    contract: Contract = NO_PROMISE
    draft: Contract | None = None
    """The contract that a request would give it."""
    aim: Contract = field(init=False)
    """Of those two, the one that its rules should meet now."""
    demands: Demands | None = field(init=False)
    """By that one. Once the flow is listed, only `transactions.py` changes these four."""
    is_reservation: bool = field(init=False)

    # Written by `requests/`.
    hosts_vlan: int = UNTAGGED
    """Where a reservation's hosts were found, whether or not its match names a VLAN."""

    # Written by `held_packets.py`.
    relayed: int = 0
    """The packets that the controller sent on their way, which its entry rule never counted."""

    # Written by the lifecycle.
    stage: Stage = Stage.NEW
    reason: str | None = None
    history: list[Event] = field(default_factory=list)

    # Written by the ledger.
    wanted: Placement | None = None
    confirmed: Placement | None = None
    confirmed_at: float = 0.0
    is_on_first_path: bool = False
    """So its rules have all counted from its first packet on."""
    doubt: str | None = None
    """Why the switches may no longer do what they confirmed."""
    held: tuple[Placement, ...] = ()
    """Every placement that its packets may be on. All of them stay booked."""
    habits: Habits | None = None
    """As entered on the links that it wants, if it has any that matter to others."""
    is_idle: bool = False
    """It is a service's, and sends so little that another flow may have its booking."""

    # Written by `accounting.py`.
    usage: Usage | None = None
    usage_back: Usage | None = None
    has_unknown_past: bool = False
    """Its rules have counted since before a restart, each for its own time. Recovery sets this."""

    def __post_init__(self) -> None:
        self.is_reservation = self.traffic.selector is not None
        self.agree(self.contract, self.draft)

    def agree(self, contract: Contract, draft: Contract | None) -> None:
        self.contract, self.draft = contract, draft
        self.aim = draft if draft and draft.has_begun else contract
        self.demands = self.aim.demands

    def claiming_contracts(self) -> list[Contract]:
        """Any may turn out to be its own: its contract, its draft, or one for its wanted rules."""
        wanted, aim = self.wanted, self.aim
        contracts = [each for each in (self.contract, self.draft) if each and each.claim]
        is_on_its_way = self.is_reservation and self.wanted_bps and self.awaits_switches
        if is_on_its_way and wanted and not (aim.claim and wanted.books_as(aim.claim)):
            contracts.append(aim._replace(claim=wanted, lapses=()))
        return contracts

    @property
    def has_two_hosts(self) -> bool:
        """It is a reservation between two addresses."""
        return self.is_reservation and type(self.traffic) is Traffic

    @property
    def is_admitted(self) -> bool:
        return self.demands is not None and self.stage not in (Stage.NEW, Stage.REFUSED)

    @property
    def is_dropped(self) -> bool:
        return self.stage is Stage.REFUSED and bool(self.service and self.service.drop_when_refused)

    @property
    def awaits_switches(self) -> bool:
        return self.wanted is not self.confirmed

    @property
    def booked_bps(self) -> int:
        return self.confirmed.booked_bps if self.confirmed else 0

    @property
    def wanted_bps(self) -> int:
        return self.wanted.booked_bps if self.wanted else 0

    @property
    def priority(self) -> int:
        return self.demands.priority if self.demands else 0

    @property
    def is_in_need(self) -> bool:
        return self.usage is not None and self.usage.is_in_need and not self.booked_bps

    @property
    def measured_mbps(self) -> float | None:
        return self.usage.entry.bps / 1e6 if self.usage and self.usage.entry.is_counted else None

    @property
    def standing(self) -> tuple[object, ...]:
        """While this stays the same, what was decided about the flow still holds."""
        return self.stage, self.wanted, self.contract, self.draft, self.traffic, self.is_idle

    @property
    def usages(self) -> list[Usage]:
        return [*filter(None, (self.usage, self.usage_back))]

    @property
    def addresses(self) -> tuple[Address, Address]:
        """A reservation's two hosts."""
        selector = self.traffic.selector
        assert selector
        assert selector.src
        assert selector.dst
        return selector.src.network_address, selector.dst.network_address

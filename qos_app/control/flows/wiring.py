"""Builds the parts of `flows/`, and says in which order they hear of what befalls a flow.

Only the controller uses this. Every other part is handed just those that it needs.
"""

from collections.abc import Callable
from typing import NamedTuple

from qos_app.control.flows.accounting import Accounting
from qos_app.control.flows.admission import Admission
from qos_app.control.flows.calendar import Calendar
from qos_app.control.flows.choice import Chooser
from qos_app.control.flows.feedback import Reporter
from qos_app.control.flows.flow import Flow, Stage
from qos_app.control.flows.foresight import Foresight
from qos_app.control.flows.forwarding import Intake
from qos_app.control.flows.fragments import Fragments
from qos_app.control.flows.growth import Growth
from qos_app.control.flows.health import Health
from qos_app.control.flows.held_packets import HeldPackets
from qos_app.control.flows.ledger import Ledger
from qos_app.control.flows.lifecycle import Lifecycle
from qos_app.control.flows.lookouts import Lookouts
from qos_app.control.flows.needs import Needs
from qos_app.control.flows.offers import Offers
from qos_app.control.flows.placer import Placer
from qos_app.control.flows.reconciler import Reconciler
from qos_app.control.flows.repair import Repair
from qos_app.control.flows.table import FlowTable
from qos_app.control.flows.transactions import Transactions
from qos_app.control.flows.watch import Watch
from qos_app.control.flows.worst_case import WorstCases
from qos_app.control.hosts.table import HostTable
from qos_app.control.network.context import Context
from qos_app.control.network.isolation import Isolator
from qos_app.control.network.linkview import LinkView


class FlowListeners(NamedTuple):
    changed: Callable[[Flow], None]
    """A reservation has been through a change of its lifecycle."""
    amended: Callable[[Flow, bool], None]
    """A flow has another contract or draft, and perhaps other terms."""
    placed: Callable[[Flow], None]
    """A flow has another confirmed placement."""


class FlowParts:
    def __init__(
        self,
        context: Context,
        view: LinkView,
        isolator: Isolator,
        hosts: HostTable,
        listeners: FlowListeners,
    ) -> None:
        self._context = context
        self._listeners = listeners
        self._reporter = Reporter(context)
        flows = self.flows = FlowTable(context)
        calendar = self.calendar = Calendar(context)
        lifecycle = self.lifecycle = Lifecycle(context, self._look_at, self._changed)
        ledger = self.ledger = Ledger(context, view, isolator, flows, calendar, self._placed)
        transactions = Transactions(context, flows, lifecycle, calendar, self._amended)
        self.transactions = transactions
        self.worst_cases = WorstCases(context, ledger, calendar.bounds)
        health = self.health = Health(context, flows, ledger, self.worst_cases)
        chooser = self.chooser = Chooser(context, view, flows, ledger, calendar)
        offers = self.offers = Offers(context, ledger, calendar, chooser)
        packets = HeldPackets(context, flows)
        placer = Placer(context, flows, lifecycle, ledger, transactions, chooser, health, packets)
        self.placer = placer
        admission = self.admission = Admission(context, view, flows, lifecycle, offers, placer)
        repair = Repair(context, transactions, chooser, health, offers, placer, admission)
        foresight = Foresight(context, lifecycle, calendar, transactions, chooser, offers, placer)
        needs = Needs(context, flows, ledger, calendar, chooser, health)
        watch = Watch(context, flows, lifecycle, ledger, health, needs, repair)
        self.reconciler = Reconciler(
            context,
            lifecycle,
            ledger,
            calendar,
            transactions,
            health,
            offers,
            placer,
            repair,
            foresight,
            watch,
        )
        self.accounting = Accounting(context, flows, ledger, lifecycle, watch.usage_changed)
        growth = Growth(context, hosts, flows, lifecycle, chooser, placer)
        fragments, lookouts = Fragments(flows, placer), Lookouts(context, hosts, flows, placer)
        self.intake = Intake(
            flows, admission, placer, packets, growth, fragments, lookouts, chooser.reaches
        )

    def _look_at(self, flow: Flow) -> None:
        self.reconciler.look_at(flow)

    def _changed(self, flow: Flow, before: Stage, reason: str) -> None:
        if flow.stage is Stage.ENDED:
            self.reconciler.forget(flow)
        self._reporter.changed(flow, before, reason)
        if flow.is_reservation:
            self._listeners.changed(flow)

    def _amended(self, flow: Flow, has_new_terms: bool) -> None:
        if has_new_terms:
            self.ledger.review(flow)
            self.reconciler.timetable.enter(flow, self._context.moment)
        self._listeners.amended(flow, has_new_terms)

    def _placed(self, flow: Flow) -> None:
        self.reconciler.placed(flow)
        self._reporter.placed(flow)
        if flow.is_reservation:
            self.intake.lookouts.review(flow)
        self._listeners.placed(flow)

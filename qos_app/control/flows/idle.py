"""A service's flow that sends next to nothing gives its booking up to one that needs it.

iperf3 is the usual case: its control connection comes first, and has the same port as its data.
The idle flow goes on as best effort, degraded, and is booked again when there is room.
"""

from qos_app.control.flows.admission import Admission
from qos_app.control.flows.choice import query_of
from qos_app.control.flows.flow import Flow, Stage
from qos_app.control.flows.lifecycle import Change
from qos_app.control.network.context import Context
from qos_app.control.network.topology import LinkKey
from qos_app.control.paths.planner import Plan
from qos_app.control.pipeline.placement import Placement


class IdleBookings:
    def __init__(self, context: Context, admission: Admission) -> None:
        self._context = context
        self._admission = admission
        self._heirs: dict[Flow, Flow] = {}
        """For each flow that is giving its booking up, the flow to try again once it has."""
        admission.ledger.listen(self._placed)

    def free_for(self, flow: Flow) -> None:
        """If idle bookings are all that stand in this flow's way, end as few as it takes."""
        if not (flow.is_in_need and flow.demands and self._context.bookings.idle):
            return
        if flow.awaits_switches:
            return
        chooser = self._admission.chooser
        plan = chooser.plan(flow, query_of(flow)._replace(takes_idle=True))
        if not isinstance(plan, Plan):
            return
        placement = Placement(flow.traffic, plan.path, plan.backup, flow.demands.bandwidth_bps)
        lacking = chooser.shortfalls(flow, placement)
        for key in lacking:
            for idle in self._idle_on(key):
                if lacking[key] > 0 and idle.confirmed:
                    for freed in lacking.keys() & idle.confirmed.booked_links:
                        lacking[freed] -= idle.booked_bps
                    self._give_up(idle, flow)

    def _idle_on(self, key: LinkKey) -> list[Flow]:
        """The largest bookings first."""
        at, admission = key.host_port, self._admission
        near = admission.flows.at_port.get(at, {}) if at else admission.ledger.on_link.get(key, {})
        idle = [
            flow
            for flow in near
            if flow.is_idle and flow.wanted and key in flow.wanted.booked_links
            if not flow.awaits_switches and flow.stage in (Stage.ACTIVE, Stage.DEGRADED)
        ]
        return sorted(idle, key=lambda flow: -flow.booked_bps)

    def _give_up(self, idle: Flow, heir: Flow) -> None:
        assert idle.confirmed
        self._heirs[idle] = heir
        self._admission.lifecycle.apply(
            idle, Change.FALL_SHORT, f"it is idle, so flow {heir.id} has its booking"
        )
        self._admission.place_unbooked(idle, idle.confirmed.path)

    def _placed(self, flow: Flow) -> None:
        if (heir := self._heirs.pop(flow, None)) and heir in self._admission.flows:
            self._admission.lifecycle.apply(heir, Change.UPSET)

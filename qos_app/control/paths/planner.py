"""Chooses paths that meet demands. It books nothing."""

from qos_app import routing
from qos_app.control.network.context import Context
from qos_app.control.network.linkview import LinkView
from qos_app.control.network.topology import Path
from qos_app.control.paths import steering
from qos_app.control.paths.balance import Balance
from qos_app.control.paths.meshes import Meshes
from qos_app.control.paths.mixing import Mixing
from qos_app.control.paths.protection import Protection
from qos_app.control.paths.query import Plan, Query, Refusal
from qos_app.control.paths.room import Room
from qos_app.control.paths.search import Search


class Planner:
    def __init__(self, context: Context, view: LinkView) -> None:
        self._context = context
        self.room = Room(context, view)
        self._search = Search(context, view, self.room)
        self._balance = Balance(context, self.room, self._search)
        self.meshes = Meshes(context, self.room, self._search)
        self._mixing = Mixing(context, self._search)
        self._protection = Protection(context, self._search)

    def plan(self, query: Query, prefer: Plan | None = None) -> Plan | Refusal:
        """As much of `prefer` is kept as still fits."""
        if refusal := self._hopeless(query):
            return refusal
        if prefer and prefer.backup and query.demands.protect and self.fits(prefer, query):
            return prefer
        try:
            if query.traffic.has_mesh:
                return self.meshes.plan(query, prefer)
            return self._plan(query, prefer.path if prefer else None)
        except routing.RoutingError as error:  # a stored request, for an algorithm that we lack
            return Refusal("not_found", str(error), is_proved=False)

    def fits(self, plan: Plan, query: Query) -> bool:
        if query.traffic.has_mesh:
            return self.meshes.fits(plan, query)
        if query.demands.protect and plan.path:
            return self._protection.fits(plan, query)
        return all(self._search.fits(path, query) for path in plan if path)

    def _hopeless(self, query: Query) -> Refusal | None:
        demands = query.demands
        if query.traffic.has_mesh:  # each of its pairs is judged by itself
            return None
        for at in query.traffic.ends:
            if not self._context.topology.is_connected(at.dpid):
                return Refusal("no_path", f"{self._context.names.switch(at.dpid)} is not connected")
        if demands.is_steered and (refusal := steering.contradiction(query, self._context)):
            return refusal
        return self.room.check_host_links(query) if demands.bandwidth_bps else None

    def _plan(self, query: Query, prefer: Path | None) -> Plan | Refusal:
        is_kept = prefer is not None and self._search.fits(prefer, query)
        path = prefer if prefer is not None and is_kept else self._new_path(query)
        if isinstance(path, Refusal):
            return path
        if query.demands.protect and path:
            return self._protection.plan(query, path, is_kept)
        return Plan(path)

    def _new_path(self, query: Query) -> Path | Refusal:
        path = self._search.find(query)
        if isinstance(path, Refusal):
            return path
        if query.traffic.selector:  # services' flows are many and brief
            path = self._balance.improve(path, query)
        return self._mixing.improve(path, query)

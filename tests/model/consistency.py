"""The controller's running totals and indexes must equal a full recompute. The oracle cannot see
these, and does not need them."""

from collections import Counter

from qos_app.control.common.timeline import ALWAYS, Span
from qos_app.control.flows.claims import Claims
from qos_app.control.flows.flow import Stage
from qos_app.control.flows.ledger import bookings_of
from qos_app.control.flows.table import FlowTable


def indexes_equal_recompute(world):
    controller, fresh = world.controller, FlowTable(world.context)
    ledger, bookings = controller.admission.ledger, world.context.bookings
    reserved, carried, on_link = Counter(), Counter(), {}
    for flow in world.flows:
        fresh.add(flow)
        for key in flow.wanted.links if flow.wanted else ():
            on_link.setdefault(key, {})[flow] = None
        directions = flow.confirmed.directions() if flow.confirmed else ()
        for usage, direction in zip((flow.usage, flow.usage_back), directions, strict=False):
            for key in direction.path if usage and usage.carried_bps else ():
                carried[key] += usage.carried_bps
    for flow in {*world.flows, *ledger._leaving}:
        reserved.update(bookings_of(flow.held))
    for name in vars(fresh).keys() - {"tightest_ms", "_by_conversation"}:
        assert getattr(controller.flows, name) == getattr(fresh, name), name
    assert (bookings.reserved, bookings.carried, ledger.on_link) == (reserved, carried, on_link)
    claims = Claims(world.context)
    for claim in [*ledger.claims.of.values(), *(claim for _, claim in ledger._kept.values())]:
        if claim:
            claims.count(claim, +1)
    for priority in range(8):
        for span in ALWAYS, Span(world.context.moment + 5000):
            assert claims.promised(span, priority) == ledger.claims.promised(span, priority)
    for flow, claim in ledger.claims.of.items():
        assert flow in controller.flows
        assert claim.amounts == bookings_of([flow.wanted or flow.planned])
    troubled = {flow for flow in world.flows if flow.stage in (Stage.DEGRADED, Stage.REFUSED)}
    assert set(controller.admission.lifecycle.troubled) == troubled

    view, links = controller.view, world.context.topology.links
    for link in view.exact().links:
        assert link.metrics == {**view.measured(links[link.key]), "cost": 1.0}
    for link in view.advertised().links:
        for metric, policy in links[link.key].policies.items():
            assert link.metrics[metric] == policy.advertised.value
    assert {link.key for link in view.advertised().links} == set(links)

"""The controller's running totals and indexes must equal a full recompute. The oracle cannot see
these, and does not need them."""

from collections import Counter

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
        for key in flow.confirmed.path if flow.carried_bps else ():
            carried[key] += flow.carried_bps
    for flow in {*world.flows, *ledger._leaving}:
        reserved.update(bookings_of(flow.held))
    for name in vars(fresh).keys() - {"tightest_ms", "_by_conversation"}:
        assert getattr(controller.flows, name) == getattr(fresh, name), name
    assert (bookings.reserved, bookings.carried, ledger.on_link) == (reserved, carried, on_link)
    troubled = {flow for flow in world.flows if flow.stage in (Stage.DEGRADED, Stage.REFUSED)}
    assert set(controller.admission.lifecycle.troubled) == troubled

    view, links = controller.view, world.context.topology.links
    for link in view.exact().links:
        assert link.metrics == {**view.measured(links[link.key]), "cost": 1.0}
    for link in view.advertised().links:
        for metric, policy in links[link.key].policies.items():
            assert link.metrics[metric] == policy.advertised.value
    assert {link.key for link in view.advertised().links} == set(links)

"""The controller's running totals and indexes must equal a full recompute. The oracle cannot see
these, and does not need them."""

import gc
from collections import Counter
from types import FunctionType, ModuleType

from qos_app.control.common.timeline import ALWAYS, Span
from qos_app.control.flows.calendar import Calendar
from qos_app.control.flows.flow import Flow, Stage
from qos_app.control.flows.table import FlowTable
from qos_app.control.pipeline.placement import bookings_of


def indexes_equal_recompute(world):
    controller, fresh = world.controller, FlowTable(world.context)
    ledger, bookings = controller.ledger, world.context.bookings
    reserved, carried, on_link = Counter(), Counter(), {}
    for flow in world.flows:
        fresh.add(flow)
        for key in flow.wanted.links if flow.wanted else ():
            on_link.setdefault(key, {})[flow] = None
        directions = flow.confirmed.directions() if flow.confirmed else ()
        for usage, direction in zip((flow.usage, flow.usage_back), directions, strict=False):
            for key in direction.path if usage and usage.carried_bps else ():
                carried[key] += usage.carried_bps
    leaving = Counter()
    for flow in {*world.flows, *ledger.on_the_move()}:
        reserved.update(bookings_of(flow.held))
        leaving.update(Counter(bookings_of(flow.held)) - Counter(ledger.booked_by(flow)))
    assert ledger.leaving == leaving
    for name in vars(fresh).keys() - {"ids", "tightest_ms", "_by_conversation", "_draining"}:
        assert getattr(controller.flows, name) == getattr(fresh, name), name
    assert (bookings.reserved, bookings.carried, ledger.on_link) == (reserved, carried, on_link)
    kept, calendar = controller.calendar, Calendar(world.context)
    for flow in world.flows:
        calendar.enter(flow)
    assert (kept.claimants, kept.unused) == (calendar.claimants, calendar.unused)
    for priority in range(8):
        assert kept.booked_up_to(priority) == calendar.booked_up_to(priority)
        for span in ALWAYS, Span(world.context.moment + 5000):
            assert kept.lapsing(None, span, priority) == calendar.lapsing(None, span, priority)
            asked = None, span, priority, calendar.claimants
            assert kept.promised(*asked) == calendar.promised(*asked)
    troubled = {flow for flow in world.flows if flow.stage in (Stage.DEGRADED, Stage.REFUSED)}
    assert set(controller.lifecycle.troubled) == troubled

    view, links = controller.view, world.context.topology.links
    for link in view.exact().links:
        assert link.metrics == {**view.measured(links[link.key]), "cost": 1.0}
    for link in view.advertised().links:
        for metric, policy in links[link.key].policies.items():
            assert link.metrics[metric] == policy.advertised.value
    assert {link.key for link in view.advertised().links} == set(links)


def nothing_is_remembered(world):
    """With every flow gone, only the records of the past may still lead to one."""
    controller, context = world.controller, world.context
    bookings = context.bookings
    assert not any([bookings.reserved, bookings.carried, bookings.idle, bookings.presumed])
    assert not any([bookings.strict, context.company.on_link, controller.ledger.booked_at])
    seen = {id(each) for each in (world, context.journal, context.schedule, controller.history)}
    ways = [(controller, "the controller"), (world.fabric, "the fabric")]
    for thing, way in ways:
        if id(thing) in seen or isinstance(thing, type | ModuleType | FunctionType):
            continue
        seen.add(id(thing))
        assert not isinstance(thing, Flow), f"{way} still has flow {thing.id}"
        if type(thing).__module__.startswith("qos_app") and hasattr(thing, "__dict__"):
            name = type(thing).__name__
            ways += ((value, f"{name}.{field}") for field, value in vars(thing).items())
        if not type(thing).__module__.startswith("tests"):
            ways += ((each, way) for each in gc.get_referents(thing))

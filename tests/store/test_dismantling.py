import gc
import weakref

from qos_app.control.flows.flow import Flow, Stage
from qos_app.runtime.dismantling import dismantle
from tests.model.networks import DIAMOND, VOICE, call, judge, running


def test_a_replaced_controller_is_freed_with_no_collection_and_the_next_one_works():
    def flows():
        return sum(isinstance(each, Flow) for each in gc.get_objects())

    gc.collect()
    others = flows()
    world = running(DIAMOND, VOICE)
    for port in range(40):
        world.reserve(1, 4, 7000 + port, bandwidth="125kbps")
    call(world)
    world.run(2)
    settings, table = world.context.settings, weakref.ref(world.fabric._installer.tables[1])
    journal = world.context.journal
    world.kill()
    gc.disable()
    try:
        assert flows() == others + 41
        dismantle(world.fabric)
        assert (flows(), table()) == (others, None)
    finally:
        gc.enable()
    assert (settings.services[0].name, journal.names.of(1)) == ("voice", "s1")
    assert any(event.message.startswith("voice (") for event in journal.events)
    world.start(settle=4)
    assert [flow.stage for flow in world.flows] == [Stage.ACTIVE] * 41
    judge(world).at_rest()

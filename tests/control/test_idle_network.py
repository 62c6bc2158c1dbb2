"""On an idle network, advertised state misleads no request that fits."""

import pytest

from qos_app.linkstate import POLICIES
from qos_app.routing import find_path
from tests.model.world import World

# Six hops, which is more than the three unsured links that the dissertation's HMPR accepts.
LINE = [(dpid, dpid + 1, 2) for dpid in range(1, 7)]
SIZES_MBPS = (20, 0.064, 19.9, 2.1, 11, 0.5, 18, 5, 20)
SERVICES = [
    {"name": "voice", "match": {"dst_port": 5060}, "bandwidth": "500kbps", "max_delay": "30ms"},
    {"name": "video", "match": {"dst_port": 5004}, "bandwidth": "2Mbps"},
]


def just_started(policy, services):
    config = {"links": {"default_capacity": "20Mbps"}, "updates": {"policy": policy}}
    world = World(LINE, {**config, "services": services})
    return world.start(settle=0.7).introduce_hosts()


@pytest.mark.parametrize("services", [[], SERVICES], ids=["no services", "small services"])
@pytest.mark.parametrize("policy", [name for name in POLICIES if name != "periodic"])
def test_no_size_that_fits_is_false_routing_from_the_first_second(policy, services):
    world = just_started(policy, services)
    assert world.now < 1
    for number, mbps in enumerate(SIZES_MBPS * 2):
        limit = {"max_delay": "30ms"} if number % 2 else {}
        flow = world.reserve(1, 7, port=7000, bandwidth=f"{mbps}Mbps", **limit)
        world.release(flow.id)
        world.run_until_still()
    counts = world.context.journal.counts
    assert counts["admissions"] == 2 * len(SIZES_MBPS)
    assert counts["routing_failures"] == counts["setup_failures"] == 0


def test_by_default_every_size_that_fits_is_ensured_from_the_first_second():
    advertised = just_started("rate-distortion", SERVICES).controller.view.advertised()
    for mbps in SIZES_MBPS:
        route = find_path(advertised, 1, 7, limits={"delay_ms": 30}, min_bandwidth_mbps=mbps)
        assert route.details["ensured"]

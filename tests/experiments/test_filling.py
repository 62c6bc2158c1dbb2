"""The experiment that fills a network, against what can be worked out by hand."""

from qos_app.experiments import filling
from qos_app.experiments.harness import Options
from qos_app.experiments.harness.choices import parse_choices
from qos_app.experiments.harness.runner import run
from qos_app.formats import Topology, TopologyLink, TopologyNode

TRIANGLE = Topology(
    "triangle",
    tuple(map(TopologyNode, "abc")),
    tuple(TopologyLink(*ends, 100, 1) for ends in ("ab", "ac", "cb")),
    demands={("a", "b"): 1},
)


def test_a_load_is_the_longest_run_that_fits_its_share_of_every_link():
    requests = [filling.Request(("a", "b"), 7)] * 40
    network = TRIANGLE.to_network()
    assert [filling._fitting(network, requests, load) for load in (0.5, 0.97)] == [14, 27]


def test_the_defaults_fill_a_network_further_than_hmpr_and_no_further_than_the_bound():
    nobel = filling._sndlib("nobel-us")
    results = run(
        filling.EXPERIMENT,
        Options("quick", trials=1, topology=nobel, algorithms=parse_choices("hmpr")),
    )

    def curve(measure, series):
        points = results.curve(measure, nobel.name, series)
        return {load: estimate.value for load, estimate in points.items()}

    bound, ours, named = (
        curve(filling.ACCEPTED, series) for series in (filling.BOUND, filling.DEFAULTS, "hmpr")
    )
    assert bound[97] > 99.99
    assert named[97] < 99 <= ours[97]
    assert ours[110] <= bound[110] < 100
    assert set(curve(filling.MOVES, "hmpr").values()) == {0}

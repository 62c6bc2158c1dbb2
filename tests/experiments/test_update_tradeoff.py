"""The flow-level model, and the sweep of the policies' settings on it."""

import math

import pytest

from qos_app.experiments import update_tradeoff as tradeoff
from qos_app.experiments.flow_level import FlowLevelRun, Routing
from qos_app.experiments.harness import Options
from qos_app.experiments.harness.choices import parse_choices
from qos_app.experiments.harness.plot import draw
from qos_app.experiments.harness.runner import run
from qos_app.experiments.update_testbed import CONTROLS
from qos_app.experiments.workload import Kind, Request
from qos_app.formats import Topology, TopologyLink, TopologyNode

TWO_CABLES = Topology(
    "two cables",
    tuple(map(TopologyNode, "ab")),
    (TopologyLink("a", "b", 100, 1), TopologyLink("a", "b", 100, 5)),
)
(HMPR,) = parse_choices("hmpr")


@pytest.mark.parametrize(
    ("policy", "searches_again", "accepted", "setup_failures"),
    [("every change", False, 3, 0), ("never", True, 3, 2), ("never", False, 2, 2)],
)
def test_stale_state_loses_a_request_only_without_the_second_search(
    policy, searches_again, accepted, setup_failures
):
    # A cable carries one such flow. Three overlap, and the last comes when they have gone.
    kind = Kind("large", 1, 60, 20)
    requests = [Request(at, 5, ("a", "b"), kind) for at in (1.1, 1.2, 1.3, 9)]
    routing = Routing(CONTROLS[policy], HMPR, searches_again)
    counts = FlowLevelRun(TWO_CABLES, [kind], routing, seed=1).offer(requests, 0, 10)
    assert (counts["offered_mbps"], counts["accepted_mbps"]) == (4 * 60, accepted * 60)
    assert (counts["setup_failures"], counts["routing_failures"]) == (setup_failures, 0)


@pytest.mark.parametrize(
    ("false_routing", "updates"), [(0.5, math.inf), (1, 40), (2, 20), (3, 9), (4, 9), (30, 0)]
)
def test_the_best_fixed_policy_is_chosen_for_each_level_of_false_routing(false_routing, updates):
    curves = [[(1, 40), (4, 10)], [(3, 9)], [(20, 0)]]
    assert tradeoff.fewest_updates(curves, false_routing) == pytest.approx(updates)


def test_a_sweep_gives_each_policy_a_curve_and_a_verdict(tmp_path):
    policies = parse_choices("rate-distortion,threshold:threshold=0.1,threshold:threshold=0.7")
    results = run(tradeoff.EXPERIMENT, Options("quick", trials=1, policies=policies))
    (case,) = results.cases
    assert results.series == ["rate-distortion", "threshold:threshold", "every change", "never"]
    (fine, coarse), (seldom, often) = (
        [found.value for found in results.curve(measure, case, "threshold:threshold").values()]
        for measure in (tradeoff.UPDATES, tradeoff.FALSE_ROUTING)
    )
    assert fine > 3 * coarse
    assert seldom < often
    assert "0 of 1 reach 3" in next(tradeoff.findings(results))
    draw(tradeoff.EXPERIMENT, results, tmp_path / "plot.png", "")
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")

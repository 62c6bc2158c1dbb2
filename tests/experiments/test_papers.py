"""Each published experiment at its quick size."""

import networkx as nx
import pytest
from numpy.random import default_rng

from qos_app.experiments import (
    cost_deviation,
    dissemination,
    least_cost,
    lefpa_success,
    meshes,
    scaling_factor,
    stale_state,
    success_ratio,
    unknown_area,
    unsured_links,
    update_policies,
)
from qos_app.experiments.catalogue import EXPERIMENTS
from qos_app.experiments.harness import Options, Point, Results, Tally
from qos_app.experiments.harness.choices import parse_choices
from qos_app.experiments.harness.networks import pure_random, waxman
from qos_app.experiments.harness.report import as_text
from qos_app.experiments.harness.runner import run
from qos_app.formats import read_topology
from qos_app.linkstate import PolicySettings


def quick(module, **options):
    """Run it, and give a way to read the values of its last case."""
    results = run(module.EXPERIMENT, Options("quick", **options))
    assert "\nHere:\n- " in as_text(module.EXPERIMENT, results, "")
    return lambda measure, series, x=None: results.get(measure, results.cases[-1], series, x).value


@pytest.mark.parametrize("generate", [waxman, pure_random])
@pytest.mark.parametrize(("nodes", "degree", "links"), [(32, 3.4, 54), (60, 2, 60), (3, 8, 3)])
def test_generated_networks_are_connected_and_of_the_asked_degree(generate, nodes, degree, links):
    graph = nx.Graph(generate(nodes, degree, default_rng(1)).arcs)
    assert (len(graph), graph.number_of_edges()) == (nodes, links)
    assert nx.is_connected(graph)


def test_update_policies():
    value, m = quick(update_policies), update_policies
    for measure in (m.UPDATES, m.FALSE_BLOCKING):
        ours = value(measure, "rate-distortion:classes=2")
        assert 0 < ours < value(measure, "equal-class:classes=10")


def test_false_blocking_counts_both_kinds_of_failure():
    # Two classes advertise 75 and 25. The second request fits but is refused; the last is let
    # through and does not fit.
    requests = [(600 + at, amount, 99) for at, amount in enumerate([60, 30, 24, 20])]
    tally, point = Tally(), Point("", "", 1)
    update_policies.offer(requests, PolicySettings("equal-class", 2, False), tally, point)
    results = Results([[tally]])
    assert results.get(update_policies.FALSE_BLOCKING, *point).value == 50
    assert results.get(update_policies.CARRIED, *point).value == 50


def test_dissemination():
    value, m = quick(dissemination), dissemination
    assert value(m.SURVIVED, "TRT") == value(m.SURVIVED, "tree repaired from the TRT") == 100
    assert value(m.SURVIVED, "tree") < 90
    assert value(m.MESSAGES, "tree") == 1
    assert value(m.LINKS, "TRT", 12) == value(m.MESSAGES, "TRT, tree by tree", 12) == 2
    assert value(m.SURVIVED, "TRT, tree by tree", 3) < 100
    assert value(m.SURVIVED, "TRT, relayed between trees") == 100
    for degree in (3, 12):
        relayed = value(m.MESSAGES, "TRT, relayed between trees", degree)
        assert relayed == value(m.LINKS, "TRT", degree) < value(m.MESSAGES, "TRT", degree)
    # Each of 120 links carries two messages, but for the 19 that bring a node its first copy.
    assert value(m.MESSAGES, "flooding", 12) == pytest.approx((240 - 19) / 19)


def test_success_ratio():
    value, m = quick(success_ratio), success_ratio
    assert value(m.MISSES, "imacp") == value(m.MISSES, "bkeb:k=2") == 0 < value(m.MISSES, "bsa")
    assert 1 <= value(m.HOP_RATIO, "bkeb:k=2") < 1.01 < value(m.HOP_RATIO, "tamcra:k=2")
    assert 1 < value(m.PASSES, "imacp") < 2


def test_least_cost():
    value, m = (
        quick(least_cost, algorithms=parse_choices("deb,hmcop,hmcop:by_cost=1,emcop")),
        least_cost,
    )
    assert value(m.OPTIMAL, "hmcop") < 90 < value(m.OPTIMAL, "deb") < value(m.OPTIMAL, "emcop")
    assert value(m.EXCESS, "emcop") == pytest.approx(0)
    assert 10 * value(m.EXCESS, "hmcop:by_cost=1") < value(m.EXCESS, "hmcop")
    assert 0 < value(m.EXCESS, "deb") < value(m.EXCESS, "hmcop")


def test_scaling_factor():
    m = scaling_factor
    results = run(m.EXPERIMENT, Options("quick"))
    assert len(list(m.findings(results))) == 2
    for case in results.cases:
        for algorithm in ("olsa", "tolsa"):
            assert 0 < results.get(m.MOST_FACTOR, case, algorithm).value <= 1 + 1e-9
            assert results.get(m.MOST_EXCESS, case, algorithm).value <= 1
    assert results.get(m.FACTOR, results.cases[-1], "olsa", 0.01).value < 0.02


def test_stale_state():
    value, m = quick(stale_state), stale_state
    assert 0 < 2 * value(m.AVOIDABLE, "hmpr") < value(m.AVOIDABLE, "sda")
    parts = value(m.SETUP_FAILURES, "sda") + value(m.MISSED, "sda")
    assert value(m.FALSE_ROUTING, "sda") == pytest.approx(parts)


def test_stale_state_advertises_the_middle_of_each_class():
    truth = waxman(10, 4, default_rng(1)).uniform(
        default_rng(2), bandwidth_mbps=(0, 40), delay_ms=(0, 1)
    )
    for real, told in zip(truth.links, stale_state.in_classes(truth).links, strict=True):
        for metric, width in (("bandwidth_mbps", 10), ("delay_ms", 0.1)):
            low = real.metrics[metric] // width * width
            assert told.metrics[metric] == pytest.approx(low + width / 2)
            assert told.bounds[metric] == pytest.approx((low, low + width))


def test_unsured_links_halve_the_chance_of_a_request_for_half_a_class():
    value = quick(unsured_links, trials=8)
    for unsured in range(3):
        holds = value(unsured_links.HOLDS, "5% of a link", unsured)
        assert holds == pytest.approx(100 / 2**unsured, abs=6 * bool(unsured))


def test_lefpa_success():
    m = lefpa_success
    results = run(m.EXPERIMENT, Options("quick"))

    def met(case, name, vectors):
        return results.get(m.SUCCESS, case, f"{name} on 50 nodes", vectors).value

    assert met(m.SIMULATED, "lefpa", 2) < met(m.SIMULATED, "lefpa", 7) <= 100
    assert met(m.SIMULATED, "exact", 7) == 100 > met(m.RANDOM, "exact", 7)
    assert met(m.UNKNOWN, "hmcop", 7) <= met(m.UNKNOWN, "exact", 7) < met(m.UNKNOWN, "exact", 2)


def test_meshes():
    value, m = quick(meshes), meshes
    assert value(m.EXISTS, "any path", 65) < 30 < value(m.EXISTS, "any path", 80)
    assert value(m.RATIO, "limited-path:paths=16") > 95
    coarse, fine = (value(m.RATIO, f"limited-granularity:entries={n}") for n in (100, 800))
    assert coarse < 90 < fine


def test_unknown_area():
    value = quick(unknown_area)
    few, some, many = (value(unknown_area.UNKNOWN, "50 nodes", b) for b in (2, 7, 15))
    assert few > 2 * some > 2 * many > 0


def test_cost_deviation():
    value, m = quick(cost_deviation), cost_deviation
    assert value(m.DEVIATION, "hmcop") > 20 > 10 > value(m.DEVIATION, "modified-hmcop") > 0
    assert value(m.OPTIMAL, "emcop") == 100
    assert value(m.RUNS, "modified-hmcop:runs=1") == 1 < value(m.RUNS, "modified-hmcop") < 2
    assert 1 <= value(m.CHECKED, "emcp") < value(m.CHECKED, "emcop")


@pytest.mark.parametrize("name", [n for n, each in EXPERIMENTS.items() if "topology" in each.takes])
def test_a_topology_may_have_parallel_links_and_separate_parts(name, tmp_path):
    file = tmp_path / "islands.csv"
    file.write_text("src,dst\na,b\na,b\nb,c\nc,a\nc,d\nx,y\n")
    few = {"algorithms": parse_choices("hmpr"), "policies": parse_choices("threshold"), "load": 0.5}
    options = Options("quick", topology=read_topology(file), **few if name == "whole-loop" else {})
    results = run(EXPERIMENTS[name], options)
    text = as_text(EXPERIMENTS[name], results, "")
    assert "islands" in text
    assert "±" in text.partition("± is")[0]
    assert "nan" not in text.split()

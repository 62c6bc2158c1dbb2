"""Functions that a command line names."""

import json
from pathlib import Path

import pytest

from qos_app.errors import InputError
from qos_app.experiments.harness.choices import parse_algorithms
from qos_app.plugins.offers import offer_as_typed
from qos_app.routing import Network, find_path
from tests.plugins.examples import NETWORK, link, run, search


def test_route_takes_a_module_with_parameters_and_its_prints_stay_out_of_the_json(capfd):
    result = run("route diamond s1 s4 --algorithm mine:quickest -p via=s2 --json")
    answer = json.loads(result.stdout)
    assert (answer["algorithm"], answer["path"]) == ("mine:quickest", ["s1", "s2", "s4"])
    assert capfd.readouterr() == ("", "thinking\n")


def test_an_experiment_takes_a_function_in_each_of_its_workers():
    result = run("experiment success-ratio --quick --workers 2 --algorithms exact,mine.py:direct")
    assert result.exit_code == 0
    assert ",mine.py:direct," in Path("results/success-ratio.csv").read_text()


@pytest.mark.parametrize(
    ("text", "code", "message"),
    [
        ("mine.py", "", "write it like mine.py:direct"),
        ("other.py:f", "", "there is no file 'other.py'"),
        ("mine.py:drect", "def direct(): ...", "no function 'drect'; it has direct"),
        ("mine.py:f", "\ndef f(:", r"mine.py:2: invalid syntax"),
        ("mine.py:f", "\n\nimport absent", "mine.py:3 raised ModuleNotFoundError"),
    ],
)
def test_a_function_that_cannot_be_loaded_is_bad_input(text, code, message):
    Path("mine.py").write_text(code)
    with pytest.raises(InputError, match=message):
        offer_as_typed(text)


def test_its_process_follows_changes_of_the_network():
    name = offer_as_typed("mine.py:quickest")
    networks = NETWORK, NETWORK.updated([link("a", "z", 1)]), Network([link("a", "z", 99)]), NETWORK
    hops = [len(find_path(network, "a", "z", algorithm=name).links) for network in networks]
    assert hops == [2, 1, 1, 2]


def test_a_command_gives_up_on_a_function_that_keeps_ending_its_process():
    name = offer_as_typed("mine.py:moody")
    reasons = [search(name, min_bandwidth_mbps=2).reason for _ in range(4)]
    assert reasons[2:] == [
        "mine.py:moody ended its process",
        "mine.py:moody is no longer called, since it ended its process",
    ]


def test_an_experiment_gives_a_baseline_no_credit_for_a_path_over_the_limit():
    (baseline,) = parse_algorithms("fewest-hops")
    statuses = [
        baseline.search(NETWORK, "a", "z", limits={"delay_ms": ms}).status for ms in (30, 29)
    ]
    assert statuses == ["found", "not_found"]

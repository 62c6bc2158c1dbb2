"""`qos-app route` and `qos-app topology`."""

import json
import shlex
from pathlib import Path

import pytest
from click.testing import CliRunner

from qos_app.cli.main import main
from qos_app.routing import ALGORITHMS, BASELINES

# From a to z, each way by a middle node is the best in one respect.
CHOICES = """src,dst,capacity_mbps,delay_ms,jitter_ms,loss_percent,cost,w2
a,z,10,50,9,5,9,9
a,wide,99,50,9,5,9,9
a,fast,10,1,9,5,9,9
a,steady,10,50,1,5,9,9
a,sure,10,50,9,0.1,9,9
a,cheap,10,50,9,5,1,9
a,light,10,50,9,5,9,1
""" + "".join(f"{n},z,99,0,0,0,0,0\n" for n in ("wide", "fast", "steady", "sure", "cheap", "light"))


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("choices.csv").write_text(CHOICES)
    return lambda line: CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)


@pytest.mark.parametrize(
    ("options", "middle"),
    [
        ("--max-hops 1", []),
        ("--bandwidth 50Mbps", ["wide"]),
        ("--max-delay 1ms", ["fast"]),
        ("--limit delay=1000us", ["fast"]),
        ("--limit delay_ms=1", ["fast"]),
        ("--minimize delay", ["fast"]),
        ("--max-jitter 2ms", ["steady"]),
        ("--max-loss 0.5%", ["sure"]),
        ("--max-cost 2", ["cheap"]),
        ("--limit w2=1.5", ["light"]),
        ("--minimize w2", ["light"]),
        ("--max-delay 1ms --algorithm hmpr -p epsilon=0 -p max_unsured=1", ["fast"]),
    ],
)
def test_each_option_steers_the_path(run, options, middle):
    result = run(f"route choices.csv a z --json {options}")
    assert (result.exit_code, json.loads(result.output)["path"]) == (0, ["a", *middle, "z"])


def test_a_path_as_text(run):
    lines = run("route sprint boulder new-york --max-delay 20ms").output.splitlines()
    assert "Boulder -> Cheyenne -> Kansas City -> Chicago -> New York" in lines
    assert "4 hops, 14.178ms (hmpr)" in lines


def test_no_path_exits_1_with_the_nearest_limit(run):
    result = run("route diamond s1 s4 --max-delay 5ms --json")
    answer = json.loads(result.output)
    assert (result.exit_code, answer["status"]) == (1, "infeasible")
    assert (answer["limit"], answer["nearest"]) == ("delay_ms", 6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("sprint Bolder Seattle", "did you mean 'Boulder'?"),
        ("diamond s1 s4 --max-delay 20", "write it like 20ms"),
        ("diamond s1 s4 --limit delay=20", "write it like 20ms"),
        ("diamond s1 s4 --limit cost", "is not NAME=VALUE"),
        ("diamond s1 s4 --limit cost=low", "is not a number"),
        ("diamond s1 s4 --limit cost=1 --max-cost 2", "already has a limit"),
        ("diamond s1 s4 --limit bandwidth=1M", "use --bandwidth"),
        ("diamond s1 s4 --max-cost nan", "0 or more"),
        ("diamond s1 s4 --minimize dealy", "did you mean 'delay"),
        ("diamond s1 s4 --algorithm best", "unknown algorithm"),
        ("diamond s1 s4 -p limits=1", "no parameter 'limits'"),
        ("diamond s1 s4 --plot picture.doc", "must end in one of .png"),
        ("diamond s1 s4 --plot absent/picture.png", "cannot write the picture"),
    ],
)
def test_bad_input_exits_2(run, arguments, message):
    result = run(f"route {arguments}")
    assert result.exit_code == 2
    assert message in result.output


def test_every_algorithm_is_listed(run):
    lines = run("route --list-algorithms").output.splitlines()
    assert [line.split(":")[0] for line in lines if line[0] != " "] == [*ALGORITHMS, *BASELINES]


def test_the_plot_shows_the_path_and_names_as_they_are(run):
    Path("odd.csv").write_text("src,dst\n$\\x$,[bold]\n[bold],c\napart,too\n")
    assert "$\\x$ -> [bold] -> c" in run("route odd.csv '$\\x$' c --plot path.svg").output
    run("topology odd.csv --plot plain.svg")
    path_colour = "#d1450b"
    assert path_colour in Path("path.svg").read_text()
    assert path_colour not in Path("plain.svg").read_text()


def test_topology_counts_parallel_links_but_not_loops(run):
    Path("n.dat").write_text("x,y\nx,y\ny,y\ny,z\n")
    result = run("topology n.dat --format csv --default-capacity 1G --json --details")
    summary = json.loads(result.output)
    assert (summary["nodes"], summary["links"], len(summary["link_details"])) == (3, 3, 3)
    assert summary["metrics"]["bandwidth_mbps"] == {"min": 1000, "max": 1000}
    assert "left out 1 link from a node to itself" in summary["warnings"]


def test_topology_as_text_tells_each_assumption_once(run):
    output = run("topology topohub:sndlib/polska --details").output
    assert output.count("assumed 100Mbps") == 1
    assert "Gdansk -- Warsaw" in output

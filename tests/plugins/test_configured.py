"""Functions that the configuration or an installed package names."""

import os
import time
from contextlib import closing
from pathlib import Path

import pytest

from qos_app.config import load_config
from qos_app.errors import InputError
from qos_app.plugins.offers import Offers
from qos_app.routing import RoutingError, check_request, choosing
from tests.plugins.examples import MINE, run, search


@pytest.fixture
def offers():
    with closing(Offers()) as made:
        yield made


def configured(text):
    Path("qos.yaml").write_text(text)
    return load_config("qos.yaml")


def calls():
    return list(map(int, Path("calls").read_text().split()))


def test_in_the_controller_a_request_that_hangs_it_is_put_once_and_others_go_on(offers):
    offers.replace(configured("algorithms: {Mine: mine.py:moody}").plugins())
    for _ in range(20):
        reason = search("mine", min_bandwidth_mbps=1).reason
        assert reason == "mine ran longer than its limit of 0.25 s, and was stopped"
    (hung,) = calls()
    deadline = time.monotonic() + 30
    while search("mine").status != "found":
        assert time.monotonic() < deadline
        time.sleep(0.02)
    stat = Path(f"/proc/{hung}/stat")
    assert not stat.exists() or stat.read_text().split()[2] == "Z"
    assert os.getpid() not in calls()


def test_in_the_controller_a_slow_function_gets_only_a_share_of_the_time(offers):
    offers.replace(
        configured("algorithms: {mine: {function: mine:moody, timeout: 0.3s}}").plugins()
    )
    reasons = [search("mine", limits={"delay_ms": 100}).reason for _ in range(50)]
    assert "share of the controller's time" in reasons[-1]
    assert 1 <= len(calls()) <= 10


def test_a_configuration_knows_its_own_names_and_changes_nothing_until_it_loads(offers):
    config = configured("algorithms: {mine: mine.py:direct}\nservices: [{algorithm: mine}]")
    with pytest.raises(RoutingError, match="unknown algorithm 'mine'"):
        check_request("mine", (), None, {})
    offers.replace(config.plugins())
    with pytest.raises(InputError, match=r"qos.yaml:1: services.0.algorithm: unknown algorithm"):
        configured("services: [{algorithm: mine}]")
    with pytest.raises(InputError, match="the algorithm mine cannot be loaded"):
        offers.replace(configured("algorithms: {mine: mine.py:absent}").plugins())
    assert search("mine").nodes == ["a", "z"]
    assert run("check qos.yaml").exit_code == 2
    with pytest.raises(RoutingError, match="parameter named 'budget'"):
        check_request("mine", (), None, {"budget": 1})


def test_a_file_may_lie_beside_the_configuration(monkeypatch, tmp_path):
    configured("algorithms: {mine: mine.py:direct}")
    monkeypatch.chdir("/")
    source = load_config(tmp_path / "qos.yaml").plugins()["mine"].source
    assert source.file == tmp_path / "mine.py"


@pytest.mark.parametrize(
    ("entry", "message"),
    [("hmpr: mine.py:direct", "one of our own"), ("x: absent.py:f", "there is no file")],
)
def test_a_bad_entry_is_told_with_its_line(entry, message):
    with pytest.raises(InputError, match=f"qos.yaml:2: .*{message}"):
        configured(f"algorithms:\n  {entry}")


def test_an_installed_package_offers_algorithms(offers, tmp_path, monkeypatch, request):
    Path("theirs.py").write_text(MINE)
    (metadata := Path("theirs-1.dist-info")).mkdir()
    (metadata / "METADATA").write_text("Name: theirs\nVersion: 1\n")
    points = (
        "[qos_app.algorithms]\nswift = theirs:quickest\nbroken = absent:f\nhmpr = theirs:direct"
    )
    (metadata / "entry_points.txt").write_text(points)
    monkeypatch.syspath_prepend(tmp_path)
    choosing.installed.cache_clear()
    request.addfinalizer(choosing.installed.cache_clear)

    for _ in ("as a library", "in the controller"):
        assert search("swift").nodes == search("hmpr", limits={"delay_ms": 20}).nodes == [*"abz"]
        assert search("broken").status == "not_found"
        offers.replace({})

"""The real controller on an emulated network."""

import subprocess
import sys

import pytest

from qos_app.config.file import EMULATION_VARIABLE, load_config
from qos_app.emulation import EmulationError, emulate
from qos_app.emulation.settings import Settings, describe_network
from qos_app.emulation.switch import Link, Port, Switch
from qos_app.emulation.wires import Shape
from qos_app.errors import InputError
from qos_app.formats import Topology, TopologyNode


def test_the_users_configuration_is_merged_with_the_topologys(tmp_path, monkeypatch):
    file = tmp_path / "mine.yaml"
    file.write_text(
        "api: {listen: '127.0.0.1:9000'}\n"
        "links: {ports: [{switch: 0000000000000010, port: 2, cost: 7}]}\n"
        "switches: [{switch: 1, name: Ulm}, {switch: 16, x: 3, y: 4}]\n"
        "services: [{name: no, match: {dscp: 46}, max_delay: 20ms}]\n"
    )
    a, b = Switch("a", 1), Switch("b", 16)
    nodes = TopologyNode("a", (10, 50)), TopologyNode("b", (11, 51))
    topology, ports = Topology("pair", nodes, (), geographic=True), (Port(a, 3), Port(b, 2))
    link = Link(ports, [Shape(10), Shape(0.5)], [1, 2], wires=None)
    assert Settings(file).api_address == "127.0.0.1:9000"

    (tmp_path / "network.yaml").write_text(describe_network(topology, [a, b], [link], [], 8182))
    monkeypatch.setenv(EMULATION_VARIABLE, str(tmp_path / "network.yaml"))
    merged = load_config(file)
    assert [(p.switch, p.port, p.capacity, p.cost) for p in merged.links.ports] == [
        (1, 3, 10, 1),
        (16, 2, 0.5, 7),
    ]
    assert (merged.services[0].name, merged.api.listen.port) == ("no", 8182)
    assert merged.settings().switches == {1: ("Ulm", (10, 50), True), 16: ("b", (3, 4), False)}


def test_a_mistake_is_told_in_the_users_own_terms(tmp_path):
    file = tmp_path / "mine.yaml"
    file.write_text("# A comment.\n\nmonitor: {intervall: 1s}\n")
    with pytest.raises(InputError, match=r"mine\.yaml:3: monitor\.intervall"):
        Settings(file)
    with pytest.raises(InputError, match=r"^config: monitor\.intervall"):
        Settings({"monitor": {"intervall": "1s"}})


@pytest.mark.network(alone=False)
def test_the_controller_can_be_frozen_killed_and_started_again(isolated):
    def main():
        with emulate("diamond", scale=0.5) as lab:
            assert [link["capacity_mbps"] for link in lab.api.get("/v1/links")] == [5] * 10
            assert lab.api.request("GET", "/v1/nothing").status == 404

            lab.switch("s2").disconnect()
            lab.wait_for(lambda: len(lab.api.get("/v1/switches")) == 4, "s2 to leave")
            lab.switch("s2").reconnect()
            lab.wait_for(lambda: len(lab.api.get("/v1/switches")) == 5, "s2 to return")

            lab.controller.freeze()
            with pytest.raises(TimeoutError):
                lab.api.with_timeout(0.2).get("/v1/health")
            lab.controller.thaw()
            assert lab.api.get("/v1/health")["status"]

            lab.controller.kill()
            with pytest.raises(ConnectionRefusedError):
                lab.api.get("/v1/health")
            lab.controller.start()
            lab.controller.stop()
            assert not lab.controller.running

    isolated(main)


@pytest.mark.network(alone=False)
def test_a_controller_that_fails_to_start_shows_its_log(isolated, capfd):
    def main():
        with emulate(None, controller=False) as lab:
            lab.controller.command = [sys.executable, "-c", "raise SystemExit('out of order')"]
            lab.controller.start()

    def failing():
        with pytest.raises(EmulationError, match="exit code 1"):
            main()

    isolated(failing)
    assert "out of order" in capfd.readouterr().err


@pytest.mark.network(alone=False)
def test_the_command_takes_its_commands_from_a_pipe():
    result = subprocess.run(
        [sys.executable, "-m", "qos_app", "emulate", "diamond", "--api", "127.0.0.1:0"],
        input="h1 ping -c1 h4\ndpctl\npingall\n",
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr
    assert ["s4", "h4", "10.0.0.4", "s4"] in [line.split() for line in result.stdout.splitlines()]
    assert "REST API: http://127.0.0.1:" in result.stdout
    assert "bytes from 10.0.0.4" in result.stdout
    assert "0% dropped (20/20" in result.stdout

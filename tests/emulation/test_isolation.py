"""However a scenario ends, its exit code comes through and nothing stays behind."""

import os
import pty
import select
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from qos_app.emulation import EmulationError, missing_requirement, run_isolated, wait_for
from qos_app.errors import InputError

SCENARIO = """
import os
from qos_app.emulation import emulate, run_isolated
from qos_app.formats import Topology, TopologyLink, TopologyNode

def main():
    pair = Topology("pair", (TopologyNode("a"), TopologyNode("b")), (TopologyLink("a", "b", 9, 1),))
    with emulate(pair, controller=False) as lab:
        for switch in lab.switches:
            switch.ofctl("add-flow", "actions=NORMAL")
        print(os.environ["OVS_RUNDIR"], flush=True)
        lab.prompt()

run_isolated(main)
"""


def descendants(pid):
    tasks = Path(f"/proc/{pid}/task").glob("*/children")
    children = [int(child) for task in tasks for child in task.read_text().split()]
    return [process for child in children for process in (child, *descendants(child))]


def is_alive(pid):
    with suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    return False


@pytest.mark.network(alone=False)
@pytest.mark.parametrize(
    ("number", "code"), [(signal.SIGINT, 130), (signal.SIGTERM, 143), (signal.SIGKILL, -9)]
)
def test_a_signal_leaves_nothing_behind(number, code, tmp_path):
    interfaces = socket.if_nameindex()
    with subprocess.Popen(
        [sys.executable, "-c", SCENARIO],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        env={**os.environ, "TMPDIR": str(tmp_path)},
    ) as scenario:
        folder = scenario.stdout.readline().strip()
        processes = descendants(scenario.pid)
        assert "ovs-vswitchd\n" in [Path(f"/proc/{pid}/comm").read_text() for pid in processes]
        scenario.send_signal(number)
        assert scenario.wait(10) == code
    wait_for(lambda: not any(map(is_alive, processes)), "every process to end")
    assert not os.path.exists(folder)
    assert list(tmp_path.iterdir()) == []
    assert socket.if_nameindex() == interfaces


@pytest.mark.network(alone=False)
@pytest.mark.parametrize(
    ("ending", "code", "said"),
    [
        (SystemExit(7), 7, ""),
        (InputError("no such node"), 2, "Error: no such node\n"),
        (EmulationError("too slow"), 1, "Error: too slow\n"),
        (KeyError("bug"), 1, "KeyError: 'bug'\n"),
    ],
)
def test_exit_codes(ending, code, said, capfd):
    def main():
        raise ending

    with pytest.raises(SystemExit) as ended:
        run_isolated(main)
    assert ended.value.code == code
    errors = capfd.readouterr().err
    assert errors.endswith(said)
    assert ("Traceback" in errors) == isinstance(ending, KeyError)


@pytest.mark.network(alone=False)
def test_machine_wide_settings_are_read_only(isolated):
    def main():
        for folder in ("/proc/sys/fs", "/proc/sys/kernel"):
            assert os.statvfs(folder).f_flag & os.ST_RDONLY

    isolated(main)


@pytest.mark.network(alone=False)
def test_ctrl_c_at_the_prompt_stops_only_the_running_command():
    ours, theirs = pty.openpty()
    seen = bytearray()

    def read_until(text):
        while text not in seen:
            assert select.select([ours], [], [], 20)[0], seen
            seen.extend(os.read(ours, 4096))
        del seen[: seen.index(text) + len(text)]

    command = ["setsid", "--ctty", sys.executable, "-c", SCENARIO]
    scenario = subprocess.Popen(command, stdin=theirs, stdout=theirs, stderr=theirs)
    try:
        for awaited, keys in [
            (b"mininet> ", b"h1 ping h2\n"),
            (b"bytes from 10.0.0.2", b"\x03"),
            (b"mininet> ", b"pingall\n"),
            (b"0% dropped (2/2", b""),
            (b"mininet> ", b"exit\n"),
        ]:
            read_until(awaited)
            os.write(ours, keys)
        assert scenario.wait(10) == 0
    finally:
        scenario.kill()
        scenario.wait()
        os.close(ours)
        os.close(theirs)


def test_a_missing_program_is_named_with_its_package(monkeypatch, capsys):
    monkeypatch.setattr("shutil.which", lambda program, path: program != "ovs-vswitchd")
    with pytest.raises(SystemExit, match="2"):
        run_isolated(print)
    assert "needs ovs-vswitchd" in (said := capsys.readouterr().err)
    assert "openvswitch-switch" in said


@pytest.mark.network(alone=False)
def test_without_root_it_says_so(monkeypatch):
    monkeypatch.setattr("os.geteuid", lambda: 1000)
    assert "sudo" in missing_requirement()

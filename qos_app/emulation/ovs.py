"""A private Open vSwitch: one database, a shared daemon, and daemons for single bridges.

A daemon polls every port of its userspace bridges for each packet, in one thread. So a bridge with
a daemon to itself is as quick in a large network as in a small one.
"""

import json
import os
import shutil
import subprocess
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from pathlib import Path

from qos_app.emulation import linux
from qos_app.emulation.checks import EmulationError, wait_for
from qos_app.emulation.views import SHARED, Views

OWN_DATAPATH = "dummy"
"""The userspace datapath under its other name, where internal ports are no Linux interfaces.

As `netdev`, every daemon would want the one tap `ovs-netdev`, and would list all the network's
interfaces at each change of any link: 16 ms a daemon, at 50 switches.
"""
_KERNEL_DATAPATH = "ovs-system"
_PORT_BUFFER_BYTES = 1 << 20
# The userspace datapath allocates and frees 32 buffers for every port each time that it wakes.
_MALLOC_TUNING = (
    "glibc.malloc.tcache_count=256:glibc.malloc.mxfast=0:glibc.malloc.trim_threshold=67108864"
)


def kernel_has_datapath() -> bool:
    if shutil.which("modprobe"):
        subprocess.run(["modprobe", "--quiet", "openvswitch"], capture_output=True)
    return Path("/sys/module/openvswitch").exists()


class OpenVswitch:
    def __init__(self, folder: Path, undo: ExitStack) -> None:
        self._folder = folder
        self._running: dict[str, subprocess.Popen[bytes]] = {}
        database, address = folder / "conf.db", folder / "db.sock"
        self._views = Views(address)
        linux.run("ovsdb-tool", "create", str(database))
        server = self._spawn(
            "ovsdb-server", str(database), f"--remote=punix:{address}", "--pidfile"
        )
        undo.callback(linux.end, server)
        self._wait_until(address.exists, server)
        linux.run("ovs-vsctl", "--retry", "--timeout=30", "--no-wait", "init")
        undo.enter_context(self._daemons({SHARED: ["--pidfile"]}))

    def daemons_for(self, bridges: Iterable[str]) -> AbstractContextManager[None]:
        """Each runs the bridge whose rows are `belonging_to` its name, on `OWN_DATAPATH`."""
        options = "--enable-dummy", "--disable-system-route"
        return self._daemons(
            {name: [*options, f"--unixctl={self._folder / name}.daemon"] for name in bridges}
        )

    def enlarge_port_buffers(self, bridge: str) -> None:
        """So that a daemon that waits for a processor delays frames, and does not lose them.

        Open vSwitch has no setting for this, and the kernel's default is the whole machine's.
        """
        if daemon := self._running.get(bridge):
            for port in linux.packet_sockets_of(daemon.pid):
                linux.set_receive_buffer(port, _PORT_BUFFER_BYTES)

    @contextmanager
    def _daemons(self, options: Mapping[str, Sequence[str]]) -> Iterator[None]:
        daemons = {}
        with ExitStack() as undo:
            for name in options:
                view = self._folder / f"{name}.view"
                undo.enter_context(self._views.offering(name, view))
                daemons[name] = self._spawn("ovs-vswitchd", f"unix:{view}", *options[name])
                undo.callback(linux.end, daemons[name])
            for name, daemon in daemons.items():
                undo.callback(daemon.kill)  # All before any is waited for, which takes a while.
                self._wait_until(partial(self._views.is_in_use, name), daemon)
                linux.raise_priority(daemon.pid)
            self._running |= daemons
            yield

    def _spawn(self, *command: str) -> subprocess.Popen[bytes]:
        environment = {**os.environ, "GLIBC_TUNABLES": _MALLOC_TUNING}
        return linux.spawn([*command, "-vsyslog:off"], self._folder / "ovs.log", environment)

    def _wait_until(self, is_ready: Callable[[], bool], process: subprocess.Popen[bytes]) -> None:
        wait_for(lambda: is_ready() or process.poll() is not None, "Open vSwitch", 60, 0.005)
        if process.returncode is not None:
            log = (self._folder / "ovs.log").read_text()
            raise EmulationError(f"Open vSwitch did not start:\n{log}")


@contextmanager
def open_vswitch(folder: Path) -> Iterator[OpenVswitch]:
    """Run the daemons from `folder`, and point every later ovs-* command at them."""
    for name in ("OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR", "OVS_SYSCONFDIR"):
        os.environ[name] = str(folder)
    with ExitStack() as undo:
        undo.callback(_delete_interfaces)
        undo.callback(os.environ.update, PATH=os.environ["PATH"])
        _put_appctl_on_path(folder / "bin")
        yield OpenVswitch(folder, undo)


def _put_appctl_on_path(folder: Path) -> None:
    """Ours finds the daemon that a command is meant for."""
    folder.mkdir()
    shutil.copyfile(Path(__file__).with_name("appctl.sh"), folder / "ovs-appctl")
    (folder / "ovs-appctl").chmod(0o755)
    (folder / "real-ovs-appctl").symlink_to(shutil.which("ovs-appctl") or "missing")
    os.environ["PATH"] = f"{folder}{os.pathsep}{os.environ['PATH']}"


def _interfaces() -> set[str]:
    return {link["ifname"] for link in json.loads(linux.run("ip", "-json", "link"))}


def _delete_interfaces() -> None:
    """Empty the private namespace for the next network. As a group, they all go in one step."""
    if _KERNEL_DATAPATH in _interfaces():
        # It outlives the daemon, and a group that holds one of its own ports cannot be deleted.
        linux.run("ovs-dpctl", "del-dp", _KERNEL_DATAPATH)
    names = _interfaces() - {"lo"}
    commands = [*(f"link set dev {name} group 1" for name in names), "link delete group 1"]
    # Some are already on their way out, with their hosts.
    subprocess.run(
        ["ip", "-force", "-batch", "-"], input="\n".join(commands), text=True, capture_output=True
    )

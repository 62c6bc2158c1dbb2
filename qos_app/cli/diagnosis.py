"""The checks of `qos-app doctor`: this machine first, then a controller if one is running."""

import errno
import os
import shutil
import socket
import subprocess
import sys
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

import click

from qos_app.cli.bridges import LIST_BRIDGES, absent_bridges
from qos_app.cli.client import Client
from qos_app.cli.finding import Finding, Status
from qos_app.cli.symptoms import symptoms
from qos_app.config import load_config
from qos_app.config.fields import HostPort
from qos_app.emulation.requirements import missing_requirement, search_path
from qos_app.errors import InputError

_GET_RYU = "in a checkout, `./run setup` installs a mended Ryu; `qos-app run` needs none"
_MORE_MODULES = "on Ubuntu, sudo apt-get install linux-modules-extra-$(uname -r)"


class _Feature(NamedTuple):
    module: str
    trial: str
    if_absent: Status
    consequence: str


_FEATURES = [
    _Feature("veth", "ip link add type veth", "warn", "emulation cannot join hosts"),
    _Feature("tun", "ip tuntap add mode tap", "warn", "emulation has no userspace fallback"),
    _Feature("sch_htb", "tc qdisc add dev lo root htb", "note", "`mn --link tc` cannot shape"),
    _Feature("sch_netem", "tc qdisc add dev lo root netem", "note", "links run in userspace"),
]


def diagnose(
    config_file: str | None, openflow: HostPort, client: Client | None, is_expected: bool
) -> Iterator[Finding]:
    """`is_expected` says that the user named a controller, so its absence is worth a word."""
    try:
        if client:
            client.identify()
        absence = None
    except (click.ClickException, InputError) as error:
        client, absence = None, error
    yield _os_ken()
    yield _ryu()
    if client is None:
        yield _port("OpenFlow port", openflow, "--openflow")
    try:
        config = load_config(config_file, warnings := list[str]())
    except InputError as error:
        yield Finding("fail", "configuration", str(error), "mend it; `qos-app check` tries again")
    else:
        yield Finding("ok", "configuration", config_file or "none, so the defaults")
        for warning in warnings:
            yield Finding("warn", "services", warning, "change the configuration")
        if client is None:
            yield _port("API port", config.api.listen, "api.listen")
            if isinstance(place := config.store_place(), Path):
                yield _store(place)
    yield _open_vswitch()
    yield _emulation()
    yield from _kernel()
    if client:
        yield from _controller(client, openflow)
    elif absence and is_expected:
        yield _unanswered(absence)


def _controller(client: Client, openflow: HostPort) -> Iterator[Finding]:
    try:
        health = client.get("/v1/health")
        found = f"{client.url} is {health['role']}"
        if health["reason"]:
            yield Finding("warn", "controller", f"{found}: {health['reason']}", "see its log")
        else:
            yield Finding("ok", "controller", found)
        switches = client.get("/v1/switches")
        yield from symptoms(client, switches)
    except (click.ClickException, InputError) as error:
        yield _unanswered(error)
        return
    works, listing = _attempt(*LIST_BRIDGES.split(), line=None)
    if works:
        served = {switch["dpid"] for switch in switches}
        yield from absent_bridges(listing, served, openflow, lambda at: not _bind_error(at))
    elif not switches:
        remedy = "if the switches are on this machine, run this as root"
        yield Finding("note", "bridges", f"they cannot be listed: {listing}", remedy)


def _unanswered(error: Exception) -> Finding:
    found = str(error).partition("\n")[0]
    return Finding("warn", "network", f"not checked: {found}", "see --api and --token-file")


def _os_ken() -> Finding:
    script = "from qos_app.openflow.launcher import make_cooperative as load; load()"
    works, said = _attempt(sys.executable, "-c", script)
    if works:
        return Finding("ok", "os-ken", f"{_version('os-ken')}, eventlet {_version('eventlet')}")
    remedy = f"{sys.executable} -m pip install --upgrade 'os-ken<6' eventlet"
    return Finding("fail", "os-ken", f"it does not load: {said}", remedy)


def _ryu() -> Finding:
    script = "from ryu.cmd.manager import main; main(['--version'])"
    works, said = _attempt(sys.executable, "-c", script)
    if works:
        return Finding("ok", "Ryu", said)
    if said.endswith("No module named 'ryu'"):
        return Finding("note", "Ryu", "not installed", _GET_RYU)
    return Finding("warn", "Ryu", f"ryu-manager does not start: {said}", _GET_RYU)


def _bind_error(address: HostPort) -> OSError | None:
    try:
        with socket.socket(socket.AF_INET6 if ":" in address.host else socket.AF_INET) as trial:
            trial.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            trial.bind(address)
    except OSError as error:
        return error
    return None


def _port(check: str, address: HostPort, setting: str) -> Finding:
    if (error := _bind_error(address)) is None:
        return Finding("ok", check, f"{address} is free")
    remedy = f"choose another with {setting}"
    if error.errno == errno.EADDRINUSE:
        remedy = f"stop what `sudo ss -ltnp sport {address.port}` shows, or {remedy}"
    return Finding("fail", check, f"{address}: {error.strerror}", remedy)


def _store(path: Path) -> Finding:
    folder = next(parent for parent in path.absolute().parents if os.path.exists(parent))
    is_usable = not os.path.exists(path) or (path.is_file() and os.access(path, os.W_OK))
    if is_usable and folder.is_dir() and os.access(folder, os.W_OK | os.X_OK):
        return Finding("ok", "store", f"{path} can be written")
    return Finding("fail", "store", f"{path} cannot be written", "choose another with `store`")


def _open_vswitch() -> Finding:
    works, said = _attempt("ovs-vswitchd", "--version", line=0)
    if works:
        return Finding("ok", "Open vSwitch", said.split()[-1])
    return Finding("warn", "Open vSwitch", said, "sudo apt-get install openvswitch-switch")


def _emulation() -> Finding:
    if missing := missing_requirement():
        found, _, remedy = missing.partition("; ")
        return Finding("warn", "emulation", found, remedy or None)
    return Finding("ok", "emulation", "Mininet and its tools are installed")


def _kernel() -> Iterator[Finding]:
    # Each trial has a network of its own, which ends with it.
    private = ["unshare", "--net", *(["--map-root-user"] if os.geteuid() else [])]
    works, said = _attempt(*private, "true")
    if not works:
        remedy = "run this as root; a container must be --privileged"
        yield Finding("warn", "namespaces", f"{said}; so kernel features were not tried", remedy)
        return
    yield Finding("ok", "namespaces", "a private network can be made")
    for module, trial, if_absent, consequence in _FEATURES:
        works, said = _attempt(*private, *trial.split())
        if works:
            yield Finding("ok", module, "the kernel has it")
        else:
            found = f"{consequence} ({said.removeprefix('Error: ').rstrip('.')})"
            yield Finding(if_absent, module, found, f"sudo modprobe {module}; {_MORE_MODULES}")
    if os.path.exists("/sys/module/openvswitch") or _attempt("modinfo", "openvswitch")[0]:
        yield Finding("ok", "openvswitch", "the kernel has it")
    else:
        found = "switches run in userspace; stock mn needs --switch ovs,datapath=user"
        yield Finding("note", "openvswitch", found, _MORE_MODULES)


def _attempt(program: str, *arguments: str, line: int | None = -1) -> tuple[bool, str]:
    """Whether a program succeeds, and one line of what it says, or with None all of them."""
    if not (path := shutil.which(program, path=search_path())):
        return False, f"{program} is not installed"
    try:
        ended = subprocess.run(
            [path, *arguments],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            env={**os.environ, "PATH": search_path()},
            timeout=60,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return False, str(error)
    lines = (ended.stderr if ended.returncode else ended.stdout).strip().splitlines()
    said = lines if line is None or not lines else [lines[line]]
    return ended.returncode == 0, "\n".join(said) or f"exit code {ended.returncode}"


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "of unknown version"

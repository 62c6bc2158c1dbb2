"""What the machine must have."""

import os
import shutil
import sys

from qos_app.formats.mininet_package import find_mininet

# Each program, and the Debian package that has it.
_PROGRAMS = {
    "mnexec": "mininet",
    "ifconfig": "net-tools",
    "ovs-vswitchd": "openvswitch-switch",
    "ovsdb-server": "openvswitch-switch",
    "ip": "iproute2",
    "tc": "iproute2",
    "ethtool": "ethtool",
    "ping": "iputils-ping",
    "iperf3": "iperf3",
}


def search_path() -> str:
    """PATH with the administrator's folders, which `su` and cron leave out."""
    return os.pathsep.join([os.environ.get("PATH", os.defpath), "/usr/sbin", "/sbin"])


def missing_requirement() -> str | None:
    """Say why no network can be emulated here, or return None when one can."""
    if sys.platform != "linux":
        return "emulation needs Linux"
    absent = {
        program: package
        for program, package in _PROGRAMS.items()
        if not shutil.which(program, path=search_path())
    }
    if not find_mininet():
        absent["Mininet's Python package"] = "mininet"
    if absent:
        return (
            f"emulation needs {', '.join(absent)}; on Debian or Ubuntu: "
            f"sudo apt-get install {' '.join(sorted(set(absent.values())))}"
        )
    if os.geteuid() != 0:
        return "emulation needs root; run the same command with sudo"
    return None

"""The controller, as a process that a scenario can start, stop, kill and freeze."""

import os
import signal
import subprocess
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from qos_app.emulation import linux
from qos_app.emulation.checks import EmulationError, wait_for
from qos_app.emulation.rest import Api
from qos_app.errors import InputError

OPENFLOW_HOST, OPENFLOW_PORT = "127.0.0.1", 6653
OPENFLOW_ADDRESS = f"{OPENFLOW_HOST}:{OPENFLOW_PORT}"


class Controller:
    """Its state folder outlives `stop` and `kill`, and goes with the network."""

    def __init__(
        self,
        folder: Path,
        config: Callable[[int], str],
        api: Api,
        ryu_args: Sequence[str],
        number: int = 0,
        config_file: Path | None = None,
    ) -> None:
        """For an API port, `config` gives the text that describes the network. `config_file` is
        the user's own, which a reload reads again. Ports count up with `number`."""
        port = OPENFLOW_PORT + number
        self.openflow_address = f"{OPENFLOW_HOST}:{port}"
        self.api = replace(api, port=api.port + number)
        self._network_file = folder / "network.yaml"
        self.config_file = config_file or self._network_file
        self.log_file = folder / "controller.log"
        self.state_home = folder / "state"
        self._config = config
        self._process: subprocess.Popen[bytes] | None = None
        ryu_manager = Path(sys.executable).with_name("ryu-manager")
        if ryu_manager.exists():
            listen = f"--ofp-listen-host={OPENFLOW_HOST}", f"--ofp-tcp-listen-port={port}"
            self.command = [str(ryu_manager), *listen, *ryu_args, "qos_app.app"]
        elif ryu_args:
            raise InputError(f"ryu_args need Ryu, and there is no {ryu_manager}")
        else:
            options = "--config", str(self.config_file), "--openflow", self.openflow_address
            self.command = [sys.executable, "-m", "qos_app", "run", *options]

    @property
    def running(self) -> bool:
        return self._process is not None and self._process.poll() is None

    @property
    def pid(self) -> int:
        return self._live().pid

    def log(self) -> str:
        """All that it has printed, over every start."""
        return self.log_file.read_text(errors="replace") if self.log_file.exists() else ""

    def start(self, wait: bool = True) -> None:
        """Start it, and wait until its API answers."""
        from qos_app.config.file import EMULATION_VARIABLE  # It takes a while to load.

        if self.running:
            raise EmulationError("the controller is already running")
        self._network_file.write_text(self._config(self.api.port), encoding="utf-8")
        self.state_home.mkdir(exist_ok=True)
        environment = {
            **os.environ,
            "QOS_APP_CONFIG": str(self.config_file),
            EMULATION_VARIABLE: str(self._network_file),
            "XDG_STATE_HOME": str(self.state_home),
            "PYTHONUNBUFFERED": "1",
        }
        self._process = linux.spawn(self.command, self.log_file, environment)
        if wait:
            self.wait_until_ready()

    def wait_until_ready(self, timeout: float = 240) -> None:
        """The timeout is long because the very first start compiles the search kernels."""
        api = self.api.with_timeout(2)
        wait_for(
            lambda: self._live() and api.request("GET", "/v1/health").status == 200,
            "the controller's API",
            timeout,
        )
        linux.raise_priority(self.pid)  # Any wait for a processor would blur its link timings.

    def stop(self) -> None:
        """Ask it to end, with SIGTERM, and wait."""
        process = self._live()
        process.terminate()
        process.send_signal(signal.SIGCONT)
        with suppress(subprocess.TimeoutExpired):
            process.wait(10)
        if self.running:
            self.kill()
            raise EmulationError("the controller ignored SIGTERM for 10 s")

    def kill(self) -> None:
        """kill -9, if it is running."""
        if self._process:
            linux.end(self._process)

    def freeze(self) -> None:
        """Halt it with its connections open, until `thaw`."""
        process = self._live()
        process.send_signal(signal.SIGSTOP)
        os.waitid(os.P_PID, process.pid, os.WSTOPPED | os.WEXITED | os.WNOWAIT)

    def thaw(self) -> None:
        self._live().send_signal(signal.SIGCONT)

    def check_running(self) -> None:
        """Fail, with its exit code, if it has ended."""
        self._live()

    def _live(self) -> subprocess.Popen[bytes]:
        if self._process is None:
            raise EmulationError("the controller has not been started")
        if (code := self._process.poll()) is not None:
            raise EmulationError(f"the controller has ended, with exit code {code}")
        return self._process

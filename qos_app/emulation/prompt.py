"""Mininet's prompt, for a terminal or a pipe."""

import os
import sys
from typing import Any

from qos_app.formats.mininet_package import import_mininet


def run_prompt(network: Any, lab: object) -> None:
    """`network` is the Mininet object, and `lab` is what `py` commands know by that name."""
    mininet = import_mininet()
    for handler in mininet.log.lg.handlers:
        handler.setStream(sys.stdout)
    mininet.log.setLogLevel("output")
    interactive = sys.stdin.isatty()

    class Prompt(mininet.cli.CLI):  # type: ignore[name-defined]
        def run(self) -> None:
            self.locals["lab"] = lab
            if interactive:
                super().run()
                return
            for line in sys.stdin:
                if self.onecmd(self.precmd(line.strip())):
                    break

        def onecmd(self, line: str) -> Any:
            try:
                return super().onecmd(line)
            except Exception as error:  # A slip of the keys must not cost the whole network.
                print(f"Error: {error!r}", file=sys.stderr)
                return None

    if interactive:
        Prompt(network, stdin=sys.stdin)
        return
    # Mininet feeds its input to the running command, which would swallow the commands after it.
    silent, unused = os.pipe()
    with open(silent) as nothing, open(unused, "w"):
        Prompt(network, stdin=nothing)

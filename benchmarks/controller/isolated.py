"""Takes a measure on real Open vSwitch, in a process with private namespaces."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import asdict
from importlib import import_module

from benchmarks.controller.bench import Options, Row
from benchmarks.controller.load.network import BenchmarkError
from benchmarks.controller.process import ROOT
from qos_app.emulation import missing_requirement, run_isolated


def in_isolation(measure: Callable[[Options], Iterator[Row]], options: Options) -> Iterator[Row]:
    if missing := missing_requirement():
        raise BenchmarkError(missing)
    with tempfile.TemporaryFile("w+") as results:
        # `run_isolated` ends the process that calls it.
        task = measure.__module__, measure.__name__, asdict(options), results.fileno()
        command = [sys.executable, "-m", __name__, json.dumps(task)]
        if subprocess.run(command, cwd=ROOT, pass_fds=[results.fileno()]).returncode:
            raise BenchmarkError("the run on Open vSwitch failed")
        results.seek(0)
        yield from (Row(*cells) for cells in json.load(results))


def _main() -> None:
    module, name, options, descriptor = json.loads(sys.argv[1])
    with open(descriptor, "w") as results:
        json.dump(list(getattr(import_module(module), name)(Options(**options))), results)


if __name__ == "__main__":
    run_isolated(_main)

"""Every script in mininet_scripts/, run as a user runs it."""

import subprocess
import sys
from pathlib import Path

import pytest

from qos_app.emulation import TimingError
from qos_app.emulation.isolation import TIMING_NOTE

SCRIPTS = sorted((Path(__file__).parents[2] / "mininet_scripts").glob("[!_]*.py"))

# These mostly wait, and none of their checks is a matter of milliseconds.
PATIENT = {"refusals", "restart", "stock_mininet"}


def case(script):
    network = pytest.mark.network(alone=script.stem not in PATIENT)
    return pytest.param(script, id=script.stem, marks=network)


@pytest.mark.timeout(900)
@pytest.mark.parametrize("script", [case(script) for script in SCRIPTS])
def test_the_scenario_holds(script, undisturbed):
    arguments = ["-m", "qos_app", "demo"] if script.stem == "demo" else [script]

    def run():
        result = subprocess.run([sys.executable, *arguments], capture_output=True, text=True)
        print(result.stdout, result.stderr)
        if TIMING_NOTE in result.stderr:
            raise TimingError(f"{script.name} failed; see its output")
        assert result.returncode == 0
        return result

    result = undisturbed(run)
    assert "Traceback" not in result.stderr
    assert "ok" in result.stdout.split(), "it checked nothing"


def test_every_scenario_is_documented():
    manual = (Path(__file__).parents[2] / "docs/emulation.md").read_text(encoding="utf-8")
    assert SCRIPTS
    assert [script.name for script in SCRIPTS if f"`{script.name}`" not in manual] == []

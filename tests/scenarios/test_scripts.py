"""Every script in mininet_scripts/, run as a user runs it."""

import subprocess
import sys
from pathlib import Path

import pytest

from qos_app.emulation import TimingError
from qos_app.emulation.isolation import TIMING_NOTE

SCRIPTS = sorted((Path(__file__).parents[2] / "mininet_scripts").glob("[!_]*.py"))


@pytest.mark.network
@pytest.mark.timeout(900)
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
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

from pathlib import Path

import pytest

from qos_app.plugins.offers import withdraw_typed
from tests.plugins.examples import MINE


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text(MINE)
    yield
    withdraw_typed()

import itertools
import time

import pytest

from qos_app.emulation import (
    EmulationError,
    TimingError,
    expect,
    expect_timing,
    pauses,
    timing,
    wait_for,
)


@pytest.mark.parametrize(("stolen", "disturbs"), [(2, False), (40, True)])
def test_only_much_stolen_time_disturbs(monkeypatch, stolen, disturbs):
    readings, seconds = [], itertools.count()

    def read():
        readings.append(second := next(seconds))
        return [second * (100 - stolen), 0, 0, 0, 0, 0, 0, second * stolen]

    monkeypatch.setattr(pauses, "_SAMPLE_TIME", 0.001)
    monkeypatch.setattr(pauses, "_processor_times", read)
    watcher = pauses.Pauses()
    wait_for(lambda: len(readings) > 3, "some readings")
    watcher.close()
    assert watcher.within(60) == disturbs


def late_packet():
    with timing():
        raise AssertionError


@pytest.mark.filterwarnings("ignore:.* failed during a pause")
@pytest.mark.parametrize(
    ("check", "paused", "is_repeated"),
    [
        (late_packet, True, True),
        (late_packet, False, False),
        (lambda: expect_timing(False, "late"), True, True),
        (lambda: expect_timing(False, "late, and twice", always=False), True, False),
        (lambda: expect(False, "wrong path"), True, False),
        (lambda: wait_for(lambda: None, "an answer", timeout=0), True, False),
    ],
)
def test_a_pause_excuses_only_time_and_loss(undisturbed, monkeypatch, check, paused, is_repeated):
    monkeypatch.setattr(time, "sleep", lambda _: None)
    monkeypatch.setattr(pauses.Pauses, "within", lambda _, seconds: paused and seconds > 10)
    attempts = []
    with pytest.raises(EmulationError):
        undisturbed(lambda: (attempts.append(1), check()))
    assert (len(attempts) > 1) == is_repeated


@pytest.mark.network(alone=False)
def test_only_timing_leaves_the_namespaces_as_timing(isolated, monkeypatch):
    monkeypatch.setattr(pauses.Pauses, "within", lambda *_: False)
    with pytest.raises(TimingError):
        isolated(late_packet)
    with pytest.raises(AssertionError):
        isolated(lambda: expect(False, "wrong path"))

import itertools
import os
import signal
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing

import pytest

from qos_app.emulation import (
    EmulationError,
    TimingError,
    expect,
    expect_timing,
    linux,
    pauses,
    timing,
    wait_for,
)
from tests.stalls import Stalls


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


@pytest.mark.network
def test_a_short_stall_disturbs_and_our_own_load_does_not():
    def is_calm_under_load():
        end = time.monotonic() + 0.5
        with ProcessPoolExecutor(cores := 2 * os.cpu_count()) as pool:
            list(pool.map(spin_until, [end] * cores))
        return not watcher.within(0.5)

    def notices_a_stall():
        watcher.sentinel.send_signal(signal.SIGSTOP)
        time.sleep(0.02)
        watcher.sentinel.send_signal(signal.SIGCONT)
        return watcher.within(1)

    with closing(Stalls()) as watcher:
        wait_for(notices_a_stall, "a stall to be noticed", interval=0.2)
        wait_for(is_calm_under_load, "half a second with no stall", 30)


def spin_until(end):
    linux.raise_priority(os.getpid())
    while time.monotonic() < end:
        pass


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

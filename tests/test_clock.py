import time

from qos_app.runtime.clock import Clock


def test_a_pause_counts_for_half_a_second_and_the_wall_clock_for_nothing(monkeypatch):
    monotonic = [100.0]
    monkeypatch.setattr(time, "monotonic", lambda: monotonic[0])
    clock, seen = Clock(), []
    for step, wall in [(0.25, 0), (10, 1e9), (0.25, 5)]:
        monkeypatch.setattr(time, "time", lambda wall=wall: wall)
        monotonic[0] += step
        seen.append(clock.now())
        clock.begin_turn()
    assert seen == [0.25, 0.75, 1.0]

import math

import pytest

from qos_app.emulation import EmulationError, StreamReport, expect, wait_for
from qos_app.emulation.report import Arrival


def report(received):
    """Ten packets of 1,250 bytes, 10 ms apart (1 Mbit/s), each taking 5 ms."""
    arrivals = [Arrival(n, n / 100 + 0.005, 46) for n in received]
    return StreamReport({n: n / 100 for n in range(10)}, arrivals, 1250)


def test_figures():
    result = report([0, 1, 1, 2, 6, 7, 8, 9])
    assert (result.sent, result.received, result.lost, result.duplicates) == (10, 7, 3, 1)
    assert result.loss_times == [0.03, 0.04, 0.05]
    assert result.dscps == {46}
    assert result.delay_ms == pytest.approx(5)
    assert result.longest_gap_ms == pytest.approx(40)
    assert result.rate_mbps == pytest.approx(0.7)


@pytest.mark.parametrize(("received", "gap"), [([0, 1, 2], 70), ([8, 9], 80), ([], 90)])
def test_an_outage_at_either_end_is_a_gap(received, gap):
    assert report(received).longest_gap_ms == pytest.approx(gap)


def test_slices_go_by_sending_time():
    result = report([0, 1, 2, 6, 7, 8, 9])
    assert (result.between(0.02, 0.05).sent, result.between(0.02, 0.05).lost) == (3, 2)
    assert (result.last(0.035).sent, result.last(0.035).lost) == (4, 0)


def test_an_empty_slice_meets_no_limit():
    empty = report(range(10)).between(5, 6)
    assert all(map(math.isnan, [empty.loss, empty.delay_ms, empty.longest_gap_ms, empty.rate_mbps]))


def test_expect_prints_and_fails(capsys):
    expect(True, "it holds")
    with pytest.raises(EmulationError, match="it breaks"):
        expect([], "it breaks")
    assert capsys.readouterr().out == "ok      it holds\nFAILED  it breaks\n"


def test_wait_for_returns_the_value_or_says_what_never_came():
    values = iter([None, [], "here"])
    assert wait_for(lambda: next(values), "a value", interval=0) == "here"
    with pytest.raises(EmulationError, match="a flow"):
        wait_for(lambda: None, "a flow", timeout=0)


def test_a_lost_packet_is_not_within_any_limit():
    result = report([0, 1, 2, 6, 7, 8, 9])
    assert (result.share_within(6), result.share_within(4)) == (0.7, 0)


def test_a_pause_of_the_sender_is_no_outage():
    sent = {n: n / 100 + (0.2 if n > 2 else 0) for n in range(10)}
    result = StreamReport(
        sent, [Arrival(n, sent[n] + 0.005, 0) for n in sent if n not in (6, 7)], 1250
    )
    assert result.longest_gap_ms == pytest.approx(210)
    assert result.outage_ms == pytest.approx(30)


def test_a_pause_of_the_network_is_an_outage():
    arrivals = [Arrival(n, n / 100 + (0.2 if n > 6 else 0.005), 0) for n in range(10)]
    result = StreamReport({n: n / 100 for n in range(10)}, arrivals, 1250)
    assert result.outage_ms == pytest.approx(205)

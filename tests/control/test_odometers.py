"""What a new run adds to a reservation's totals, from counters that have gone on meanwhile."""

import pytest

from qos_app.control.common.match import Match
from qos_app.control.common.rules import Count, Kind, Meter, Rule
from qos_app.control.flows.odometers import Odometers

RULE = Rule(1, Kind.BOOKED_ENTRY, 5000, 1, Match(1, 2), (2,), meter=Meter(1000))


def first_reading(packets, size, policed, rule=RULE):
    return Count(rule, packets, size, packets, policed, (packets, size), policed)


def after_a_restart(reading):
    earlier = Odometers()
    earlier.what_is_new(first_reading(100, 10_000, 10))
    new = Odometers(earlier.readings).what_is_new(reading)
    return new.packets, new.bytes, new.policed


@pytest.mark.parametrize(
    ("reading", "new"),
    [
        ((130, 13_000, 14), (30, 3000, 4)),
        ((100, 10_000, 10), (0, 0, 0)),
        ((40, 40_000, 14), (40, 40_000, 4)),
        ((130, 9000, 14), (130, 9000, 4)),
        ((130, 13_000, 3), (30, 3000, 3)),
        ((130, 13_000, 0), (30, 3000, 0)),
    ],
)
def test_only_a_counter_that_has_not_fallen_is_taken_for_the_same(reading, new):
    assert after_a_restart(first_reading(*reading)) == new


def test_a_policer_of_another_size_has_counted_from_nothing():
    wider = RULE._replace(meter=Meter(2000))
    assert after_a_restart(first_reading(130, 13_000, 14, wider)) == (30, 3000, 14)

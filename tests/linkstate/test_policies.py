"""What holds under every policy, and the rules of those that do not learn."""

import math
import random
from itertools import pairwise

import numpy as np
import pytest

from qos_app.errors import InputError
from qos_app.linkstate import POLICIES, Demand, MetricScale, PolicySettings, make_policy

BANDWIDTH = MetricScale(additive=False, maximum=100, span=100, resolution=0)
DELAY = MetricScale(additive=True, maximum=10_000, span=50, resolution=0.5)
LOSS = MetricScale(additive=True, maximum=1, span=0.05, resolution=0.002)
CLASS_POLICIES = POLICIES[:3]


def policy_for(name, scale=BANDWIDTH, amounts=(), **settings):
    return make_policy(PolicySettings(name, **settings), scale, Demand(amounts))


def feed(policy, samples):
    """Carry on at one sample a second, and say which made updates."""
    return [policy.observe(sample, policy.samples) for sample in samples]


def noisy(level, noise, count, seed=0):
    return np.random.default_rng(seed).uniform(level - noise, level + noise, count).tolist()


def random_setup(rng, name):
    maximum = 10 ** rng.uniform(-2, 5)
    span = maximum * rng.choice([1, 1, 0.01, 3])
    scale = MetricScale(rng.random() < 0.5, maximum, span, maximum * 10 ** rng.uniform(-6, 0))
    settings = PolicySettings(
        name,
        classes=rng.choice([1, 2, 3, 16]),
        hysteresis=rng.random() < 0.5,
        factor=rng.choice([1.01, 2, 1e30]),
        threshold=rng.choice([0, 0.2]),
        period_s=rng.choice([0, 7]),
        clamp_down_s=rng.choice([0, 0, 25]),
        updates_per_minute=rng.choice([None, 0.5, 30]) if name == "rate-distortion" else None,
        reach=rng.choice([1, 1.5, 100]) if name == "rate-distortion" else 1,
        setup_failure_cost=rng.choice([1, 0.01, 100]),
    )
    return settings, scale


@pytest.mark.parametrize("seed", range(25))
@pytest.mark.parametrize("name", POLICIES)
def test_the_interval_always_holds_the_sample(name, seed):
    rng = random.Random(seed)
    settings, scale = random_setup(rng, name)
    sizes = [0, scale.maximum, 2 * scale.maximum, *(rng.uniform(0, scale.span) for _ in range(30))]
    demand = Demand(rng.sample(sizes, rng.choice([0, 1, 3, 30])))
    policy = make_policy(settings, scale, demand)
    now, sample, updated_at, value = 0.0, 0.0, [], None
    for _ in range(400):
        now += rng.choice([0, 0.5, 1, 1, 20])
        if rng.random() < 0.1:
            demand.observe(rng.choice(sizes), now)
        if rng.random() < 0.2:
            nearby = sample + rng.gauss(0, 2 * scale.resolution)
            sample = min(max(rng.choice([nearby, *sizes, *policy.boundaries]), 0), scale.maximum)
        if policy.observe(sample, now):
            updated_at.append(now)
            value = policy.advertised.value
        low, _, high = policy.advertised
        assert policy.advertised.value == value
        assert 0 <= low <= sample <= high <= scale.maximum
        assert low <= value <= high
    assert (policy.samples, policy.updates) == (400, len(updated_at))
    assert all(b - a >= settings.clamp_down_s for a, b in pairwise(updated_at))
    assert 0 <= policy.distortion < math.inf


@pytest.mark.parametrize("name", POLICIES)
def test_clamp_down_delays_an_update_and_widens_the_interval_meanwhile(name):
    policy = policy_for(name, clamp_down_s=3, period_s=1)
    assert feed(policy, [100, 1, 1]) == [True, False, False]
    assert policy.advertised.low == 1 < 50 < policy.advertised.value
    assert feed(policy, [1]) == [True]
    assert policy.advertised.value < 20


@pytest.mark.parametrize("busy", [0, 60, 85, 97])
@pytest.mark.parametrize("name", POLICIES[:4])
def test_a_link_that_falls_idle_offers_its_capacity_at_once(name, busy):
    policy = policy_for(name)
    feed(policy, [busy] * 400 + [100])
    assert policy.advertised.value == 100
    assert not any(feed(policy, [99, 100, 99, 100]))


def test_equal_classes_advertise_their_middle():
    policy = policy_for("equal-class", classes=5, hysteresis=False)
    assert feed(policy, [100, 80, 79.9, 60, 80, 0]) == [True, False, True, False, True, True]
    assert policy.advertised == (0, 10, 20)
    assert policy.boundaries == pytest.approx((20, 40, 60, 80))
    assert policy.levels == pytest.approx((10, 30, 50, 70, 90))
    assert policy.update_rate == 3 / 5
    assert policy.predicted_update_rate is None


def test_exponential_classes_follow_definition_4():
    assert policy_for("exponential-class", factor=3, classes=4).boundaries == pytest.approx(
        (2.5, 10, 32.5)
    )
    assert policy_for("exponential-class", first_class=0.05).boundaries == pytest.approx(
        (5, 15, 35, 75)
    )
    assert len(policy_for("equal-class", first_class=0.1).levels) == 10


def test_hysteresis_delays_falling_bandwidth_only():
    policy = policy_for("equal-class", classes=4)
    assert feed(policy, [60, 38, 37, 49, 50]) == [True, False, True, False, True]
    assert policy.advertised == (37.5, 62.5, 75)


def test_hysteresis_delays_rising_delay_only():
    policy = policy_for("equal-class", MetricScale(True, 1000, 41, 0.5), classes=4)
    assert feed(policy, [0, 5, 15.9, 16.1, 11.1, 10.9]) == [True, True, False, True, False, True]
    assert policy.advertised == (1, 6, 16)


def test_threshold_is_relative_but_never_below_the_resolution():
    policy = policy_for("threshold", MetricScale(False, 100, 100, 1), threshold=0.5)
    assert feed(policy, [40, 60, 20, 19]) == [True, False, False, True]
    assert policy.advertised == (9.5, 19, 28.5)
    assert feed(policy, [0, 0.9, 1.1]) == [True, False, True]


def test_periodic_keeps_its_beat_and_skips_repeats():
    policy = policy_for("periodic", period_s=10)
    samples = {0: 1, 9: 2, 10.5: 3, 20: 4, 30: 4, 31: 5, 75: 6, 79: 7, 80: 8}
    updates = [now for now, sample in samples.items() if policy.observe(sample, now)]
    assert updates == [0, 10.5, 20, 75, 80]
    assert policy.boundaries == policy.levels == ()


def test_distortion_prices_the_two_failures():
    prices = {"routing_failure_cost": 2, "setup_failure_cost": 10}
    policy = policy_for("periodic", **prices)
    feed(policy, [50, 80, 40, 50])
    assert policy.distortion == pytest.approx((2 * 0.3 + 10 * 0.1) / 4)
    policy = policy_for("periodic", DELAY, **prices)
    feed(policy, [2, 12])
    assert policy.distortion == pytest.approx(10 * 0.2 / 2)


@pytest.mark.parametrize("delay", [0.4, 2, 12, 300])
@pytest.mark.parametrize("name", CLASS_POLICIES)
def test_an_idle_link_settles_on_its_delay_and_reports_congestion_alone(name, delay):
    policy = policy_for(name, DELAY, [20, 50])
    feed(policy, [delay + 4 * 0.6**step for step in range(15)])
    assert policy.advertised.value == pytest.approx(delay, abs=0.5)
    feed(policy, noisy(delay, 0.4, 30))
    assert not any(feed(policy, noisy(delay, 0.4, 2000)))
    assert policy.advertised.high < delay + 1.5
    assert feed(policy, [delay + 15]) == [True]
    assert policy.advertised.value > delay + 5
    feed(policy, noisy(delay + 15, 3, 100))
    assert feed(policy, [delay]) == [True]
    assert policy.advertised.value == pytest.approx(delay, abs=0.5)
    assert policy.advertised.high < delay + 1.5


@pytest.mark.parametrize("name", CLASS_POLICIES)
@pytest.mark.parametrize("before", [[0], [12] * 30 + [0], [2] * 100], ids=["first", "dip", "step"])
def test_a_wrong_floor_does_not_last(name, before):
    policy = policy_for(name, DELAY)
    feed(policy, before + noisy(12, 0.2, 15))
    assert policy.advertised == pytest.approx((11, 12, 13), abs=0.5)
    feed(policy, noisy(12, 0.2, 700))
    assert policy.levels[0] == pytest.approx(12, abs=0.5)


@pytest.mark.parametrize("name", CLASS_POLICIES)
def test_no_loss_is_advertised_as_zero(name):
    policy = policy_for(name, LOSS, [0, 0.01])
    feed(policy, [0.3 * 0.7**step for step in range(45)])
    assert policy.advertised.value == 0
    assert feed(policy, [0.002, 0.03, 0]) == [False, True, True]
    assert policy.advertised == (0, 0, 0.004)


def test_a_link_noisier_than_the_resolution_falls_quiet_but_not_deaf():
    policy = policy_for("rate-distortion", DELAY)
    assert sum(feed(policy, noisy(12, 1, 3600))) < 60
    assert policy.advertised.value == pytest.approx(12, abs=1)
    assert feed(policy, [18]) == [True]
    feed(policy, [12] * 700)
    assert policy.advertised.high <= 13.5


@pytest.mark.parametrize(("span", "is_noise"), [(50, True), (6, False)])
def test_a_brief_queue_is_noise_only_if_it_is_small_beside_the_limits(span, is_noise):
    policy = policy_for("equal-class", MetricScale(True, 10_000, span, 0.5))
    feed(policy, [2, 5, 2])
    assert feed(policy, [5]) == [not is_noise]


def test_delay_beyond_the_span_is_followed_by_octaves():
    policy = policy_for("rate-distortion", DELAY)
    assert feed(policy, [2, 402, 700, 300, 100]) == [True, True, False, False, True]
    assert policy.advertised.value == 100


def test_a_slow_drift_is_not_reported_step_by_step():
    policy = policy_for("equal-class", DELAY)
    assert sum(feed(policy, np.linspace(2, 42, 500).tolist())) < 15


def test_samples_out_of_range_are_clipped_and_nan_changes_nothing():
    policy = policy_for("threshold")
    assert policy.update_rate is None
    feed(policy, [-1e-9])
    assert policy.advertised == (0, 0, 0)
    feed(policy, [math.inf])
    with pytest.raises(InputError, match="nan"):
        feed(policy, [math.nan])
    assert (policy.advertised, policy.samples) == ((80, 100, 100), 2)


@pytest.mark.parametrize(
    "bad",
    [
        {"policy": "often"},
        {"classes": 0},
        {"classes": 17},
        {"classes": True},
        {"hysteresis": "no"},
        {"factor": 1},
        {"reach": 0.5},
        {"reach": 2, "policy": "threshold"},
        {"threshold": 1},
        {"period_s": "5s"},
        {"clamp_down_s": -1},
        {"updates_per_minute": 0},
        {"updates_per_minute": 1, "policy": "periodic"},
        {"first_class": 0.1},
        {"routing_failure_cost": math.nan},
        {"setup_failure_cost": math.inf},
    ],
    ids=str,
)
def test_bad_settings_are_named(bad):
    with pytest.raises(InputError, match=f"^{next(iter(bad))} "):
        PolicySettings(**bad)


def test_bad_scales_and_amounts_are_named():
    with pytest.raises(InputError, match="maximum"):
        MetricScale(False, 0, 1, 0)
    with pytest.raises(InputError, match="resolution"):
        MetricScale(True, 1, 1, 0)
    with pytest.raises(InputError, match="amount"):
        Demand([-1])
    with pytest.raises(InputError, match="amount"):
        Demand().observe(math.nan, 0)

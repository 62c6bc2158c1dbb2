"""How the default policy learns."""

import random
import tracemalloc
from collections import Counter

import numpy as np
import pytest

from qos_app.linkstate import Demand, MetricScale, PolicySettings, design_classes, make_policy

SCALE = MetricScale(additive=False, maximum=100, span=100, resolution=0)


def policy_for(demand, scale=SCALE, **settings):
    return make_policy(PolicySettings(**settings), scale, demand)


def wander(count, low=0, high=100, step=4, seed=0):
    """A random walk that reflects at both ends."""
    walk = np.cumsum(np.random.default_rng(seed).normal(0, step, count))
    return (high - abs(walk % (2 * (high - low)) - (high - low))).tolist()


def feed(policy, samples, demand=None, requests=()):
    """Carry on at one sample a second, each with a request; return the updates a second."""
    before = policy.updates
    for index, sample in enumerate(samples):
        if demand:
            demand.observe(requests[index % len(requests)], policy.samples)
        policy.observe(sample, policy.samples)
    return (policy.updates - before) / len(samples)


@pytest.mark.parametrize("sizes", [(5,), (0.5, 5), (0.064, 60), (3, 100)])
@pytest.mark.parametrize("lowest", [0, 20])
def test_boundaries_stand_at_one_or_two_requested_sizes(sizes, lowest):
    policy = policy_for(Demand(sizes))
    feed(policy, [100])
    assert policy.boundaries == sizes
    feed(policy, wander(1500, low=lowest))
    assert policy.boundaries == sizes
    for size in sizes:
        feed(policy, [size - 0.001])
        assert policy.advertised.value < size
        feed(policy, [size])
        assert policy.advertised.low == size


@pytest.mark.parametrize("sizes", [(), (0.5,), (0.5, 5), (1, 2, 5, 20, 70), (500,)])
def test_an_idle_link_advertises_its_capacity(sizes):
    policy = policy_for(Demand(sizes))
    feed(policy, [99.99])
    assert policy.advertised.value == 100
    feed(policy, wander(2000, high=15) + [99.99] * 12)
    assert policy.advertised.value == 100


def test_an_idle_link_vouches_for_all_of_its_capacity():
    policy = policy_for(Demand([0.5, 2]), MetricScale(False, 20, 20, resolution=0.1))
    feed(policy, [20])
    assert policy.advertised == (20, 20, 20)
    feed(policy, [12, 20])
    assert policy.advertised == (2, 20, 20)
    feed(policy, [20, 19.95] * 8)
    assert policy.advertised == (19.9, 20, 20)
    assert policy.updates == 3


def test_reach_lets_an_advertisement_outlast_its_class():
    policy = policy_for(Demand([2, 5, 10]), reach=2)
    updated = [policy.observe(free, 0) for free in (50, 10, 9, 2, 17, 19, 37, 39)]
    assert updated == [True, False, True, False, False, True, False, True]
    assert policy.advertised == (10, 100, 100)


@pytest.mark.parametrize("scale", [SCALE, MetricScale(True, 1000, 50, 0.5)])
def test_more_reach_trades_updates_for_distortion(scale):
    policies = [policy_for(Demand([2, 5, 10, 20]), scale, reach=reach) for reach in (1, 2, 4)]
    rates = [feed(policy, [0, *wander(4000, high=30, step=2)]) for policy in policies]
    assert rates[0] > 1.3 * rates[1] > 1.3**2 * rates[2]
    assert policies[0].distortion < policies[1].distortion < policies[2].distortion


def test_classes_catch_up_within_a_minute_of_a_shift_in_demand():
    demand, shifts = Demand(), []
    links = [policy_for(demand) for _ in range(10)]
    for now, free in enumerate(wander(1060)):
        for _ in range(5):
            demand.observe(10 if now < 1000 else 40, now)
        for policy in links:
            policy.observe(free, now)
        shifts.append(demand.shifts)
    assert shifts[100] == shifts[999] < shifts[-1]
    assert all(40 in policy.boundaries for policy in links)


def test_noise_on_a_boundary_makes_no_stream_of_updates():
    policy = policy_for(Demand([5]), MetricScale(False, 100, 100, resolution=0.2))
    feed(policy, np.random.default_rng(0).uniform(4.9, 5.1, 2000).tolist())
    assert policy.updates <= 8  # of about 1,000 crossings


def test_new_requests_displace_old_ones():
    demand = Demand()
    policy = policy_for(demand)
    feed(policy, wander(1000), demand, [10, 20])
    assert policy.boundaries == (10, 20)
    feed(policy, wander(1500), demand, [45, 70])
    assert policy.boundaries == (45, 70)


def test_a_sudden_change_of_sizes_is_learnt_from_a_few_requests_and_one_odd_request_is_not():
    demand = Demand()
    for now in range(1000):
        demand.observe(40 if now == 990 else (1, 5)[now % 2], now)
    assert demand.curve(SCALE, 1000).share(20) > 0.99
    for now in range(1000, 1016):
        demand.observe(40, now)
    assert demand.curve(SCALE, 1016).share(20) < 0.05


def test_a_steady_demand_of_many_sizes_is_not_taken_for_a_shifting_one():
    demand, shifts = Demand(), []
    for now, amount in enumerate(np.random.default_rng(1).exponential(8, 4000).tolist()):
        demand.observe(amount, now)
        demand.refresh(now)
        shifts.append(demand.shifts)
    assert shifts[500] == shifts[-1]


def test_requests_are_forgotten_with_time_but_services_are_not():
    demand = Demand([5])
    policy = policy_for(demand)
    feed(policy, wander(500), demand, [40])
    assert policy.boundaries == (5, 40)
    policy.observe(50, now=86_400)
    assert policy.boundaries == (5,)


def test_classes_follow_the_link_to_where_it_now_stays():
    policy = policy_for(Demand(), classes=5)
    feed(policy, wander(3000, 0, 40))
    assert sum(boundary < 40 for boundary in policy.boundaries) >= 3
    feed(policy, wander(5000, 60, 100))
    assert sum(boundary > 60 for boundary in policy.boundaries) >= 3


@pytest.mark.parametrize("setup_cost", [1, 5])
def test_learnt_classes_come_near_the_best_in_hindsight(setup_cost):
    samples = wander(8000, high=30)
    requests = np.random.default_rng(1).exponential(8, 8000).tolist()
    demand = Demand()
    policy = policy_for(demand, setup_failure_cost=setup_cost)
    costs = []
    for now, (sample, request) in enumerate(zip(samples, requests, strict=True)):
        policy.observe(sample, now)
        demand.observe(request, now)
        fits, accepted = request <= sample, request <= policy.advertised.value
        costs.append((fits > accepted) + setup_cost * (accepted > fits))
    best = design_classes(samples, requests, setup_failure_cost=setup_cost)
    assert policy.distortion < 1.2 * best.distortion
    assert policy.distortion == pytest.approx(np.mean(costs), rel=0.2)


@pytest.mark.parametrize("budget", [3, 10, 25])
def test_a_budget_is_used_but_not_exceeded_and_the_estimate_is_right(budget):
    samples = wander(9000)
    policy = policy_for(Demand(), updates_per_minute=budget)
    feed(policy, samples[:3000])
    observed = feed(policy, samples[3000:])
    assert 0.4 * budget < 60 * observed < 1.1 * budget
    assert policy.predicted_update_rate == pytest.approx(observed, rel=0.3)


@pytest.mark.parametrize("scale", [SCALE, MetricScale(True, 1000, 50, 0.5)])
def test_a_budget_holds_for_a_link_that_is_wild_in_spells(scale):
    policy = policy_for(Demand(), scale, updates_per_minute=1)
    spell = [2, 90] * 200 + [2] * 800
    feed(policy, spell)
    assert 60 * feed(policy, spell * 5) <= 1


def test_a_change_of_demand_makes_no_burst_of_updates():
    rng, demand = random.Random(0), Demand([1, 5])
    links = [(policy_for(demand), rng.uniform(10, 100)) for _ in range(100)]
    updates = Counter()
    for now in range(0, 1200, 2):
        if now >= 600:
            demand.observe(50, now)
        updates[now] = sum(policy.observe(free, now) for policy, free in links)
    assert updates.pop(0) == 100
    assert max(updates.values()) <= 4
    # Only the links that were wrong for the new size spoke, and they spoke once.
    assert updates.total() == sum(free < 50 for _, free in links)
    assert all((policy.advertised.value >= 50) == (free >= 50) for policy, free in links)


def test_an_advertisement_that_outlives_its_classes_still_yields_to_the_new_ones():
    demand = Demand([5])
    policy = policy_for(demand)
    feed(policy, [80] * 400, demand, [50])
    assert policy.updates == 1
    assert policy.observe(49, now=400)


def test_memory_is_bounded():
    demand, samples = Demand(), wander(3000)
    policy = policy_for(demand)
    feed(policy, samples, demand, samples)
    tracemalloc.start()
    try:
        feed(policy, samples, demand, samples)
        settled, _ = tracemalloc.get_traced_memory()
        feed(policy, samples * 2, demand, samples)
        assert tracemalloc.get_traced_memory()[0] < settled + 20_000
    finally:
        tracemalloc.stop()

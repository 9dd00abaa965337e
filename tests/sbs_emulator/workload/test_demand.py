import math
import random
from collections import Counter

import numpy as np
import pytest

from sbs_emulator import Demand, Layout
from sbs_emulator.workload.demand import Restaurant, Swings

APART = Layout(2, ((0,), (1,)))


@pytest.mark.parametrize(("periods", "nu"), [(1, 0.5), (24, 0.5), (24, 0.7)])
def test_distinct_contents_grow_by_the_papers_formula(periods, nu):
    theta, settings = 10, {"requests": 1200, "periods": periods, "nu": nu, "sharing": 1}
    runs = [[r.content for r in Demand(theta=theta, seed=seed, **settings).on(APART)] for seed in range(100)]
    for n in (300, 1200):
        growth = math.gamma(theta + 1) / (nu * math.gamma(theta + nu)) * n**nu
        distinct = [len(set(run[:n])) for run in runs]
        error = np.std(distinct) / math.sqrt(len(runs))
        assert abs(np.mean(distinct) - (growth - theta / nu)) < 3 * error  # The paper omits the constant.


def test_means_are_fixed_at_the_start_of_a_period():
    restaurant, rng = Restaurant(theta=1, nu=0.5), random.Random(0)
    for table in (0, 0, 0, 1):
        restaurant.seat(table)
    restaurant.start_period()
    for table in (1, 1, 1, 2, 2):
        restaurant.seat(table)
    chosen = Counter(restaurant.choose(rng) for _ in range(50_000))
    means = [2.5 / 5, 0.5 / 5, 2 / 5 * 1.5 / 4, 2 / 5 * 2.5 / 4]
    assert [chosen[table] / 50_000 for table in range(4)] == pytest.approx(means, abs=0.007)


def test_swings_have_the_variance_and_memory_of_an_ou_process():
    swings = Swings(reversion=2.0, volatility=0.4, rng=random.Random(0))
    now, later = np.array(
        [[swings.factor(content, time) for time in (1, 1.3)] for content in range(20_000)]
    ).T
    assert (later.mean(), later.var()) == pytest.approx((1, 0.4**2 / 4), rel=0.03)
    assert np.corrcoef(now, later)[0, 1] == pytest.approx(math.exp(-0.6), abs=0.02)


@pytest.mark.parametrize("sharing", [0, 0.5, 1])
def test_sharing_is_the_part_of_demand_that_cells_have_in_common(sharing):
    requests = list(Demand(requests=10_000, theta=5, nu=0, sharing=sharing).on(APART))
    left, right = ({r.content for r in requests if r.client == spot} for spot in (0, 1))
    common = left & right
    assert np.mean([r.content in common for r in requests]) == pytest.approx(sharing, abs=0.04)


def test_a_stream_is_seeded_and_spans_its_periods():
    stream = Demand(requests=5000, periods=10, period=60).on(APART)
    assert (
        list(stream) == list(stream) != list(Demand(requests=5000, periods=10, period=60, seed=1).on(APART))
    )
    assert list(stream)[-1].time == pytest.approx(600, rel=0.1)

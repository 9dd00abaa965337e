"""Simulated cells and their statistics, against closed forms and the solver."""

import math

import numpy as np
import pytest
from msgspec.structs import replace

from precompute import solve
from precompute.config import InitialQ
from sbs_emulator.experiments import cells
from sbs_emulator.experiments.comparison import Variant, compare
from sbs_emulator.experiments.confidence import mean_of, reduction

REFERENCE = Variant().config()
STATIC = replace(REFERENCE, reversion=0, volatility=0, initial_q=InitialQ(sd=0))


@pytest.mark.parametrize(("mispredict", "believed"), [(False, 0.3), (True, 0.5)])
def test_the_baseline_acts_on_its_belief_and_pays_at_the_true_popularity(mispredict, believed):
    rate = STATIC.nominal_rate
    p = 1 - 1 / (1 + rate * believed)
    overlap, held = 3 * p / 20, 0.3 + (p - 0.1) / 2
    cost = -math.log(1 - p) * (1 + overlap) / (rate * 0.3) + 0.1 * held + (0.8 - p) ** 2
    run = cells.simulate(STATIC, cells.baseline_policy(STATIC), 2, 50, 0, mispredict=mispredict)
    assert run.cost == pytest.approx(cost, rel=1e-4)
    assert run.overlap_per_storage == pytest.approx(overlap / held, rel=1e-4)


def test_a_cell_overlaps_with_the_others_but_not_with_itself():
    run = cells.simulate(STATIC, lambda t, x, q: np.array([[0.5, 0.1, 0.2, 0.3]]), 1, 4, 0)
    assert run.first_cell_overlap == pytest.approx((0.1 + 0.2 + 0.3) / 20)


def test_a_full_cell_prefetches_only_what_it_discards():
    full = replace(STATIC, initial_q=InitialQ(mean=0, sd=0))
    run = cells.simulate(full, cells.baseline_policy(full), 1, 2, 0)
    assert run.first_cell_overlap == pytest.approx(3 * 0.1 / 20)


def test_popularity_has_the_ornstein_uhlenbeck_variance():
    seen = []
    cells.simulate(REFERENCE, lambda t, x, q: seen.append(x) or np.zeros_like(x), 1, 20_000, 0)
    assert seen[40].mean() == pytest.approx(0.3, abs=0.002)
    assert seen[40].var() == pytest.approx(0.1**2 * (1 - math.exp(-1)) / 2, rel=0.04)


def test_saved_tables_give_proposition_1_where_v_q_is_known():
    config = replace(STATIC, radio=None, rate=4.7, neighbours=0, terminal_power=1)
    x = np.array([0.3, 0.4])
    download = cells.table_policy(solve(config))(0.5, x, np.full(2, 0.7))
    assert download == pytest.approx(1 - 1 / (4.7 * x * (1 - 0.1 * 0.5)), abs=1e-3)


@pytest.mark.parametrize(
    ("weight", "power", "cost", "overlap", "misprediction"),
    [(1, 2, 0.30, 0.35, 0.79), (2, 2, 0.10, 0.13, 0.75), (2, 1, 0.0, -0.01, None)],
)
def test_the_headline_agrees_with_an_independent_solver(weight, power, cost, overlap, misprediction):
    result = compare(Variant(terminal_weight=weight, terminal_power=power), seed=1)
    assert result.informed["mean field"].cost.mean == pytest.approx(result.solver_cost, rel=0.015)
    assert result.cost_reduction.mean == pytest.approx(cost, abs=0.01)
    assert result.overlap_reduction.mean == pytest.approx(overlap, abs=0.01)
    if misprediction is None:
        assert result.misprediction_reduction.mean < 0
    else:
        assert result.misprediction_reduction.mean == pytest.approx(misprediction, abs=0.02)


def test_intervals_cover_the_truth_95_times_in_100():
    random = np.random.default_rng(0)
    theirs = random.normal(2, 0.2, (2000, 10))
    ours = theirs - random.normal(0.5, 0.1, theirs.shape)
    for estimates, truth in (map(mean_of, theirs), 2), (map(reduction, ours, theirs), 0.25):
        assert np.mean([abs(e.mean - truth) <= e.margin for e in estimates]) == pytest.approx(0.95, abs=0.015)

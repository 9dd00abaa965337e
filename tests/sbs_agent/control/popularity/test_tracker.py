from collections import Counter

import numpy as np
import pytest
from scipy.optimize import nnls

import precompute
from sbs_agent import Controller, Requests, Settings, Storage, Tick
from sbs_agent.control.popularity.blend import Blend
from sbs_agent.control.tuning import PRIOR_REQUESTS
from tests.support import closed_form_tables, offload_tables


def feed(controller, intervals, storage=None):
    for ids in intervals:
        seq = (controller.seq or 0) + 1
        controller.tick(Tick(seq=seq, time=seq, dt=1, storage=storage or Storage(5), requests=Requests(ids)))


@pytest.mark.parametrize(("theta", "nu"), [(1.0, 0.5), (7.0, 0.0), (0.3, 0.9)])
def test_without_fading_the_mean_is_the_crp_formula(theta, nu):
    tables = precompute.solve(precompute.parse_config({"coverage": [1.0], "theta": theta, "nu": nu}))
    controller = Controller(tables, Settings(forgetting=False))
    intervals = np.random.default_rng(0).zipf(1.5, (60, 30)).tolist()
    feed(controller, intervals[:-1])
    controller.observe(Requests(intervals[-1]))
    counts = Counter(np.ravel(intervals).tolist())
    estimate, total = controller.query(list(counts)), counts.total()
    assert estimate.mean == pytest.approx([(n - nu) / (total + theta) for n in counts.values()], rel=1e-12)
    assert estimate.unseen == pytest.approx((theta + nu * len(counts)) / (total + theta), rel=1e-10)
    assert sum(estimate.mean) + estimate.unseen == pytest.approx(1, abs=1e-12)


def test_listed_contents_share_the_unseen_mass():
    controller = Controller(closed_form_tables())
    controller.observe(Requests(["other"], [3]))
    assert controller.query(["other", "a", 7, "unknown"]).mean == pytest.approx(
        [2.5 / 4, 0.75 / 4, 0.75 / 4, 0]
    )


def test_steady_popularity_is_estimated_as_well_as_by_counting_everything():
    rng, truth = np.random.default_rng(1), 1 / np.arange(1, 101)
    truth /= truth.sum()
    intervals = rng.choice(100, (400, 50), p=truth)
    controller = Controller(offload_tables())
    feed(controller, intervals)
    counted = np.bincount(intervals.ravel()) / intervals.size
    assert np.abs(controller.query(range(100)).x - truth).sum() < 1.3 * np.abs(counted - truth).sum()


def test_a_changing_catalogue_shortens_the_memory():
    rng = np.random.default_rng(2)
    intervals = [10 * (n // 20) + rng.integers(10, size=50) for n in range(410)]
    controller = Controller(offload_tables())
    feed(controller, intervals)
    assert sum(controller.query(range(200, 210)).x) > 0.8  # Counting everything gives 10 / 410.


def test_a_burst_lifts_x_above_the_mean_and_it_falls_back():
    rng = np.random.default_rng(3)
    bursts = [[*rng.integers(20, size=30), *[n // 3 % 20] * 20] for n in range(300)]
    controller = Controller(offload_tables())
    feed(controller, bursts)
    during = controller.query([19])
    feed(controller, bursts[:15])
    after = controller.query([19])
    assert during.x[0] > 2 * during.mean[0]
    assert after.x[0] < after.mean[0]


def test_counts_survive_thousands_of_half_lives():
    controller = Controller(offload_tables())
    feed(controller, [[1, 1, 1, 2] * 25] * 1200)
    assert controller.query([1, 2]).x == pytest.approx([0.75, 0.25], abs=0.01)


def test_the_tracked_bound_spares_held_and_popular_contents():
    controller = Controller(offload_tables(), Settings(max_tracked=100))
    storage = Storage(5, ["held"], [1.0], [3])
    feed(controller, [["held"]], storage)
    for n in range(50):
        controller.observe(Requests(["popular"] * 5 + list(range(300 * n, 300 * n + 300))))
        assert controller.tracked <= 100
    assert min(controller.query(["held", "popular"]).mean) > 0


def test_long_ids_count_against_the_bound():
    controller = Controller(offload_tables(), Settings(max_tracked=10_000))
    for n in range(40):
        controller.observe(Requests([f"{n} {k}".ljust(8000) for k in range(100)]))
    assert controller.tracked < 700


def test_the_blend_solves_non_negative_least_squares():
    rng, prior = np.random.default_rng(4), np.full(6, 1 / 6)
    design = rng.random((40, 6)) * 20
    target = design @ [0.6, -0.3, 0.5, -0.1, 0.2, 0.0]
    blend = Blend(prior)
    blend.moments = design.T @ np.column_stack([design, target])
    blend.refit()
    ridge = PRIOR_REQUESTS**0.5
    expected, _ = nnls(np.vstack([design, ridge * np.eye(6)]), np.append(target, ridge * prior))
    assert (expected == 0).any()
    assert blend.weights == pytest.approx(expected, abs=1e-5)

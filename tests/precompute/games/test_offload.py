"""The stationary game against an exact solution and a simulation of many cells."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from precompute import parse_config, solve, solve_game
from sbs_agent.control.law import barrier_price, download_rate

RHO, BACKHAUL, WEIGHT = 0.2, 8.0, 3.0
STATIC = {"reversion": 0, "volatility": 0}


def case(coverage, mean, **keys):
    """A config whose last class has this mean popularity."""
    model = {"death_rate": RHO, "backhaul": BACKHAUL, "barrier_weight": WEIGHT, "x_range": [0.125, 8]}
    return parse_config({"coverage": coverage, "classes": 2, "class_range": [0.125, mean]} | model | keys)


def last_game(config):
    return solve_game(config, config.games()[-1].id)


def mean_held(solution):
    return solution.density.sum(axis=(0, 1)) @ (1 - solution.q)


def test_a_lone_cell_converges_to_the_exact_solution_at_first_order():
    x = 4.0
    price = WEIGHT * BACKHAUL / x

    def rate(slope):
        return BACKHAUL - price / slope

    # The HJB equation, differentiated in Q, is rho v_Q = x - 1 - p v_QQ, with p = 0 at Q = 0.
    path = solve_ivp(
        lambda slope, _: rate(slope) / (x - 1 - RHO * slope),
        (price / BACKHAUL, 0.9 * (x - 1) / RHO),
        [0.0],
        events=lambda _, q: q[0] - 1,
        rtol=1e-10,
        atol=1e-12,
    )
    (slope,) = path.t_events[0]
    exact = x - price * np.log(1 - rate(slope) / BACKHAUL) - rate(slope) * slope
    coarse, fine = (
        last_game(case([1], x, grid={"x": 3, "q": q}, **STATIC)).summary.cost - exact for q in (61, 121)
    )
    assert abs(coarse) < 2e-3 * exact
    assert coarse / fine == pytest.approx(2, abs=0.3)


@pytest.mark.parametrize(("death_rate", "cached"), [(0.6, True), (0.7, False)])
def test_a_content_is_cached_just_when_its_savings_repay_the_prefetch(death_rate, cached):
    # At x = 2 a byte saves (x - 1) / rho and costs w / x, so the threshold is rho = 2 / 3.
    found = last_game(case([1], 2, death_rate=death_rate, **STATIC))
    assert (mean_held(found) > 0.5) if cached else (found.summary.cost == pytest.approx(2))


@pytest.mark.parametrize("points", [61, 241, 601])
def test_simulating_many_cells_on_the_saved_table_gives_the_solvers_cost_to_first_order(points):
    x, coverage, dt, users = 6.0, np.array([0.2, 0.5, 0.3]), 0.002, 1_000_000
    config = case(coverage.tolist(), x, grid={"x": 3, "q": points}, **STATIC)
    tables, rng = solve(config), np.random.default_rng(2)
    price = barrier_price(tables.overlap[1, 0], 1.0, x, WEIGHT * BACKHAUL)
    v_q, path, rates = tables.v_q(1)[0, 1], [0.0], []
    for _ in range(int(8 / RHO / dt)):
        rates.append(float(download_rate(BACKHAUL, price, np.interp(1 - path[-1], tables.q, v_q))))
        path.append(min(path[-1] + rates[-1] * dt, 1))
    quantiles = -np.log((np.arange(users) + 0.5) / users) / RHO  # Of a content's age, for less noise.
    ages = np.minimum([rng.permutation(quantiles) / dt for _ in range(3)], len(rates) - 1).astype(int)
    held, p = np.array(path)[ages], np.array(rates)[ages[0]]
    others = rng.choice(3, users, p=coverage * [1, 2, 3] / (coverage @ [1, 2, 3]))
    missed = np.maximum(1 - held[0] - held[1] * (others > 0) - held[2] * (others > 1), 0)
    overlap = others.mean() * p.mean() / config.equally_popular
    cost = -WEIGHT * BACKHAUL * np.log1p(-p / BACKHAUL) * (1 + overlap) / x + held[0] + x * missed
    # Holding half a node less in two cells misses one node more, at a cost of x.
    assert cost.mean() == pytest.approx(tables.header.games[1].cost, abs=x * tables.q[1])
    assert overlap == pytest.approx(tables.overlap[1, 0], rel=x * tables.q[1])


@pytest.mark.parametrize("cells", [1, 2, 4, 12])
def test_cells_that_always_overlap_share_one_copy(cells):
    found = last_game(case([0] * (cells - 1) + [1], 8))
    assert 0.9 < cells * mean_held(found) < 1.5
    assert abs(found.density.sum() - 1) < 1e-10


def test_an_equilibrium_that_needs_partial_discarding_is_found():
    assert last_game(case([0] * 10 + [1], 2**4.5)).summary.exploitability <= 1e-3


def test_dense_coverage_converges_to_small_tables_that_hold_more_of_what_is_popular():
    config = parse_config({"coverage": [0.05, 0.09, 0.23, 0.3, 0.2, 0.06, 0.05, 0.02]})
    tables = solve(config)
    assert max(game.exploitability for game in tables.header.games) <= 1e-3
    assert len(tables.data) < 500_000
    at_mean = len(tables.x) // 2
    filled = [np.mean(tables.p_star(game)[0, at_mean] > 0) for game in range(0, config.classes, 3)]
    assert filled == sorted(filled)
    assert filled[0] == 0 < 0.9 < filled[-1]

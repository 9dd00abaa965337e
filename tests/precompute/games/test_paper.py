"""The finite-horizon game against known limits, closed forms and simulation."""

import dataclasses

import numpy as np
import pytest

from precompute import parse_config, solve, solve_game
from precompute.games.equilibrium import find_equilibrium
from precompute.games.paper import PaperGame
from sbs_agent.control.law import barrier_price, download_rate
from sbs_agent.errors import InputError

CONTENT = {"id": "a", "mean_popularity": 0.4, "initial_popularity": 0.3}
STRONG = {"neighbours": 30, "equally_popular": 2}
COARSE = {"x": 21, "q": 41, "t": 80}
LIMITS = [pytest.param({}, 0.5292, 0.5088, id="reference"), pytest.param(STRONG, 0.6526, 0.7274, id="strong")]


def case(**keys):
    """The defaults are the reference case."""
    return parse_config({"content": [CONTENT], "classes": 0} | keys)


def saved_download(tables, t, x, q):
    """L p as an agent finds it: from the file, through the control law."""
    header = tables.header
    v_q, overlap = tables.look_up(np.zeros(x.shape, np.intp), t, x, q)
    download = download_rate(header.backhaul, barrier_price(overlap, header.rate, x), v_q)
    return np.where(q > 0, download, np.minimum(download, header.discard_rate))


def test_coarse_reference_cost_is_that_of_mfglib():
    assert solve_game(case(grid=COARSE), "a").summary.cost == pytest.approx(0.5319, abs=5e-5)


@pytest.mark.parametrize(("keys", "cost", "final_q"), LIMITS)
def test_default_grid_is_within_one_percent_of_the_limit(keys, cost, final_q):
    summary = solve_game(case(**keys), "a").summary
    assert (summary.cost, summary.mean_final_q) == pytest.approx((cost, final_q), rel=0.01)
    assert summary.exploitability <= 1e-6


@pytest.mark.parametrize(("keys", "cost", "final_q"), LIMITS)
def test_error_halves_with_the_grid_and_extrapolates_to_the_limit(keys, cost, final_q):
    grids = [{"x": 18 * n + 1, "q": 30 * n + 1, "t": 40 * n} for n in (1, 2, 4)]
    coarse, middle, fine = (solve_game(case(grid=g, tolerance=1e-8, **keys), "a").summary for g in grids)
    assert (coarse.cost - middle.cost) / (middle.cost - fine.cost) == pytest.approx(2, abs=0.3)
    assert 2 * fine.cost - middle.cost == pytest.approx(cost, abs=3e-4)
    assert 2 * fine.mean_final_q - middle.mean_final_q == pytest.approx(final_q, abs=1e-3)


@pytest.mark.parametrize(
    "keys",
    [{}, STRONG, {"terminal_weight": 50, "initial_q": {"mean": 0.1}}, {"discard_rate": 0.9, "volatility": 2}],
    ids=["reference", "strong", "fills up", "empties"],
)
def test_mass_is_conserved(keys):
    density = solve_game(case(grid=COARSE, **keys), "a").density
    assert np.abs(density.sum(axis=(1, 2)) - 1).max() < 1e-10
    assert density.min() >= 0


def test_static_popularity_and_linear_terminal_cost_give_the_closed_form():
    weight, gamma, storage = 20.0, 0.5, 10.0
    static = {
        "reversion": 0,
        "volatility": 0,
        "terminal_power": 1,
        "content": [CONTENT | {"storage": storage}],
    }
    found = solve_game(case(terminal_weight=weight, storage_weight=gamma, **static), "a")
    inside = (found.q > 0.6) & (found.q < 0.8)
    v_q = ((weight - gamma * (1 - found.t)) / storage)[:, None, None]
    p_star = np.maximum(1 - (1 + found.overlap[:, None, None]) / (4.7 * found.x[:, None] * v_q), 0)
    assert np.abs(found.v_q[..., inside] - v_q).max() < 1e-9
    assert np.abs(found.p_star[..., inside] - p_star).max() < 1e-9
    assert p_star.min() == 0 < 0.8 < p_star.max()


def test_without_a_terminal_cost_nothing_is_cached_and_a_warning_says_why():
    with pytest.warns(UserWarning, match="only the terminal cost rewards"):
        tables = solve(case(terminal_weight=0))
    assert not tables.p_star(0).any()
    assert tables.header.games[0].cost == pytest.approx(0.1 * (0.3 - 0.1 / 2), abs=2e-4)


def test_mean_popularity_follows_the_ornstein_uhlenbeck_mean():
    found = solve_game(case(volatility=0.03), "a")
    assert found.density.sum(axis=2) @ found.x == pytest.approx(0.4 - 0.1 * np.exp(-found.t), abs=1e-4)


@pytest.mark.parametrize(("keys", "final_q"), [({}, 0.5088), (STRONG, 0.7274)], ids=["reference", "strong"])
def test_simulating_the_saved_table_gives_the_solvers_cost(keys, final_q):
    config, cells, steps = case(**keys), 10_000, 100
    tables, rng, dt = solve(config), np.random.default_rng(1), 1 / steps
    x, q, cost = np.full(cells, 0.3), rng.normal(0.7, 0.05, cells), 0.0
    for n in range(steps):
        p = saved_download(tables, n * dt, x, q)
        overlap = config.others_in_range * p.mean() / config.equally_popular
        cost += dt * np.mean(-np.log(1 - p) * (1 + overlap) / (4.7 * x) + 0.1 * (1 - q))
        q = np.clip(q + (0.1 - p) * dt, 0, 1)
        x += (0.4 - x) * dt + 0.1 * rng.normal(0, dt**0.5, cells)
        x = 0.95 - np.abs(0.9 - np.abs(x - 0.05))
    assert cost + np.mean(q**2) == pytest.approx(tables.header.games[0].cost, rel=0.01)
    assert q.mean() == pytest.approx(final_q, rel=0.01)


def test_saved_policy_is_small_and_costs_within_a_thousandth_of_the_full_one():
    config = case(grid=COARSE, tolerance=1e-4)
    tables, game = solve(config), PaperGame(config, config.games(), COARSE["t"])
    full = find_equilibrium(game, config.tolerance, config.max_iterations)
    x, q = np.meshgrid(game.x, game.q, indexing="ij")
    download = np.array([[saved_download(tables, t, x, q)] for t in game.t[:-1]])
    saved = game.play(dataclasses.replace(full.response, download=download))
    assert saved.cost == pytest.approx(full.outcome.cost, rel=1e-3)
    assert len(tables.data) <= 50_000


def test_a_game_does_not_depend_on_the_rest_of_its_batch():
    others = [{"id": n, "mean_popularity": mu, "size": 2.0} for n, mu in enumerate((0.06, 0.9))]
    alone = solve(case(grid=COARSE, **STRONG))
    together = solve(case(grid=COARSE, content=[CONTENT, *others], **STRONG))
    assert len({game.iterations for game in together.header.games}) > 1
    assert together.header.games[0].cost == pytest.approx(alone.header.games[0].cost, rel=1e-12)


def test_a_tenfold_stronger_coupling_converges():
    assert (
        solve_game(case(neighbours=300, equally_popular=2, grid=COARSE), "a").summary.exploitability <= 1e-6
    )


def test_listed_contents_come_before_the_classes():
    header = solve(case(classes=2, content=[{"id": 7}, CONTENT], grid={"x": 5, "q": 5})).header
    assert [game.id for game in header.games] == [7, "a", "class 0.1044", "class 0.455"]
    assert header.listed == 2


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"max_iterations": 2, **STRONG}, "'a' did not converge in 2 iterations.*raise `max_iterations`"),
        ({"grid": {"q": 41, "t": 10}}, "unstable.*use 36 or more"),
        ({"horizon": 1e6}, "past the limit"),
        ({"content": [{"id": n} for n in range(6000)]}, "at most 5,.* games on this `grid`, not 6,000"),
    ],
)
def test_what_cannot_be_solved_says_what_to_change(keys, message):
    with pytest.raises(InputError, match=message):
        solve(case(**keys))


def test_an_unknown_game_is_named():
    with pytest.raises(InputError, match=r"no game 'b'.*'a'"):
        solve_game(case(), "b")

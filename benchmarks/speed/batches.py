"""A large catalogue beside a small one, two cores beside one, and what the tables take."""

import resource
import statistics
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks.speed.games import REFERENCE, STEPS, catalogue
from benchmarks.speed.loads import dense_layout
from benchmarks.speed.measure import in_fresh_process, timed
from benchmarks.speed.row import Row, at_most
from precompute import parse_config, solve
from precompute.config import PaperConfig
from precompute.games.equilibrium import find_equilibrium
from precompute.games.paper import PaperGame
from sbs_agent import Tables
from sbs_agent.control.law import barrier_price, download_rate

FEW, MANY, ROUNDS = 100, 1000, 7


def _solve_catalogue(contents: int, jobs: int) -> tuple[float, float]:
    """Seconds, starting the workers included, and this process's peak MB."""
    solve(REFERENCE)  # First-use costs would weigh on the small catalogue, and flatter the large one.
    seconds, _ = timed(partial(solve, catalogue(contents), jobs=jobs))
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6


def _growth() -> Iterator[Row]:
    cases = (FEW, 1), (MANY, 1), (MANY, 2)
    runs = [[in_fresh_process(_solve_catalogue, *case) for case in cases] for _ in range(ROUNDS)]
    few, many, shared = (statistics.median(run[0] for run in case) for case in zip(*runs, strict=True))
    few_peak, peak, _ = (max(run[1] for run in case) for case in zip(*runs, strict=True))
    yield at_most(f"{MANY:,} contents, per content", 1e3 * many / MANY, 1e3 * few / FEW, "ms", str(FEW), 1.2)
    figures = f"{shared:.2f} s", f"1 core: {many:.2f} s", f"{many / shared:.2f} times faster"
    yield Row(f"{MANY:,} contents on 2 cores", *figures, "at least 1.7 times", many / shared >= 1.7)
    figures = f"{peak:.0f} MB", f"{FEW}: {few_peak:.0f} MB", ""
    yield Row(f"{MANY:,} contents: peak memory", *figures, "under 1,000 MB", peak < 1000)


def _worst_cost_change(config: PaperConfig, tables: Tables) -> float:
    """Play each game with its policy read back from the file, as an agent reads it, and with the full one."""
    game = PaperGame(config, config.games(), STEPS)
    full = find_equilibrium(game, config.tolerance, config.max_iterations)
    content, x, q = np.meshgrid(np.arange(len(config.content)), game.x, game.q, indexing="ij")
    saved = np.empty_like(full.response.download)
    for step, t in enumerate(game.t[:-1]):
        v_q, overlap = tables.look_up(content, t, x, q)
        saved[step] = download_rate(config.backhaul, barrier_price(overlap, config.nominal_rate, x), v_q)
    saved[..., 0] = np.minimum(saved[..., 0], config.discard_rate)
    cost = game.play(replace(full.response, download=saved)).cost
    return float(np.abs(cost / full.outcome.cost - 1).max())


def _saved_tables() -> Iterator[Row]:
    tables = solve(config := catalogue(FEW))
    size, change = len(tables.data) / FEW / 1e3, _worst_cost_change(config, tables)
    yield Row("Table size, per content", f"{size:.1f} kB", target="at most 50 kB", met=size <= 50)
    what = f"Cost of the saved policy, worst of {FEW} contents"
    yield Row(what, f"{change:.4%} apart", "the full policy", target="within 0.1%", met=change <= 1e-3)


def _offload() -> Iterator[Row]:
    for name, coverage in ("default coverage", None), ("4 cells in range", dense_layout().coverage):
        config = parse_config({"objective": "offload", "coverage": coverage})
        seconds, tables = timed(partial(solve, config), ROUNDS)
        size = len(tables.data) / 1e3
        what, figures = f"`offload` tables, {name}", f"{seconds:.2f} s, {size:.0f} kB"
        yield Row(what, figures, target="under 2 s and 500 kB", met=seconds < 2 and size < 500)


def rows() -> Iterator[Row]:
    yield from _growth()
    yield from _saved_tables()
    yield from _offload()

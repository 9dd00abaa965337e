"""The equilibrium itself: its policy and density under static popularity, and the work to find it."""

from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from precompute import solve, solve_game
from precompute.config import InitialQ, PaperGrid
from sbs_agent.arrays import Floats
from sbs_emulator.experiments import cells
from sbs_emulator.experiments.comparison import CELLS, NETWORKS, Variant
from sbs_emulator.experiments.confidence import SampleMean, mean_of

_GRID = PaperGrid(x=19, q=101, t=100)  # Every multiple of 0.05 is a node of x.
_TIME_STRIDE = 2


@dataclass(frozen=True)
class StaticGame:
    """`p_star` and `density` run over (t, q). The other figures come from simulated cells."""

    variant: Variant
    initial_q: InitialQ
    t: Floats
    q: Floats
    p_star: Floats
    density: Floats
    highest_p: float
    mean_p: float
    final_q: SampleMean
    final_q_sd: float
    least_final_q: float


@dataclass(frozen=True)
class Effort:
    cell_density: float
    initial_q: float
    iterations: int


def solve_static(variant: Variant, initial_q: float, seed: int) -> StaticGame:
    start = InitialQ(mean=initial_q)
    config = replace(variant.config(), reversion=0.0, volatility=0.0, initial_q=start, grid=_GRID)
    solution = solve_game(config, config.content[0].id)
    node = np.abs(solution.x - variant.popularity).argmin()
    follow = cells.table_policy(solve(config))
    downloads = []

    def watched(t: float, x: Floats, q: Floats) -> Floats:
        downloads.append(follow(t, x, q))
        return downloads[-1]

    final_q = cells.simulate(config, watched, NETWORKS, CELLS, seed).final_q
    return StaticGame(
        variant=variant,
        initial_q=start,
        t=solution.t[::_TIME_STRIDE],
        q=solution.q,
        p_star=solution.p_star[::_TIME_STRIDE, node].round(4),
        density=(solution.density[::_TIME_STRIDE].sum(axis=1) / solution.q[1]).round(4),
        highest_p=float(np.max(downloads)) / config.content[0].size,
        mean_p=float(np.mean(downloads)) / config.content[0].size,
        final_q=mean_of(final_q.mean(axis=1)),
        final_q_sd=float(final_q.std()),
        least_final_q=float(final_q.min()),
    )


def count_iterations(cell_density: float, initial_q: float) -> Effort:
    config = replace(Variant(cell_density=cell_density).config(), initial_q=InitialQ(mean=initial_q))
    return Effort(cell_density, initial_q, solve(config).header.games[0].iterations)

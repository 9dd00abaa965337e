"""What one of N cells gains by leaving the mean-field policy while the others keep to it.

The others look only at their own states, so the overlap I(t) that they cause is a random path that the
deviator cannot move. Its exact best response would depend on all N states. Two others bracket it:

    foresight   the HJB equation solved anew for each path, as if the path were known in advance
    reacting    Proposition 1 with an overlap halfway between the expected one and the one now seen

The paths come from simulated cells. The deviator's costs are expectations on the solver's grid, so its own
demand adds no noise, and the grid's error is common to both sides of each difference.
"""

from dataclasses import dataclass, replace

import numpy as np

from precompute import solve
from precompute.config import PaperConfig
from precompute.games.equilibrium import BestResponse, find_equilibrium
from precompute.games.paper import PaperGame, time_steps
from sbs_agent.arrays import Floats
from sbs_agent.control.law import barrier_price, download_rate
from sbs_emulator.experiments import cells
from sbs_emulator.experiments.confidence import SampleMean, mean_of

PATHS = 100
_REACTION = 0.5  # Overlap persists, so reacting in full with an unchanged v_Q overshoots.


@dataclass(frozen=True)
class Deviation:
    """Gains are fractions of the equilibrium cost. `coupling` is n / N_r."""

    coupling: float
    cells: int
    foresight: SampleMean
    reacting: SampleMean


def measure_deviation(config: PaperConfig, count: int, seed: int) -> Deviation:
    paths = cells.simulate(config, cells.table_policy(solve(config)), PATHS, count, seed).first_cell_overlap
    foresight, reacting = gains(config, paths)
    coupling = config.others_in_range / config.equally_popular
    return Deviation(coupling, count, mean_of(foresight), mean_of(reacting))


def gains(config: PaperConfig, paths: Floats) -> tuple[Floats, Floats]:
    """The relative gains of foresight and of reacting, against each path of the overlap."""
    game = PaperGame(config, config.content, time_steps(config))
    equilibrium = find_equilibrium(game, config.tolerance, config.max_iterations)
    policy = equilibrium.response
    expected = equilibrium.field[0]

    def price(overlap: Floats) -> Floats:
        return barrier_price(overlap[:, None, None, None], config.nominal_rate, game.x[:, None])

    def cost(response: BestResponse, overlap: Floats) -> Floats:
        """`play` prices a policy in the field it creates, and the cost is linear in the field."""
        outcome = game.play(response)
        barrier = -np.log(config.backhaul - response.download) * price(np.zeros_like(expected))
        slope = game.t[1] * (outcome.density[:-1] * barrier).sum(axis=(1, 2, 3))
        return np.asarray(outcome.cost + (overlap - outcome.field) @ slope)

    # The upwind v_Q behind each of the policy's downloads.
    v_q = np.where(policy.download > 0, price(expected) / (config.backhaul - policy.download), 0.0)
    best, reacting = np.empty((2, len(paths)))
    for n, path in enumerate(paths):
        best[n] = game.respond(path[None], policy).cost[0]
        download = download_rate(config.backhaul, price(expected + _REACTION * (path - expected)), v_q)
        download[..., 0] = np.minimum(download[..., 0], config.discard_rate)
        reacting[n] = cost(replace(policy, download=download), path)[0]
    following = cost(policy, paths)
    scale = equilibrium.outcome.cost[0]
    return (following - best) / scale, (following - reacting) / scale

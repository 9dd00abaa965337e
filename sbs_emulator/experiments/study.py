"""Every experiment, run as one batch of independent tasks."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from msgspec.structs import replace

from precompute import Radio
from precompute.parallel import ordered_map
from precompute.topology.network import simulate_rates
from sbs_agent.ui.console import Progress
from sbs_emulator.experiments.comparison import Comparison, Variant, compare
from sbs_emulator.experiments.confidence import SampleMean, mean_of
from sbs_emulator.experiments.deviation import Deviation, measure_deviation
from sbs_emulator.experiments.equilibria import Effort, StaticGame, count_iterations, solve_static

CELL_DENSITIES = (0.005, 0.02, 0.035, 0.05)
USER_DENSITIES = (1e-4, 2.5e-4)
INITIAL_QS = (0.7, 0.5)
# User density and mean Q(0) of each row. The figure's caption gives 1e-3, which the paper's table lacks.
HEAT_MAP_ROWS = ((1e-4, 0.7), (1e-4, 0.5), (1e-3, 0.7))
HEAT_MAP_POPULARITIES = (0.1, 0.5, 0.9)
POPULARITIES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
TERMINAL_COSTS = ((1.0, 2.0), (2.0, 2.0), (2.0, 1.0))
PLAYERS = (2, 4, 10, 30, 100, 300, 1000)
USERS = 4000


@dataclass(frozen=True)
class Rate:
    """In nat/s/Hz. `covered` is the share of users with a cell in range; the others count as rate 0."""

    user_density: float
    cell_density: float
    bound: float
    simulated: SampleMean
    covered: float


@dataclass(frozen=True)
class Study:
    policies: list[StaticGame]
    mean_fields: list[StaticGame]
    iterations: list[Effort]
    by_terminal_cost: list[Comparison]
    by_user_density: list[Comparison]
    by_cell_density: list[Comparison]
    by_popularity: list[Comparison]
    deviations: list[Deviation]
    rates: list[Rate]

    @property
    def reference(self) -> Comparison:
        return self.by_terminal_cost[0]


def run_study(seed: int, jobs: int, scheduler: str | None, progress: Progress) -> Study:
    """The results depend on the seed alone."""
    sweeps = _sweeps(seed)
    tasks = [task for sweep in sweeps.values() for task in sweep]
    results = iter(ordered_map(operator.call, tasks, jobs=jobs, scheduler=scheduler, progress=progress))
    return Study(**{name: [next(results) for _ in sweep] for name, sweep in sweeps.items()})


def measure_rate(radio: Radio, seed: int) -> Rate:
    rates = simulate_rates(radio, USERS, seed)
    covered = float((rates > 0).mean())
    return Rate(radio.user_density, radio.cell_density, radio.rate_bound, mean_of(rates), covered)


def _sweeps(seed: int) -> dict[str, list[Callable[[], Any]]]:
    reference = Variant().config()
    crowded = replace(reference, radio=None, rate=reference.nominal_rate, neighbours=30, equally_popular=2)
    return {
        "deviations": [partial(measure_deviation, c, n, seed) for c in (reference, crowded) for n in PLAYERS],
        "policies": [partial(solve_static, Variant(popularity=x), INITIAL_QS[0], seed) for x in (0.4, 0.7)],
        "mean_fields": [
            partial(solve_static, Variant(user_density, popularity=x), q, seed)
            for user_density, q in HEAT_MAP_ROWS
            for x in HEAT_MAP_POPULARITIES
        ],
        "by_terminal_cost": [
            partial(compare, Variant(terminal_weight=weight, terminal_power=power), seed)
            for weight, power in TERMINAL_COSTS
        ],
        "by_user_density": [partial(compare, Variant(user_density=d), seed) for d in USER_DENSITIES],
        "by_cell_density": [partial(compare, Variant(cell_density=d), seed) for d in CELL_DENSITIES],
        "by_popularity": [partial(compare, Variant(popularity=x), seed) for x in POPULARITIES],
        "iterations": [partial(count_iterations, d, q) for q in INITIAL_QS for d in CELL_DENSITIES],
        "rates": [partial(measure_rate, Radio(u, c), seed) for u in USER_DENSITIES for c in CELL_DENSITIES],
    }

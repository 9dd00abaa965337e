"""The mean-field policy against its rivals, in one variant of the reference scenario."""

from dataclasses import dataclass

import numpy as np

from precompute import Radio, solve
from precompute.config import Content, PaperConfig
from sbs_agent.arrays import Floats
from sbs_emulator.experiments import cells
from sbs_emulator.experiments.confidence import SampleMean, mean_of, reduction

NETWORKS, CELLS = 20, 200


@dataclass(frozen=True)
class Variant:
    """The defaults are the reference scenario. `popularity` is both x(0) and its mean."""

    user_density: float = 1e-4
    cell_density: float = 0.03
    popularity: float = 0.3
    terminal_weight: float = 1.0
    terminal_power: float = 2.0

    def config(self) -> PaperConfig:
        return PaperConfig(
            radio=Radio(self.user_density, self.cell_density),
            terminal_weight=self.terminal_weight,
            terminal_power=self.terminal_power,
            content=(Content(mean_popularity=self.popularity),),
            classes=0,
        )

    @property
    def terminal_cost(self) -> str:
        weight = "" if self.terminal_weight == 1 else f"{self.terminal_weight:g} "
        return f"{weight}Q" + ("" if self.terminal_power == 1 else f"^{self.terminal_power:g}")


@dataclass(frozen=True)
class PolicyCost:
    """`running_cost` accumulates over the comparison's `t`; `cost` adds the terminal cost."""

    running_cost: Floats
    cost: SampleMean
    overlap: SampleMean


@dataclass(frozen=True)
class Comparison:
    """`increase` is the cost that misprediction adds. Reductions are against the baseline."""

    variant: Variant
    t: Floats
    solver_cost: float
    informed: dict[str, PolicyCost]
    misinformed: dict[str, PolicyCost]
    increase: dict[str, SampleMean]
    cost_gap: SampleMean
    cost_reduction: SampleMean
    overlap_reduction: SampleMean
    misprediction_reduction: SampleMean


def compare(
    variant: Variant,
    seed: int,
    agents: cells.Policy | None = None,
    shape: tuple[int, int] = (NETWORKS, CELLS),
) -> Comparison:
    """`shape` is the networks and the cells in each. Our cells ask `agents`, or else look up the tables."""
    config = variant.config()
    tables = solve(config)  # The bytes of a table file, rounding included.
    policies = {
        "mean field": agents or cells.table_policy(tables),
        "baseline": cells.baseline_policy(config),
        "random": cells.random_policy(config, seed),
        "never": cells.never_cache,
    }
    informed = {name: cells.simulate(config, policies[name], *shape, seed) for name in policies}
    misinformed = {
        name: cells.simulate(config, policies[name], *shape, seed, mispredict=True)
        for name in ("mean field", "baseline")  # The others never look at popularity.
    }
    increase = {name: run.cost - informed[name].cost for name, run in misinformed.items()}
    ours = informed["mean field"]
    baseline = informed["baseline"]
    return Comparison(
        variant=variant,
        t=np.linspace(0, config.horizon, ours.running_cost.shape[1]),
        solver_cost=tables.header.games[0].cost,
        informed={name: _score(run) for name, run in informed.items()},
        misinformed={name: _score(run) for name, run in misinformed.items()},
        increase={name: mean_of(samples) for name, samples in increase.items()},
        cost_gap=mean_of(baseline.cost - ours.cost),
        cost_reduction=reduction(ours.cost, baseline.cost),
        overlap_reduction=reduction(ours.overlap_per_storage, baseline.overlap_per_storage),
        misprediction_reduction=reduction(increase["mean field"], increase["baseline"]),
    )


def _score(run: cells.Run) -> PolicyCost:
    return PolicyCost(run.running_cost.mean(axis=0), mean_of(run.cost), mean_of(run.overlap_per_storage))

"""The controller with one part taken out. None of these is a setting of the product."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from unittest.mock import patch

from msgspec.structs import replace

import precompute
from sbs_agent import Controller, Decision, Settings, Tick
from sbs_agent.control import tuning
from sbs_agent.control.popularity import ages, tracker
from sbs_emulator import Scenario, Score, replay
from sbs_emulator.policies.controller.deciders import InTurn
from sbs_emulator.policies.controller.mfg import MeanField


@dataclass(frozen=True)
class Ablation:
    """`config` overrides the solver's keys. `price` is what the controller is told; scores charge in full."""

    config: Mapping[str, object] = field(default_factory=dict)
    missed: bool = True
    short_term: bool = True
    ages: bool = True
    price: float = 1.0

    def score(self, scenario: Scenario) -> Score:
        keys = {"objective": "offload", "coverage": scenario.layout.coverage, **self.config}
        tables = precompute.solve(precompute.parse_config(keys))
        settings = Settings(keeps_misses=scenario.keeps_misses)
        with ExitStack() as patches:
            if not self.short_term:
                slow = tuning.HALF_LIVES.clip(min=tuning.HALF_LIVES[tracker.FAST])
                patches.enter_context(patch.object(tuning, "HALF_LIVES", slow))
                patches.enter_context(patch.object(tracker, "FAST", 0))
            if not self.ages:
                patches.enter_context(patch.object(ages.Ages, "learn"))
            kind = Controller if self.missed else _WithoutMissed
            controllers = [kind(tables, settings) for _ in range(scenario.layout.cells)]
            return replay(scenario, MeanField(scenario, InTurn(controllers), tables.header.rate))


class _WithoutMissed(Controller):
    def tick(self, tick: Tick) -> Decision:
        return super().tick(replace(tick, requests=tick.requests and replace(tick.requests, missed=None)))


_ALONE = {"coverage": [1.0]}
ABLATIONS = {
    "No mean field": Ablation(_ALONE),
    "No mean field, no `missed`": Ablation(_ALONE, missed=False),
    "No `missed`": Ablation(missed=False),
    "No CRP prior": Ablation({"nu": 0.0, "theta": 1e-6}),
    "No short-term filter": Ablation(short_term=False),
    "No ages": Ablation(ages=False),
    "No hold band": Ablation({"barrier_weight": 1e-3}, price=1e-3),
}

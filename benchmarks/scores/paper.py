"""`paper` tables fitted to a trace's first fifth, and the two rivals with which the paper compares them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any
from unittest.mock import patch

import numpy as np

import precompute
from precompute.fit.paper import PaperDraft
from sbs_agent.arrays import Floats
from sbs_agent.control.paper import algorithm1
from sbs_agent.feeds import Request
from sbs_emulator import Scenario, Score, replay
from sbs_emulator.policies.controller.mfg import controlled


def _baseline(backhaul: Floats, price: Floats, v_q: Floats) -> Floats:
    """L p = [B - 1 / (1 + R x)]+ at the paper's B = 1. With no neighbours, `price` is 1 / (R x)."""
    return np.asarray(1 / (1 + price))


@dataclass(frozen=True)
class Variant:
    """A rival takes the place of Proposition 1 alone. The tracker, the unit and the discards stay ours.

    With `whole`, a cell may hold all of a content, and not only the part that the layout suggests.
    """

    contents: int | None = None
    rival: str | None = None
    whole: bool = False

    def score(self, scenario: Scenario, requests: Sequence[Request]) -> Score:
        draft = PaperDraft(scenario.layout, self.contents)
        draft.fit_log(requests[: scenario.warm_up], scenario.capacity, 1.0, scenario.real_sizes)
        changes: dict[str, Any] = {"neighbours": 0} if self.rival else {}
        if self.whole:  # The weight follows the storage, which keeps the threshold of popularity where it is.
            weight = draft.config["terminal_weight"] / draft.config["class_storage"]
            changes |= {"class_storage": 1.0, "terminal_weight": weight}
        policy = controlled(scenario, precompute.solve(precompute.parse_config(draft.config | changes)))
        if not self.rival:
            return replay(scenario, policy)
        random = np.random.default_rng(0)

        def uniform(backhaul: Floats, price: Floats, v_q: Floats) -> Floats:
            return random.uniform(0, backhaul)

        with patch.object(algorithm1, "download_rate", _baseline if self.rival == "baseline" else uniform):
            return replay(scenario, policy)


FITTED = "Fitted `paper` tables"
VARIANTS = {
    FITTED: Variant(),
    "Class tables alone": Variant(contents=0),
    "The paper's baseline": Variant(contents=0, rival="baseline", whole=True),
    "The baseline, capped at our share of a content": Variant(contents=0, rival="baseline"),
    "The paper's random caching": Variant(contents=0, rival="random", whole=True),
}

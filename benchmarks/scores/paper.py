"""`paper` tables fitted to a trace's first fifth, and the two rivals with which the paper compares them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal
from unittest.mock import patch

import numpy as np

import precompute
from precompute.fit.paper import PaperDraft
from sbs_agent.arrays import Floats
from sbs_agent.control.paper import algorithm1
from sbs_agent.control.plan import CellState, enforce
from sbs_agent.feeds import Request
from sbs_emulator import Scenario, Score, replay
from sbs_emulator.policies.controller.mfg import controlled


@dataclass(frozen=True)
class Variant:
    """Our controller, or one of the paper's rivals.

    The paper does not say how its rivals share a disk. The `baseline` gets our tracker, unit and discards,
    and the most popular contents go first when the disk is short. `random` knows nothing of popularity.
    `guided` draws its amounts at random too, but keeps all else of ours, including the order by x v_Q.
    With `whole`, a cell may hold all of a content, and not only the part that the layout suggests.
    """

    contents: int | None = None
    rival: Literal["baseline", "random", "guided"] | None = None
    whole: bool = False

    def score(self, scenario: Scenario, requests: Sequence[Request]) -> Score:
        draft = PaperDraft(scenario.layout, self.contents)
        draft.fit_log(requests[: scenario.warm_up], scenario.capacity, 1.0, scenario.real_sizes)
        changes: dict[str, Any] = {"neighbours": 0} if self.rival else {}
        if self.rival == "random":
            changes["cold_discard_rate"] = None
        if self.whole:  # The weight follows the storage, which keeps the threshold of popularity where it is.
            weight = draft.config["terminal_weight"] / draft.config["class_storage"]
            changes |= {"class_storage": 1.0, "terminal_weight": weight}
        policy = controlled(scenario, precompute.solve(precompute.parse_config(draft.config | changes)))
        random = np.random.default_rng(0)

        def download_rate(backhaul: Floats, price: Floats, v_q: Floats) -> Floats:
            if self.rival == "baseline":  # [B - 1 / (1 + R x)]+ at the paper's B = 1. `price` is 1 / (R x).
                return np.asarray(1 / (1 + price))
            return random.uniform(0, backhaul)

        def in_order(
            cell: CellState, discard: Floats, prefetch: Floats, value: Floats
        ) -> tuple[Floats, Floats]:
            orders = {"baseline": cell.forecast.x, "random": random.random(len(value))}
            return enforce(cell, discard, prefetch, orders.get(self.rival or "", value))

        if not self.rival:
            return replay(scenario, policy)
        with patch.multiple(algorithm1, download_rate=download_rate, enforce=in_order):
            return replay(scenario, policy)


FITTED = "Fitted `paper` tables"
VARIANTS = {
    FITTED: Variant(),
    "Class tables alone": Variant(contents=0),
    "The paper's baseline": Variant(contents=0, rival="baseline", whole=True),
    "The baseline, capped at our share of a content": Variant(contents=0, rival="baseline"),
    "The paper's random caching": Variant(contents=0, rival="random", whole=True),
    "Random amounts, in our order": Variant(contents=0, rival="guided", whole=True),
}

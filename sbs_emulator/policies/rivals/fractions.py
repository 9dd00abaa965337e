"""The base class of the rivals that place fractions of contents in the cells ahead of requests."""

from collections.abc import Sequence

import numpy as np

from precompute.topology.layout import Cells
from sbs_agent.arrays import Floats, Indices
from sbs_agent.ids import ContentId
from sbs_emulator.policies.base import Policy
from sbs_emulator.scenario import Interval, Scenario


class Placement(Policy):
    """A policy whose state is a matrix of `fractions` over (cell, content). A miss stores nothing."""

    def __init__(self, scenario: Scenario) -> None:
        self.capacity = scenario.capacity
        self.columns = {content: column for column, content in enumerate(scenario.sizes)}
        self.sizes: Floats = np.array(list(scenario.sizes.values()), float)
        self.fractions: Floats = np.zeros((scenario.layout.cells, len(self.sizes)))

    def held(self, content: ContentId, cells: Cells) -> Sequence[float]:
        column = self.columns[content]
        return [self.fractions.item(cell, column) for cell in cells]

    def move(self, cell: int, columns: Indices, target: Floats, interval: Interval) -> float:
        """Move a cell's fractions as far toward `target` as the backhaul allows. Return the bytes fetched.

        The current fractions and the target both fit the disk, so every point between them fits too.
        """
        fractions = self.fractions[cell]
        change = target - fractions[columns]
        wanted = float(np.maximum(change, 0) @ self.sizes[columns])
        fetched = wanted if interval.backhaul is None else min(wanted, interval.backhaul * interval.dt)
        fractions[columns] = target if fetched == wanted else fractions[columns] + change * (fetched / wanted)
        return fetched

"""Rivals that prefetch the most requested contents, counted in each cell's range or over the whole fleet."""

import numpy as np

from precompute.topology.layout import Cells
from sbs_agent import InputError
from sbs_agent.ids import ContentId
from sbs_emulator.policies.rivals.fractions import Placement
from sbs_emulator.scenario import Interval, Scenario

# The half-life of the counts, in requests for each content that the cells in range can hold. This was the
# best of the values tried from 12 to 800.
HALF_LIFE = 200
INCUMBENCY = 1.5  # Replacing a content costs every cell a fetch, so a newcomer must lead by this factor.


class MostPopular(Placement):
    """Every `period` intervals, each cell chooses the contents most requested in its range so far."""

    def __init__(self, scenario: Scenario, period: int) -> None:
        super().__init__(scenario)
        self._period = period
        self._heard, self._targets = np.zeros((2, *self.fractions.shape))

    def on_request(self, content: ContentId, size: float, cells: Cells, served: float) -> None:
        column = self.columns[content]
        for cell in cells:
            self._heard[cell, column] += 1

    def on_interval(self, interval: Interval) -> float:
        if interval.number % self._period == 0:
            for cell in range(len(self.fractions)):
                self._choose(cell)
        elif interval.backhaul is None:  # Only a budget leaves work for later intervals.
            return 0.0
        fetched = 0.0
        for cell, target in enumerate(self._targets):
            columns = np.flatnonzero(target != self.fractions[cell])
            fetched += self.move(cell, columns, target[columns], interval)
        return fetched

    def _choose(self, cell: int) -> None:
        heard = self._heard[cell]
        known = np.flatnonzero((heard > 0) & (self.sizes > 0))
        # A tie goes to the content that is already held, which saves a fetch.
        ranking = known[np.lexsort((-self.fractions[cell, known], -heard[known]))]
        sizes = self.sizes[ranking]
        self._targets[cell, ranking] = ((self.capacity - (sizes.cumsum() - sizes)) / sizes).clip(0, 1)


class FleetPopular(Placement):
    """Every cell holds 1 / k of the contents that the fleet asks for most, by counts that fade."""

    def __init__(self, scenario: Scenario, k: int) -> None:
        if not scenario.share_every:
            raise InputError("fleetpopular ranks by the fleet's counts, so it needs --share-every")
        super().__init__(scenario)
        self._k = k
        self._counts, self._pending, self._target = np.zeros((3, len(self.sizes)))
        self._half_life = HALF_LIFE * k * self.capacity / max(self.sizes.mean(), 1.0)

    def on_request(self, content: ContentId, size: float, cells: Cells, served: float) -> None:
        self._pending[self.columns[content]] += 1

    def on_exchange(self) -> float:
        self._counts = self._counts * 0.5 ** (self._pending.sum() / max(self._half_life, 1.0)) + self._pending
        self._pending[:] = 0
        worth = self._counts * np.where(self._target > 0, INCUMBENCY, 1.0)
        known = np.flatnonzero((worth > 1) & (self.sizes > 0))
        ranking = known[np.argsort(-worth[known], kind="stable")]
        self._target[:] = 0
        self._target[ranking[self.sizes[ranking].cumsum() <= self._k * self.capacity]] = 1 / self._k
        return 0.0

    def on_interval(self, interval: Interval) -> float:
        columns = np.flatnonzero(self._target != self.fractions[0])  # All cells move alike.
        return sum(
            self.move(cell, columns, self._target[columns], interval) for cell in range(len(self.fractions))
        )

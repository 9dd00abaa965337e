"""Every `period` intervals, each cell sets out to hold the contents that it has heard most so far."""

import numpy as np

from precompute.layout import Cells
from sbs_agent.control.observations import ContentId
from sbs_emulator.policies.placement import Placement
from sbs_emulator.scenario import Interval, Scenario


class MostPopular(Placement):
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
        ranking = known[np.lexsort((-self.fractions[cell, known], -heard[known]))]  # A tie costs no fetch.
        sizes = self.sizes[ranking]
        self._targets[cell, ranking] = ((self.capacity - (sizes.cumsum() - sizes)) / sizes).clip(0, 1)

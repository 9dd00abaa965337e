"""Follows the pace of a stream of counts: how large its batches are, and how often they come.

The tracker uses this to damp surges, and to set the fleet's counts aside when they are overdue.
"""

from typing import Annotated

import msgspec

from sbs_agent.control import tuning

USUAL_BATCHES = float(
    tuning.HALF_LIVES[3]
)  # So lasting growth raises the usual size by about a tenth per batch.

_Amount = Annotated[float, msgspec.Meta(ge=0, le=1e40)]  # Checked when saved state is read.


class Volume(msgspec.Struct):
    """The `usual` number of requests in a batch, as a running average over so many `batches`."""

    usual: _Amount = 0.0
    batches: _Amount = 0.0

    def weigh(self, total: float) -> float:
        """Record a batch of `total` requests, and return the weight that each of them gets.

        The weight is 1 except in a surge, which is scaled down so that it cannot outweigh the history before
        it.
        """
        most = tuning.SURGE * self.usual + tuning.SURGE_SLACK
        counted = min(total, most) if self.batches >= tuning.SURGE else total
        self.batches = min(self.batches + 1, USUAL_BATCHES)
        self.usual += (counted - self.usual) / self.batches
        return counted / total if total else 1.0


class ExchangeAge(msgspec.Struct):
    """Tells whether the fleet's counts are still fresh.

    `age` is the intervals since they last arrived, and `gap` the intervals between the last two arrivals.
    """

    age: _Amount = 0.0
    gap: _Amount = 0.0

    @property
    def is_fresh(self) -> bool:
        return self.age <= tuning.LATE * (self.gap + 1)

    def renew(self) -> None:
        self.gap = self.age
        self.age = 0.0

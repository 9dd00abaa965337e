"""The usual pace of a stream of counts: how large its batches are, and how often they come."""

from typing import Annotated

import msgspec

# Times the usual batch. Demand that rises with the day stays far under it, and a crowd or a scan does not.
SURGE = 4.0
SURGE_SLACK = 50.0  # Requests. Poisson noise on a quiet cell stays under it.
USUAL_BATCHES = 32  # So lasting growth is believed at a tenth more each batch.
LATE = 4.0  # Gaps between two batches, after which the next is overdue.

_Amount = Annotated[float, msgspec.Meta(ge=0, le=1e40)]  # Checked when saved state is read.


class Volume(msgspec.Struct):
    usual: _Amount = 0.0
    batches: _Amount = 0.0

    def weigh(self, total: float) -> float:
        """What each request of a batch counts for, so that no surge outweighs the history before it."""
        counted = min(total, SURGE * self.usual + SURGE_SLACK) if self.batches >= SURGE else total
        self.batches = min(self.batches + 1, USUAL_BATCHES)
        self.usual += (counted - self.usual) / self.batches
        return counted / total if total else 1.0


class ExchangeAge(msgspec.Struct):
    """The intervals since the fleet's counts last came, and between the last two times."""

    age: _Amount = 0.0
    gap: _Amount = 0.0

    @property
    def is_fresh(self) -> bool:
        return self.age <= LATE * (self.gap + 1)

    def renew(self) -> None:
        self.gap = self.age
        self.age = 0.0

"""Checks that prefetching pays, and limits the offload planner when it does not.

A forecast can mislead. A content that is requested three times and never again looks worth fetching just as
its demand ends. So the budget compares the bytes prefetched with the bytes that the disk later served.
"""

import math
from typing import Annotated

import msgspec
import numpy as np

from sbs_agent.arrays import Floats
from sbs_agent.control import tuning
from sbs_agent.control.observations import SLACK
from sbs_agent.control.plan import CellState, Feedback

_Bytes = Annotated[float, msgspec.Meta(ge=-1e100, le=1e100)]  # Checked when saved state is read.


class PrefetchBudget(msgspec.Struct):
    """Keeps the `balance` of bytes served from the disk, less the price of those prefetched.

    Once more than the `stake` has been lost, the budget turns `wary`, and prefetches must be paid for out of
    what the disk serves. Those that it cannot afford are recorded but not fetched, and `trial` adds up what
    they would have gained. If the trial shows enough of a gain, their cost is added to the balance.
    """

    balance: _Bytes = 0.0
    stake: _Bytes = 0.0
    trial: _Bytes = 0.0
    wary: bool = False
    owed: _Bytes = 0.0  # Funds given to trials and not yet paid back. The next trial must win this much more.

    def earn(self, cell: CellState, feedback: Feedback) -> None:
        """Credit the bytes that the disk served in the last interval, and fund the trial if it has won."""
        asked = feedback.heard * cell.size
        if not (total := float(asked.sum())):
            return
        self.stake = min(self.stake + tuning.STAKE * total / cell.cells_in_range, cell.capacity)
        self.owed = max(self.owed - max(self.balance - self.stake, 0.0), 0.0)
        # Old gains must not hide new losses.
        self.balance = min(self.balance, self.stake) + _served(cell, feedback)
        self.wary |= self.balance < -self.stake
        self.trial += float(feedback.wished @ asked) - tuning.HURDLE * total
        if self.trial > self.owed + tuning.PROOF * total / float(feedback.heard.sum()):
            funded = cell.price * float(feedback.wished @ cell.size)
            self.owed += funded - min(self.balance, 0.0)
            self.balance = max(self.balance, 0.0) + funded
            self.trial = 0.0

    def affordable(self, price: float) -> float:
        """Return how many bytes may be prefetched now."""
        return max(self.balance + self.stake, 0.0) / price if self.wary and price else math.inf

    def spend(self, cell: CellState, feedback: Feedback, prefetch: Floats, planned: Floats) -> None:
        """Pay for `prefetch`, and put the rest of what was `planned` on trial."""
        self.balance -= cell.price * float(prefetch @ cell.size)
        if planned is prefetch:
            self.trial = feedback.wished[:] = 0.0
            return
        wished = np.maximum(planned - prefetch, 0)
        cost = cell.price * float(np.maximum(wished - feedback.wished, 0) @ cell.size)
        # Older losses are forgotten, so that a recovery shows.
        self.trial = max(self.trial - cost, -tuning.LOSS_MEMORY * cell.price * float(wished @ cell.size))
        feedback.wished[:] = wished


def _served(cell: CellState, feedback: Feedback) -> float:
    """The bytes that this disk is credited with.

    Neighbours that hold the same bytes must share the credit.
    """
    held = feedback.began_with
    credited = np.minimum(held, 1 / cell.cells_in_range) * feedback.heard
    if feedback.missed is not None:  # Where a part was still missing, every byte held was of use.
        with_a_miss = np.minimum(feedback.missed / np.maximum(1 - held, SLACK), feedback.heard)
        credited = np.maximum(credited, held * with_a_miss)
    return float(credited @ cell.size)

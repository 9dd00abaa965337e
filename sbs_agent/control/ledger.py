"""Checking that prefetches really pay, whatever the forecast promised."""

from typing import Annotated

import msgspec

from sbs_agent.control.plan import Outcome, Situation

DEBT_MARKUP = 10.0


class Ledger(msgspec.Struct):
    """Bytes served from the disk, less the price of those prefetched.

    Some demand, such as contents asked for three times and never again, looks worth fetching just as it
    ends. While the balance is negative, a prefetch must promise more.
    """

    balance: Annotated[float, msgspec.Meta(ge=-1e100, le=1e100)] = 0.0

    def markup(self, situation: Situation) -> float:
        """The factor on the price. It is 1 + DEBT_MARKUP while nothing held has earned anything."""
        if self.balance >= 0:
            return 1.0
        return 1 + DEBT_MARKUP * min(-self.balance / (float(situation.held @ situation.size) + 1e-30), 1.0)

    def earn(self, situation: Situation, outcome: Outcome) -> None:
        served = float((outcome.began_with * outcome.heard) @ situation.size)
        self.balance = min(self.balance + served, situation.capacity)  # Old gains must not hide new losses.

    def spend(self, cost: float) -> None:
        self.balance -= cost

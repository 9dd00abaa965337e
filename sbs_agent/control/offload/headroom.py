"""Learning how much of the disk to leave free for what misses bring."""

import math
from typing import Annotated

import msgspec
import numpy as np

from sbs_agent.arrays import Floats
from sbs_agent.control.observations import SLACK
from sbs_agent.control.plan import CellState, Feedback

FIRST_SHARE = 0.05  # Between the best fixed shares of the real traces.
LEAST_SHARE = 0.002  # Above 0, since steps multiply.
MOST_SHARE = 0.9  # The tables must hold something, or there would be no unit.
PACE = 0.05  # The step in log(share): it crosses its whole range in about a hundred ticks.
MOST_PUSH = 3.0  # In steps, so that one burst cannot empty the disk.
FADE = 0.98  # For each tick: the sums remember about fifty.
FULL_WITHIN = 0.9  # Of an average arrival. Just under 1, so that room for exactly one is not full.
LEAST_ROOM_CHANCE = 0.001  # Keeps its inverse finite.
MARGIN = 0.01  # Where a miss always finds room, a prefetch at price 1 must lose, not tie.

# Checked when saved state is read.
_Share = Annotated[float, msgspec.Meta(ge=0, le=1)]
_Sum = Annotated[float, msgspec.Meta(ge=0, le=1e100)]


class Headroom(msgspec.Struct):
    """A newsvendor's stock, tuned by stochastic approximation.

    The last free byte earns `gain` hits in an interval in which the disk fills, and always displaces a byte
    that would have earned `rent`. At the best `share`, the disk fills with probability rent / gain.
    """

    share: _Share = FIRST_SHARE
    arrivals: _Sum = 0.0
    arrived: _Sum = 0.0  # Their bytes.
    earned: _Sum = 0.0
    rent: _Sum = 0.0
    overflow: _Share = 0.0

    def foresight(self, cells_in_range: float) -> float:
        return 1.0

    def misses_until_kept(self, cell: CellState, feedback: Feedback) -> float:
        """The most that a prefetch can save, since a miss that finds room fetches the content anyway."""
        return 1 / (1 - self.overflow + LEAST_ROOM_CHANCE) - MARGIN

    def learn(
        self, cell: CellState, feedback: Feedback, discard: Floats, prefetch: Floats, unit: float
    ) -> None:
        """Take in an interval, and the `discard` that follows it."""
        held = cell.held
        size = cell.size
        before = feedback.began_with
        heard = feedback.heard
        arrived = np.maximum(held - before, 0)
        stayed = np.maximum(arrived - discard, 0)
        x = np.maximum(cell.forecast.x, unit)
        repeats = np.maximum(heard - 1, 0) * (before == 0)
        earned = (arrived * repeats + stayed * (1 - unit / x)) @ size
        self.arrivals = FADE * self.arrivals + int(np.count_nonzero(arrived > SLACK))
        self.arrived = FADE * self.arrived + float(arrived @ size)
        self.earned = FADE * self.earned + float(earned)
        self.rent = FADE * self.rent + (1 - FADE) * unit * float(heard.sum())
        # A cell that stores in whole pieces is full before its last byte is used.
        piece = self.arrived / self.arrivals if self.arrivals else 0.0
        full = cell.capacity - float(held @ size) <= FULL_WITHIN * piece
        self.overflow = FADE * self.overflow + (1 - FADE) * full
        if self.arrived > 0:
            gain = self.earned / self.arrived
            push = (full * gain - self.rent) / (math.sqrt(gain * self.rent) + self.rent + 1e-12)
            self.share = min(max(self.share * math.exp(PACE * min(push, MOST_PUSH)), LEAST_SHARE), MOST_SHARE)

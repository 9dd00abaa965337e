"""Learning how much of the disk to leave free for what misses bring."""

import math
from typing import Annotated

import msgspec
import numpy as np

from sbs_agent.arrays import Floats
from sbs_agent.control.observations import SLACK
from sbs_agent.control.plan import Outcome, Situation

LEAST_SHARE, MOST_SHARE = 0.002, 0.9
PACE = 0.05
FADE = 0.98
PIECE = 0.9

# Checked when saved state is read.
_Share = Annotated[float, msgspec.Meta(ge=0, le=1)]
_Sum = Annotated[float, msgspec.Meta(ge=0, le=1e100)]


class Room(msgspec.Struct):
    """A newsvendor's stock, tuned by stochastic approximation.

    The last free byte earns `gain` hits in an interval in which the disk fills, and always displaces a byte
    that would have earned `rent`. At the best `share`, the disk fills with probability rent / gain.
    """

    share: _Share = 0.05
    arrivals: _Sum = 0.0
    arrived: _Sum = 0.0  # Their bytes.
    earned: _Sum = 0.0
    rent: _Sum = 0.0
    overflow: _Share = 0.0

    @property
    def misses_until_kept(self) -> float:
        """The most that a prefetch can save, since a miss that finds room fetches the content anyway."""
        return 1 / (1.001 - self.overflow) - 0.01

    def learn(self, situation: Situation, outcome: Outcome, discard: Floats, unit: float) -> None:
        """Take in an interval, and the `discard` that follows it."""
        held, size, before, heard = situation.held, situation.size, outcome.began_with, outcome.heard
        arrived = np.maximum(held - before, 0)
        stayed = np.maximum(arrived - discard, 0)
        x = np.maximum(situation.forecast.x, unit)
        repeats = np.maximum(heard - 1, 0) * (before == 0)
        earned = (arrived * repeats + stayed * (1 - unit / x)) @ size
        self.arrivals = FADE * self.arrivals + int(np.count_nonzero(arrived > SLACK))
        self.arrived = FADE * self.arrived + float(arrived @ size)
        self.earned = FADE * self.earned + float(earned)
        self.rent = FADE * self.rent + (1 - FADE) * unit * float(heard.sum())
        # A cell that stores in whole pieces is full before its last byte is used.
        piece = self.arrived / self.arrivals if self.arrivals else 0.0
        full = situation.capacity - float(held @ size) <= PIECE * piece
        self.overflow = FADE * self.overflow + (1 - FADE) * full
        if self.arrived > 0:
            gain = self.earned / self.arrived
            push = (full * gain - self.rent) / (math.sqrt(gain * self.rent) + self.rent + 1e-12)
            self.share = min(max(self.share * math.exp(PACE * min(push, 3.0)), LEAST_SHARE), MOST_SHARE)

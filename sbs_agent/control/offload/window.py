"""Learning the size of the recency window, for a cell that overwrites on demand.

The window is the share of the disk that the tables do not fill: discards and fresh misses, overwritten least
recently requested first. At its best size, one more byte of it would earn what the last byte under the
tables earns, the *rent*. A tick sees no order within an interval, so that byte is measured in two ways:

- Where bytes outlast an interval, by *ghosts*, as in ARC: requests for what was overwritten last.
- Where they are overwritten before any tick sees them, by what the arrivals that did survive have earned.
"""

import math
from typing import Annotated

import msgspec
import numpy as np

from sbs_agent.arrays import Floats
from sbs_agent.control.observations import SLACK
from sbs_agent.control.plan import CellState, Feedback

FIRST_SHARE = 0.1  # As S3-FIFO's small queue.
LEAST_SHARE = 0.002  # Above 0, since steps multiply.
MOST_SHARE = 0.9  # The tables must hold something, or there would be no unit.
# By how much of the unit the last byte under the tables earns less: those that just got in were forecast too
# high. Five demands gave 0.15 to 0.5 on a lone cell. With four in range, the real traces did better on less.
SELECTION_BIAS = 0.3
PACE = 0.05  # The step in log(share) when the window's last byte earns nothing, or twice its rent.
MOST_PUSH = 3.0  # In steps. One hit pushes no further either, however little was expected.
GHOST_REACH = 0.5  # Of the window: nearer ghosts are fewer, and farther ones say less about its tail.
LEAST_GHOST = 0.01  # A smaller fraction is let go, which bounds their number.
SURVIVAL_TICKS = 50  # Over which `survival` is averaged.
LEAST_SURVIVAL = 0.001  # Keeps its inverse finite.
# A discard is not lost at once, and a miss brings it back, so the forecast need not look far. On a lone cell
# this gains 0.8 points on videos. A miss brings less to each of several cells, and twice this suited four.
FORESIGHT = 0.25
# Of the misses that a prefetch seems to save. In full, prefetches and a tiny window keep each other going,
# which cost half a point on one real trace.
PREFETCH_CREDIT = 0.1

_Share = Annotated[float, msgspec.Meta(ge=0, le=1)]  # Checked when saved state is read.


class Window(msgspec.Struct):
    """The window's `share` of the disk, and the chance of `survival` for a miss until the next tick."""

    share: _Share = FIRST_SHARE
    survival: _Share = 1.0

    def foresight(self, cells_in_range: float) -> float:
        return min(FORESIGHT * math.sqrt(cells_in_range), 1.0)

    def misses_until_kept(self, cell: CellState, feedback: Feedback) -> Floats | float:
        """The most that a prefetch can save, since a miss that lasts until a tick does as well."""
        usual = max(PREFETCH_CREDIT / max(self.survival, LEAST_SURVIVAL), 1.0)
        # A content that is missed often and never lasts, as before a regular scan, has its own count.
        missed = feedback.heard if feedback.missed is None else feedback.missed
        starved = (missed > SLACK) & (cell.held <= SLACK)
        if not starved.any():
            return usual
        return np.maximum(PREFETCH_CREDIT * cell.forecast.evidence * starved, usual)

    def learn(
        self, cell: CellState, feedback: Feedback, discard: Floats, prefetch: Floats, unit: float
    ) -> None:
        """Take in an interval, and the `discard` that follows it. This updates `feedback.ghosts`."""
        if feedback.heard.any():
            self._resize(cell, feedback, discard, prefetch, unit)
        self._age_ghosts(cell, feedback)

    def _resize(
        self, cell: CellState, feedback: Feedback, discard: Floats, prefetch: Floats, unit: float
    ) -> None:
        size = cell.size
        heard = feedback.heard
        ghosts = feedback.ghosts
        missed = heard if feedback.missed is None else feedback.missed
        arrived = np.maximum(cell.held - feedback.began_with - feedback.window, 0)
        survival = _survival(cell, feedback, missed)
        self.survival += (survival - self.survival) / SURVIVAL_TICKS

        # Only a ghost's first request counts, since that brings it back.
        ghost_gain = _per_byte(np.minimum(ghosts, missed), ghosts, size)
        # An arrival earns its repeats, and, if the tables take it in, the miss that would fetch it again.
        promise = 1 - unit / np.maximum(cell.forecast.x, unit)
        earned = arrived * np.maximum(heard - 1, 0) + np.maximum(arrived - discard, 0) * promise
        arrival_gain = _per_byte(earned, arrived, size)
        # It would also have spared the prefetch of a miss that did not survive.
        arrival_gain += _per_byte(np.minimum(prefetch, missed), np.minimum(missed, 1.0), size)
        if sample := float(survival * ghosts.sum() + (1 - survival) * arrived.sum()):
            gain = survival * ghost_gain + (1 - survival) * arrival_gain
            rent = (1 - SELECTION_BIAS / cell.cells_in_range) * unit * float(heard.sum())
            push = (gain - rent) / (rent + 1 / (MOST_PUSH * sample))
            self.share = min(max(self.share * math.exp(PACE * min(push, MOST_PUSH)), LEAST_SHARE), MOST_SHARE)

    def _age_ghosts(self, cell: CellState, feedback: Feedback) -> None:
        """What was overwritten in the interval joins the ghosts, and older ones fade to make way."""
        ghosts = feedback.ghosts
        overwritten = np.clip(feedback.began_with + feedback.window - cell.held, 0, feedback.window)
        if overwritten_bytes := float(overwritten @ cell.size):
            reach = GHOST_REACH * self.share * cell.capacity
            ghosts *= reach / (reach + overwritten_bytes)
        ghosts[(feedback.heard > 0) | (ghosts < LEAST_GHOST)] = 0.0
        ghosts += overwritten * (overwritten > SLACK)


def _survival(cell: CellState, feedback: Feedback, missed: Floats) -> float:
    """The share of the interval's newly missed contents of which the cell still holds something."""
    unprotected = feedback.began_with == 0
    in_window = unprotected & (cell.held > SLACK)
    outlasted = in_window & (feedback.heard == 0)
    newcomers = unprotected & (missed > SLACK)
    if outlasted.any() or not newcomers.any():  # Older bytes would have been overwritten first.
        return 1.0
    return float(in_window[newcomers].mean())


def _per_byte(hits: Floats, fractions: Floats, size: Floats) -> float:
    stored = float(fractions @ size)
    return float(hits @ size) / stored if stored else 0.0

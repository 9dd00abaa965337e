"""Learns how much of the disk to leave for what misses bring.

That part of the disk is the *window*, and the tables fill the rest. A cell that overwrites also keeps its
discards there, until their space is needed. At the window's best size, one more byte of it would earn as much
as the last byte under the tables, which is called the *rent*. Each tick moves the size toward that point.

A tick does not see the order of events within an interval, so the window's last byte is judged in two ways:

- Where bytes outlast an interval, by the requests for *ghosts*: what was evicted last, as in the ARC policy.
- Where misses find no room, or are evicted before a tick sees them, by what those that survived have earned.
"""

import math
from typing import Annotated

import msgspec
import numpy as np

from sbs_agent.arrays import Floats
from sbs_agent.control.observations import SLACK
from sbs_agent.control.plan import CellState, Feedback

FIRST_SHARE = 0.1  # The size of S3-FIFO's small queue.
FIRST_FREE_SHARE = 0.05  # Where discards are deleted, the window is empty space, so it starts smaller.
LEAST_SHARE = 0.002  # It must be above 0, since each step multiplies it.
MOST_SHARE = 0.9  # The tables must hold something, or there would be no unit.
# The contents that only just got in were forecast too high, so the last byte under the tables earns this much
# less than the unit. Five demands gave 0.15 to 0.5 on a lone cell. Overlapping cells did better with less.
SELECTION_BIAS = 0.3
PACE = 0.05  # The step in log(share) when the window's last byte earns nothing, or twice its rent.
MOST_PUSH = 3.0  # The most steps in one tick. A single hit cannot push further, however little was expected.
# Ghosts are kept for this share of the window. Fewer would be noisy, and older ones say less about its end.
GHOST_REACH = 0.5
LEAST_GHOST = 0.01  # A smaller fraction is forgotten, which bounds the number of ghosts.
SURVIVAL_TICKS = 50  # The ticks over which `survival` is averaged.
LEAST_SURVIVAL = 0.001  # This keeps its inverse finite.
FULL_WITHIN = 0.9  # A disk is full if it has less room than this share of an average arrival.
# A cell that overwrites can recover from a wrong discard, so its forecast need not look far ahead. On a lone
# cell this gains 0.8 points on videos. A miss brings less to each of several cells, and four did best at 0.5.
FORESIGHT = 0.25
# A prefetch is credited with only this share of the misses that it seems to save. With full credit,
# prefetches and a tiny window keep each other going, which cost half a point on one real trace.
PREFETCH_CREDIT = 0.1

_Share = Annotated[float, msgspec.Meta(ge=0, le=1)]  # Checked when saved state is read.


class Window(msgspec.Struct):
    """The window's `share` of the disk, and the chance of `survival` for a miss until the next tick."""

    share: _Share = FIRST_SHARE
    survival: _Share = 1.0

    def foresight(self, cells_in_range: float, overwrites: bool) -> float:
        """The factor on how far ahead the tracker looks."""
        return min(FORESIGHT * math.sqrt(cells_in_range), 1.0) if overwrites else 1.0

    def misses_until_kept(self, cell: CellState, feedback: Feedback) -> Floats | float:
        """The most that a prefetch can save, since a miss that lasts until a tick is kept as well."""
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
        if cell.overwrites:
            sample = float(survival * ghosts.sum() + (1 - survival) * arrived.sum())
            gain = survival * ghost_gain + (1 - survival) * arrival_gain
            rent = (1 - SELECTION_BIAS / cell.cells_in_range) * unit * float(heard.sum())
        else:  # There are no ghosts, and the last free byte earns only if the disk filled.
            sample = float(arrived.sum())
            gain = arrival_gain * _is_full(cell, arrived)
            rent = unit * float(heard.sum())
        if sample:
            # Where the rent is tiny, dividing by it alone would make each step a matter of luck.
            noise = 1 / (MOST_PUSH * sample) if cell.overwrites else math.sqrt(arrival_gain * rent) + 1e-12
            push = (gain - rent) / (rent + noise)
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


def _is_full(cell: CellState, arrived: Floats) -> bool:
    """A cell that stores whole pieces is full before its last byte is used."""
    piece = float(arrived @ cell.size) / max(int(np.count_nonzero(arrived > SLACK)), 1)
    return cell.capacity - float(cell.held @ cell.size) < FULL_WITHIN * piece


def _per_byte(hits: Floats, fractions: Floats, size: Floats) -> float:
    stored = float(fractions @ size)
    return float(hits @ size) / stored if stored else 0.0

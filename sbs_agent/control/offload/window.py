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
from sbs_agent.control import tuning
from sbs_agent.control.observations import SLACK
from sbs_agent.control.plan import CellState, Feedback

LEAST_GHOST = 0.01  # A smaller fraction is forgotten, which bounds the number of ghosts.

_Share = Annotated[float, msgspec.Meta(ge=0, le=1)]  # Checked when saved state is read.


class Window(msgspec.Struct):
    """The window's `share` of the disk, and the chance of `survival` for a miss until the next tick.

    `ticks` is how many have taught it so far.
    """

    share: _Share = msgspec.field(default_factory=lambda: tuning.FIRST_SHARE)
    survival: _Share = 1.0
    ticks: Annotated[int, msgspec.Meta(ge=0)] = 0

    def misses_until_kept(self, cell: CellState, feedback: Feedback) -> Floats | float:
        """The most that a prefetch can save, since a miss that lasts until a tick is kept as well."""
        usual = max(tuning.PREFETCH_CREDIT / max(self.survival, SLACK), 1.0)
        # A content that is missed often and never lasts, as before a regular scan, has its own count.
        starved = (_missed(feedback) > SLACK) & (cell.held <= SLACK)
        if not np.count_nonzero(starved):
            return usual
        return np.maximum(tuning.PREFETCH_CREDIT * cell.forecast.evidence * starved, usual)

    def learn(self, cell: CellState, feedback: Feedback, discard: Floats, unit: float) -> None:
        """Take in an interval, and the `discard` that follows it. This updates `feedback.ghosts`."""
        if np.count_nonzero(feedback.heard):
            self._resize(cell, feedback, discard, unit)
        if cell.overwrites:
            self._age_ghosts(cell, feedback)

    def _resize(self, cell: CellState, feedback: Feedback, discard: Floats, unit: float) -> None:
        size = cell.size
        heard = feedback.heard
        ghosts = feedback.ghosts
        missed = _missed(feedback)
        arrived = np.maximum(cell.held - feedback.began_with - feedback.window, 0)
        survival = _survival(cell, feedback, missed)
        self.survival += tuning.PACE * (survival - self.survival)

        # An arrival earns its repeats, and, if the tables take it in, the miss that would fetch it again.
        promise = 1 - unit / np.maximum(cell.forecast.x, unit)
        earned = arrived * np.maximum(heard - 1, 0) + np.maximum(arrived - discard, 0) * promise
        arrival_gain = _per_byte(earned, arrived, size)
        if cell.overwrites:
            # Only a ghost's first request counts, since that brings it back.
            ghost_gain = _per_byte(np.minimum(ghosts, missed), ghosts, size)
            sample = float(survival * ghosts.sum() + (1 - survival) * arrived.sum())
            gain = survival * ghost_gain + (1 - survival) * arrival_gain
            rent = (1 - tuning.SELECTION_BIAS / cell.cells_in_range) * unit * float(heard.sum())
        else:  # There are no ghosts, and the last free byte earns only if the disk filled.
            sample = float(arrived.sum())
            gain = arrival_gain * _is_full(cell, arrived)
            rent = unit * float(heard.sum())
        if sample:
            # Where the rent is tiny, dividing by it alone would make each step a matter of luck.
            noise = (
                1 / (tuning.MOST_PUSH * sample) if cell.overwrites else math.sqrt(arrival_gain * rent) + 1e-12
            )
            push = min((gain - rent) / (rent + noise), tuning.MOST_PUSH)
            self.ticks += 1
            pace = tuning.PACE + 1 / (self.ticks + tuning.MOST_PUSH)  # The first guess is soon left behind.
            self.share = min(
                max(self.share * math.exp(pace * push), tuning.LEAST_SHARE), 1 - tuning.LEAST_SHARE
            )

    def _age_ghosts(self, cell: CellState, feedback: Feedback) -> None:
        """What was overwritten in the interval joins the ghosts, and older ones fade to make way."""
        ghosts = feedback.ghosts
        overwritten = np.minimum(
            np.maximum(feedback.began_with + feedback.window - cell.held, 0), feedback.window
        )
        if overwritten_bytes := float(overwritten @ cell.size):
            reach = tuning.GHOST_REACH * self.share * cell.capacity
            ghosts *= reach / (reach + overwritten_bytes)
        ghosts[(feedback.heard > 0) | (ghosts < LEAST_GHOST)] = 0.0
        ghosts += overwritten * (overwritten > SLACK)


def _missed(feedback: Feedback) -> Floats:
    """If the cell did not say how much was missed, every request counts as a miss."""
    return feedback.heard if feedback.missed is None else feedback.missed


def _survival(cell: CellState, feedback: Feedback, missed: Floats) -> float:
    """The share of the interval's newly missed contents of which the cell still holds something."""
    unprotected = feedback.began_with == 0
    in_window = unprotected & (cell.held > SLACK)
    if np.count_nonzero(in_window & (feedback.heard == 0)):  # Older bytes would have been overwritten first.
        return 1.0
    survived = in_window[unprotected & (missed > SLACK)]
    return int(np.count_nonzero(survived)) / len(survived) if len(survived) else 1.0


def _is_full(cell: CellState, arrived: Floats) -> bool:
    """A cell that stores whole pieces is full before its last byte is used."""
    piece = float(arrived @ cell.size) / max(int(np.count_nonzero(arrived > SLACK)), 1)
    return cell.capacity - float(cell.held @ cell.size) < (1 - SLACK) * piece


def _per_byte(hits: Floats, fractions: Floats, size: Floats) -> float:
    stored = float(fractions @ size)
    return float(hits @ size) / stored if stored else 0.0

"""Defines what a planner is given and what it returns, for both `paper` and `offload` tables.

`enforce` then holds a plan within the limits of the disk and the backhaul.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from msgspec import Struct

from sbs_agent.arrays import Floats, Indices
from sbs_agent.control.observations import Popularity
from sbs_agent.control.popularity.tracker import Forecast
from sbs_agent.ids import ContentId

DUST = 1e-9  # A smaller fraction is not worth a line in a decision.
# A rise in the rate by up to this factor needs no new plan. A fading radio moves this much from tick to tick,
# and the hold band hardly moves with it.
RATE_TOLERANCE = 1.25


class Terms(Struct, frozen=True):
    """The limits and prices under which a plan is made."""

    capacity: float
    whole_up_to: float
    budget: float  # The bytes that the backhaul allows to be prefetched.
    price: float  # The cost of one prefetched byte, in missed bytes.
    rate: float

    def add_nothing_to(self, earlier: "Terms") -> bool:
        """Whether a plan that was complete under the `earlier` terms would need no change under these."""
        same_disk = self.capacity == earlier.capacity and self.whole_up_to == earlier.whole_up_to
        no_cheaper = self.price >= earlier.price and self.budget <= earlier.budget
        return same_disk and no_cheaper and self.rate <= RATE_TOLERANCE * earlier.rate


class Interval(Struct, frozen=True):
    """The `dt` seconds from `time` that are to be planned, and what the cell has said since the last plan."""

    time: float
    dt: float
    elapsed: float  # The time since the last decision, counted in intervals.
    probe: Popularity | None
    unavailable: Sequence[ContentId]
    reported: bool  # Whether the cell has said what it holds.
    missed_known: bool  # Whether every request said how much it missed.
    cheaper_from: float  # When the price next falls, or infinity.


class CellState(Terms, frozen=True):
    """What a planner knows of the cell when it plans the `dt` seconds from `time`.

    `forecast`, `held` and `size` have one entry for each active content.
    """

    forecast: Forecast
    held: Floats
    size: Floats
    cells_in_range: float  # The mean number of cells in range of a user.
    overwrites: bool
    time: float
    dt: float
    period: float  # The seconds that the horizon of `paper` tables lasts.
    listed: Indices  # The places of the contents that have tables of their own.
    probed: Indices  # The places of the contents whose popularity a probe gave.
    probe_is_x: bool  # Whether the probe gave the control law's own x, rather than shares of requests.
    announced: Indices  # The places of the contents that an operator asked for, whatever the price.
    unavailable: Indices  # The places of the contents that must not be prefetched now.

    def in_unit(self, shares: Floats, unit: float | None) -> Floats:
        """Convert shares of requests to the x of `paper` tables. With no unit, a share is itself x."""
        if unit is None:
            return shares
        x = np.minimum(shares / unit, 1.0)
        if self.probe_is_x:
            x[self.probed] = self.forecast.x[self.probed]
        return x


class Feedback(Struct, frozen=True):
    """What happened in the interval that has just ended, for the same contents as in `CellState`.

    `missed` is None unless every request said how much it missed.
    """

    began_with: Floats
    heard: Floats
    missed: Floats | None
    reported: bool  # Whether the cell has since said what it holds.
    window: Floats  # What an overwriting cell held at the start, on top of `began_with`.
    ghosts: Floats  # What such a cell overwrote shortly before.
    wished: Floats  # What was planned but not prefetched, because the prefetch budget refused it.


class Planner(Protocol):
    """The interface of a planner, which runs Algorithm 1 on one kind of tables."""

    @property
    def stationary(self) -> bool:
        """Whether a plan stays right for as long as nothing is heard."""

    @property
    def unit(self) -> float | None:
        """The share of requests that is now a popularity of 1 in the tables, if they have a unit."""

    @property
    def horizon(self) -> float:
        """How many requests ahead the tracker's forecast must look."""

    def plan(self, cell: CellState, feedback: Feedback) -> tuple[Floats, Floats]:
        """The fractions to discard and prefetch."""


def enforce(cell: CellState, discard: Floats, prefetch: Floats, value: Floats) -> tuple[Floats, Floats]:
    """Return `discard` and `prefetch` adjusted to fit the disk and the backhaul.

    Each fraction held stays within [0, 1]. Where something must give way, the bytes of least `value` go
    first.
    """
    held = cell.held
    size = cell.size
    discard = np.minimum(discard * (discard > DUST), held)
    free = cell.capacity - float((held - discard) @ size)
    if free < -DUST * cell.capacity:
        discard = held - _best_first(held - discard, size, value, cell.capacity)
    prefetch = np.minimum(prefetch, 1 - held + discard)
    allowed = max(min(free, cell.budget), 0.0)
    wanted = float(prefetch @ size)
    if wanted > allowed * (1 + DUST):
        prefetch = _best_first(prefetch, size, value, allowed)
    elif wanted > allowed:  # Most plans fill the disk exactly, and a rounding error is not worth a sort.
        prefetch *= allowed / wanted
    return discard, prefetch * (prefetch > DUST)


def _best_first(fractions: Floats, size: Floats, value: Floats, allowed: float) -> Floats:
    """Grant `fractions` in order of falling `value`, until `allowed` bytes are used up."""
    order = np.argsort(-value, kind="stable")
    wanted = (fractions * size)[order]
    before = np.append(0.0, np.cumsum(wanted)[:-1])
    granted = np.ones_like(fractions)
    granted[order] = np.divide(
        np.clip(allowed - before, 0, wanted), wanted, out=granted.copy(), where=wanted > 0
    )
    return fractions * granted

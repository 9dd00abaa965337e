"""Decides what to prefetch and discard, by running Algorithm 1 on `offload` tables.

The tables measure popularity in a *unit*: the share of requests at which a byte just pays for its storage.
Each tick searches for the unit at which the hold band just fills the disk. The measured overlap corrects the
band, the window reserves room for misses, and the prefetch budget limits prefetching that does not pay.
"""

import math

import numpy as np

from sbs_agent.arrays import Floats
from sbs_agent.control import tuning
from sbs_agent.control.offload.hold_band import hold_band_of
from sbs_agent.control.offload.measured_overlap import EDGES, MeasuredOverlap
from sbs_agent.control.offload.prefetch_budget import PrefetchBudget
from sbs_agent.control.offload.window import Window
from sbs_agent.control.plan import CellState, Feedback, enforce
from sbs_agent.control.unit import Unit, fit_step, unit_at
from sbs_agent.tables import Tables

LEAST_SHARE, UNAFFORDABLE = 2.0**-40, 2.0**100  # These stand in for 0 and infinity under a logarithm.
# An undivided content is held whole if the tables would hold this much of it. It is the first band of
# storage, which the neighbours almost never make useless.
FIRST_PART = EDGES[1]


class OffloadPlanner:
    """The `Planner` for `offload` tables. `window` is None if the cell leaves no room for misses."""

    stationary = True

    def __init__(
        self,
        tables: Tables,
        unit: Unit,
        budget: PrefetchBudget,
        measured_overlap: MeasuredOverlap,
        window: Window | None,
    ) -> None:
        self._band = hold_band_of(tables)
        self._unit = unit
        self._budget = budget
        self._measured_overlap = measured_overlap
        self._window = window
        self._keep = self._fill = self._uncorrected_fill = self._band.keep
        self._ticks = 0
        self._bar = unit.step  # The step that the last prefetches had to clear when the backhaul was short.

    @property
    def unit(self) -> float:
        return self._unit.share

    @property
    def horizon(self) -> float:
        return tuning.AHEAD / self.unit

    def plan(self, cell: CellState, feedback: Feedback) -> tuple[Floats, Floats]:
        space = cell.capacity
        most_hits: Floats | float = math.inf
        self._budget.earn(cell, feedback)
        if feedback.reported and feedback.missed is not None:
            self._measured_overlap.learn(feedback, feedback.missed)
        # The price weighs the barrier on the backhaul, which enters the law as its ratio to the radio rate.
        self._correct_band(cell.rate / min(max(cell.price, tuning.LEAST_PRICE), 1.0))
        if self._window:
            # Announced contents take the window's room before they take that of other contents.
            space = min(space * (1 - self._window.share) + float(cell.size[cell.announced].sum()), space)
            most_hits = self._window.misses_until_kept(cell, feedback)
        discard, prefetch = self._fill_disk(cell, space, most_hits)
        asked_for = np.zeros(len(prefetch))
        asked_for[cell.announced], prefetch[cell.announced] = prefetch[cell.announced], 0.0
        planned = prefetch
        affordable = self._budget.affordable(cell.price)
        if affordable < math.inf and (cost := float(planned @ cell.size)) > affordable:
            # Scale every prefetch down alike. The likeliest ones alone can lose where the whole plan would
            # win.
            part = affordable / cost
            discard = part * discard + (1 - part) * self._fill_disk(cell, space, most_hits=0.0)[0]
            discard, prefetch = enforce(cell, discard, part * planned + asked_for, cell.forecast.x)
            asked_for[cell.announced], prefetch[cell.announced] = prefetch[cell.announced], 0.0
        self._budget.spend(cell, feedback, prefetch, planned)  # An operator's wish is not on the budget.
        if feedback.reported and self._window:
            self._window.learn(cell, feedback, discard, self.unit)
        return discard, prefetch + asked_for

    def _correct_band(self, rate: float) -> None:
        """Keep both edges of the hold band up to date with the radio rate and the measured overlap."""
        band = self._band
        measured_overlap = self._measured_overlap
        fill = self._band.fill(rate)
        due = self._ticks % tuning.REFIT_EVERY**2 == 0  # It moves slowly, and costs as much as several ticks.
        self._ticks += 1
        if due:
            self._keep = measured_overlap.correct(band.keep, band.steady_column)
        if due or fill is not self._uncorrected_fill:
            self._fill = measured_overlap.correct(fill, band.steady_column)
            self._uncorrected_fill = fill

    def _fill_disk(self, cell: CellState, space: float, most_hits: Floats | float) -> tuple[Floats, Floats]:
        """Return the discards and prefetches that fill `space` bytes.

        A prefetched byte is credited with at most `most_hits` hits.
        """
        band = self._band
        forecast = cell.forecast
        held = cell.held
        size = cell.size
        price = cell.price
        x = np.maximum(forecast.x, LEAST_SHARE)
        # A burst or lull beyond the tables' range moves the content to another class.
        mean = np.minimum(np.maximum(forecast.mean, x / band.highest_ratio), x / band.lowest_ratio)
        columns = band.columns(x / mean)
        index = band.index(mean, columns)

        whole = (size <= cell.whole_up_to).nonzero()[0] if cell.whole_up_to else None

        def holdable(level: Floats) -> Floats:
            """Round the levels of undivided contents to 0 or 1, in place.

            Each byte of an undivided content is as useful as the first byte of a divided one.
            """
            if whole is not None:
                level[whole] = level[whole] >= FIRST_PART
            return level

        def kept(step: int) -> Floats:
            by_law = self._keep.take(index - step * band.width, mode="clip")
            return np.asarray(np.minimum(held, holdable(by_law)))

        # In most cells that keep their misses, no prefetch can pay.
        if not np.count_nonzero(most_hits > price) and not len(cell.announced):
            self._unit.step, target = fit_step(kept, self._unit.step, space, size)
            return enforce(cell, held - target, np.zeros(len(x)), x)
        evidence = np.maximum(
            forecast.evidence - tuning.CAUTION * np.sqrt(forecast.evidence),
            tuning.LEAST_PRICE * forecast.evidence,
        )
        hits = np.minimum(tuning.STAY * evidence, most_hits)
        # The toll is the price spread over the byte's expected hits. If those cannot repay the price, no
        # popularity is enough.
        toll = np.divide(price * mean, hits, out=np.full(len(x), UNAFFORDABLE), where=hits > price)
        toll[cell.announced] = 0.0
        toll[cell.unavailable] = UNAFFORDABLE

        def fetched(step: int) -> Floats:
            by_law = self._fill.take(index - step * band.width, mode="clip")
            by_price = self._keep.take(band.index(mean / (unit_at(step) + toll), columns), mode="clip")
            return np.asarray(np.maximum(holdable(np.minimum(by_law, by_price)) - held, 0))

        step, target = fit_step(lambda step: kept(step) + fetched(step), self._unit.step, space, size)
        if np.maximum(target - held, 0) @ size > cell.budget:
            # The backhaul is short. Raise the bar for prefetches alone, so that the best go first, and then
            # discard only enough to make room for those.
            self._bar, prefetch = fit_step(fetched, max(step, self._bar), cell.budget, size)
            step, target = fit_step(lambda step: kept(step) + prefetch, step, space, size)
        self._unit.step = step
        change = target - held
        return enforce(cell, np.maximum(-change, 0), np.maximum(change, 0), x)

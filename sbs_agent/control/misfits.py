"""Finds the ways in which tables do not suit a cell, for the agent to report as warnings.

The worst is that the cell caches nothing, or nearly nothing, and then the warning names the cause.
"""

import re

import numpy as np
from msgspec.structs import replace

from sbs_agent.control.paper.algorithm1 import games_of
from sbs_agent.control.paper.resting import resting_levels
from sbs_agent.control.plan import CellState
from sbs_agent.tables import Tables

NEARLY_NOTHING = 0.05  # Of the disk, or of the contents in demand if those are smaller.
LEAST_REQUESTS = 50.0  # Repeated ones. With fewer, an empty disk may be the right answer.
PATIENCE = 50  # Decisions for which a disk may stay nearly empty while it is expected to fill.
# Fading or load cannot explain so large a factor. It more likely means another unit or another radio.
RATE_MISMATCH = 10.0
_REFIT = "`sbs-precompute fit LOG --objective paper`"
_PREFIX = "these tables cache nothing, or nearly nothing: "


def misfits(tables: Tables, keeps_misses: bool, period: float, dt: float, rate: float | None) -> list[str]:
    """Return a sentence for each reason to doubt that these tables suit the cell.

    `dt` is the length of the last interval, or 0 before the first. `rate` is the last radio rate reported.
    """
    header = tables.header
    found = []
    if header.objective == "paper" and keeps_misses:
        found.append(
            "`paper` tables leave no room for the misses that this cell keeps: let it only prefetch, or "
            'solve with `objective = "offload"`'
        )
    if header.objective == "paper" and dt > period:
        found.append(
            f"an interval of {dt:g} s is longer than the whole --period of `paper` tables, {period:g} s"
        )
    if rate and not 1 / RATE_MISMATCH < rate / header.rate < RATE_MISMATCH:
        found.append(
            f"the tables are for a rate of {header.rate:.3g} nat/s/Hz, and the cell reports {rate:.3g}"
        )
    return found


def gist(warning: str) -> str:
    """Return a warning's words without its figures, so that repeats of it can be recognised.

    The figures differ from cell to cell and from tick to tick.
    """
    return " ".join(re.findall(r"[a-z]{2,}", warning))


class StarvationCheck:
    """Keeps the cell's state at its last plan, and counts the plans in a row that found it nearly empty."""

    def __init__(self) -> None:
        self._last: tuple[str, CellState] | None = None  # The digest of the tables, and the state.
        self._empty_plans = 0

    def note(self, tables: Tables, cell: CellState) -> None:
        held = float(cell.held @ cell.size)
        is_empty = held < NEARLY_NOTHING * cell.capacity and held < NEARLY_NOTHING * _could_hold(cell)
        earlier = self._empty_plans if self._last and self._last[0] == tables.digest else 0
        self._empty_plans = earlier + 1 if is_empty else 0
        self._last = tables.digest, cell

    def warnings(self, tables: Tables) -> list[str]:
        """One sentence with the cause and the cure, or none if these tables make the cell cache enough."""
        if not self._last:
            return []
        digest, cell = self._last
        header = tables.header
        cause = None
        if tables.digest == digest:
            cause = _what_stops_the_law(tables, cell)
            if not cause and self._empty_plans >= PATIENCE:
                cause = _what_slows_filling(tables, cell)
        elif len(header.games) > header.listed:  # Tables that have not run yet are judged by their classes.
            cause = _what_stops_the_law(tables, replace(cell, listed=cell.listed[:0]))
        return [_PREFIX + cause] if cause else []


def _could_hold(cell: CellState) -> float:
    """The bytes that are worth caching and fit, or 0 while too little has been heard to tell."""
    evidence = cell.forecast.evidence
    repeated = evidence > 1
    if evidence[repeated].sum() < LEAST_REQUESTS:
        return 0.0
    return min(cell.capacity, float(cell.size[repeated].sum()))


def _what_stops_the_law(tables: Tables, cell: CellState) -> str | None:
    """The law may come to rest at nearly nothing. Relax one thing at a time until it does not."""
    header = tables.header
    if header.objective != "paper":
        return None
    unit = None if isinstance(header.unit, str) else header.unit
    games = games_of(tables, cell, unit)
    enough = NEARLY_NOTHING * _could_hold(cell)
    highest = np.ones(len(games))
    x = highest if header.unit == "auto" else cell.in_unit(cell.forecast.x, unit)

    if resting_levels(tables).at(games, x * (cell.rate / header.rate)) @ cell.size >= enough:
        return None
    if resting_levels(tables).at(games, x) @ cell.size >= enough:
        return _low_rate(tables, cell)
    if resting_levels(tables).at(games, highest) @ cell.size >= enough:
        top = f"the most popular content has x = {x.max():.2g}, which is too low for a prefetch to pay"
        if unit:
            return f'with their `unit` of {unit:g}, {top}. Lower it, or set `unit = "auto"`'
        return (
            f'they have no unit of popularity, so {top}. Set `unit = "auto"`, or make a config with {_REFIT}'
        )
    if len(header.games) == header.listed and len(games) > header.listed:
        return f"they list few of the contents in demand. Raise `classes`, or list those with {_REFIT}"
    return "their games prefetch next to nothing at any popularity. Raise `terminal_weight` or `storage`"


def _what_slows_filling(tables: Tables, cell: CellState) -> str:
    if cell.budget * PATIENCE < _could_hold(cell):
        return (
            f"the backhaul allows only {cell.budget:.3g} bytes of prefetching an interval. Raise `backhaul`"
        )
    if cell.rate < tables.header.rate / 2:
        return _low_rate(tables, cell)
    if tables.header.objective == "offload":
        return (
            f"prefetching does not pay on this demand at a price of {cell.price:g}. Let the cell keep its "
            "misses (--keeps-misses), or lower --prefetch-price"
        )
    if cell.period > PATIENCE * cell.dt:
        return f"their period of {cell.period:g} s is so long that it has barely begun. Shorten --period"
    return "it does not keep what it is told to prefetch. Check that ticks report all that is `held`"


def _low_rate(tables: Tables, cell: CellState) -> str:
    return (
        f"the cell reports a rate of {cell.rate:.3g} nat/s/Hz, and they are for {tables.header.rate:.3g}. "
        "Solve again with the cell's `rate`"
    )

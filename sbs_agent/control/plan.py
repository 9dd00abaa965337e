"""What a planner sees and returns, and the bounds that every plan is held to."""

from dataclasses import dataclass

import numpy as np

from sbs_agent.arrays import Floats
from sbs_agent.control.tracker import Forecast

DUST = 1e-9  # A smaller fraction is not worth a line in a decision.


@dataclass(frozen=True)
class Situation:
    """The active contents side by side, and the cell's limits. `budget` is bytes for this interval."""

    forecast: Forecast
    held: Floats
    size: Floats
    capacity: float
    budget: float
    rate: float
    whole_up_to: float


@dataclass(frozen=True)
class Outcome:
    """The interval that has just ended, for the same contents. `missed` is None unless always given."""

    began_with: Floats
    heard: Floats
    missed: Floats | None
    reported: bool  # Whether the cell has since said what it holds.
    window: Floats  # What an overwriting cell held at first beyond `began_with`.
    ghosts: Floats  # What it overwrote shortly before.


def enforce(situation: Situation, discard: Floats, prefetch: Floats, value: Floats) -> tuple[Floats, Floats]:
    """Fit amounts to [0, 1], the disk and the backhaul. Bytes of least `value` give way first."""
    held, size = situation.held, situation.size
    discard = np.minimum(discard * (discard > DUST), held)
    free = situation.capacity - float((held - discard) @ size)
    if free < -DUST * situation.capacity:
        discard = held - _best_first(held - discard, size, value, situation.capacity)
    prefetch = np.minimum(prefetch, 1 - held + discard)
    allowed = max(min(free, situation.budget), 0.0)
    if prefetch @ size > allowed:
        prefetch = _best_first(prefetch, size, value, allowed)
    return discard, prefetch * (prefetch > DUST)


def _best_first(fractions: Floats, size: Floats, value: Floats, allowed: float) -> Floats:
    order = np.argsort(-value, kind="stable")
    wanted = (fractions * size)[order]
    before = np.append(0.0, np.cumsum(wanted)[:-1])
    granted = np.ones_like(fractions)
    granted[order] = np.divide(
        np.clip(allowed - before, 0, wanted), wanted, out=granted.copy(), where=wanted > 0
    )
    return fractions * granted

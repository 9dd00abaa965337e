"""Algorithm 1 on `offload` tables: find the unit of popularity at which the disk is just full.

The unit is the share of requests at which a byte just pays for its storage. It is searched as a whole
`step` on the grid of `Levels`: unit = 2 ** (step / STEPS).
"""

from collections.abc import Callable

import numpy as np

from sbs_agent.arrays import Floats
from sbs_agent.control.levels import STEPS, Levels
from sbs_agent.control.plan import Situation, enforce

LEAST_SHARE = 2.0**-40
LOWEST_STEP, FIRST_STEP, HIGHEST_STEP = -80 * STEPS, -10 * STEPS, 30 * STEPS
# The game's time is 1 / unit requests. The mean looks a content's life ahead, and x one unit of time.
MEAN_AHEAD, X_AHEAD = 4.0, 1.0
# A byte is credited with STAY times the requests behind its forecast, less CAUTION standard deviations.
STAY, CAUTION = 3.0, 0.4


def unit_at(step: int) -> float:
    return float(2 ** (step / STEPS))


def horizons_at(step: int) -> tuple[float, float]:
    """How many requests ahead the tracker's mean and x must look, for the tables' scale of time."""
    return MEAN_AHEAD / unit_at(step), X_AHEAD / unit_at(step)


def plan_offload(
    levels: Levels, situation: Situation, step: int, price: float, room: float, most_hits: float
) -> tuple[Floats, Floats, int]:
    """The fractions to discard and prefetch that leave `room` bytes free, and the unit's new step.

    A prefetched byte is credited with at most `most_hits`.
    """
    forecast, held, size = situation.forecast, situation.held, situation.size
    x = np.maximum(forecast.x, LEAST_SHARE)
    # A burst or lull beyond the tables' range moves the content to another class.
    mean = np.minimum(np.maximum(forecast.mean, x / levels.highest_ratio), x / levels.lowest_ratio)
    rows, columns = levels.rows(x / mean), levels.columns(mean)

    def kept(step: int) -> Floats:
        return np.minimum(held, levels.look_up(levels.keep, rows, columns - step))

    hits = np.minimum(STAY * (forecast.evidence - CAUTION * np.sqrt(forecast.evidence)), most_hits)
    paying = (hits > price).nonzero()[0]
    fill = levels.fill(situation.rate)
    paying_rows, paying_columns = rows[paying], columns[paying]
    paying_mean, paying_held = mean[paying], held[paying]
    toll = price * paying_mean / hits[paying]  # The price, spread over the byte's stay.

    def fetched(step: int) -> Floats:
        amounts = np.zeros(len(held))
        if len(paying):
            by_law = levels.look_up(fill, paying_rows, paying_columns - step)
            after_toll = levels.columns(paying_mean / (unit_at(step) + toll))
            by_price = levels.look_up(levels.keep, paying_rows, after_toll)
            amounts[paying] = np.maximum(np.minimum(by_law, by_price) - paying_held, 0)
        return amounts

    space = situation.capacity - room
    step, target = _fit(lambda step: kept(step) + fetched(step), step, space, size)
    if np.maximum(target - held, 0) @ size > situation.budget:
        # Best value first: raise the bar for prefetches alone, then make way for just those.
        _, prefetch = _fit(fetched, step, situation.budget, size)
        step, target = _fit(lambda step: kept(step) + prefetch, step, space, size)
    change = target - held
    return *enforce(situation, np.maximum(-change, 0), np.maximum(change, 0), x), step


def _fit(fractions_at: Callable[[int], Floats], start: int, limit: float, size: Floats) -> tuple[int, Floats]:
    """The least step whose fractions fit in `limit` bytes, and fractions that use the limit exactly.

    Fractions fall as the step rises. The search gallops from `start`, which is mostly near the answer.
    """
    low, high = LOWEST_STEP - 1, HIGHEST_STEP + 1
    over = under = None
    step, stride = start, 1
    while high - low > 1:
        fractions = fractions_at(step)
        used = float(fractions @ size)
        if used > limit:
            low, over = step, (fractions, used)
        else:
            high, under = step, (fractions, used)
        if over and under:
            step = (low + high) // 2
        else:
            step = min(low + stride, high - 1) if over else max(high - stride, low + 1)
            stride *= 2
    if over and under:
        return high, under[0] + (over[0] - under[0]) * ((limit - under[1]) / (over[1] - under[1]))
    return min(high, HIGHEST_STEP), fractions

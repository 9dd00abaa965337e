"""The search for the unit of popularity at which the disk is just full.

Tables measure popularity in a unit of their own, and the tracker gives shares of requests. The larger the
unit, the less popular every content looks and the less a cell holds. The unit is searched as a whole
`step` on a logarithmic grid: unit = 2 ** (step / STEPS).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from sbs_agent.arrays import Floats

STEPS = 16  # The number of steps for each doubling of the unit.
# The unit runs from far below any share of requests to far above 1, and starts at a thousandth.
LOWEST_STEP, FIRST_STEP, HIGHEST_STEP = -80 * STEPS, -10 * STEPS, 30 * STEPS


@dataclass
class Unit:
    """The step that the last search found. The next search starts there."""

    step: int = FIRST_STEP

    @property
    def share(self) -> float:
        return unit_at(self.step)


def unit_at(step: int) -> float:
    return math.exp2(step / STEPS)


def fit_step(
    fractions_at: Callable[[int], Floats], start: int, limit: float, size: Floats
) -> tuple[int, Floats]:
    """Find the lowest step whose fractions fit in `limit` bytes, and return it with the fractions to hold.

    The fractions are interpolated toward the step below, so that they use the limit exactly. If every step
    fits, or none does, those at the end of the range are returned as they are.

    `fractions_at` must not rise with the step. The search takes doubling strides from `start`, which is
    usually near the answer, and then bisects.
    """
    low, high = LOWEST_STEP - 1, HIGHEST_STEP + 1
    over = under = None
    step = start
    stride = 1
    while high - low > 1:
        fractions = fractions_at(step)
        used = float(fractions @ size)
        if used > limit:
            low = step
            over = (fractions, used)
        else:
            high = step
            under = (fractions, used)
        if over and under:
            step = (low + high) // 2
        else:
            step = min(low + stride, high - 1) if over else max(high - stride, low + 1)
            stride *= 2
    if over and under:
        return high, under[0] + (over[0] - under[0]) * ((limit - under[1]) / (over[1] - under[1]))
    return min(high, HIGHEST_STEP), fractions

"""Proposition 1 of Kim et al., shared by the solver and the agent.

    p* = [B - weight (1 + I) / (R x v_Q)]+ / L      where v_Q > 0, else 0

`weight` is 1 in the paper and w B under the `offload` objective.
"""

import numpy as np

from sbs_agent.arrays import Floats

_FLOOR = 1e-150  # Stands in for zero under a division; the quotient still fits a float.


def barrier_price(
    overlap: Floats | float, rate: Floats | float, x: Floats | float, weight: float = 1.0
) -> Floats:
    """The factor on the backhaul barrier in the running cost: weight (1 + I) / (R x)."""
    return np.asarray(weight * (1 + overlap) / np.maximum(rate * x, _FLOOR**0.5))


def download_rate(backhaul: Floats | float, price: Floats, v_q: Floats) -> Floats:
    """L p*: the rate at which the barrier's marginal cost, price / (B - L p), equals v_Q."""
    return np.asarray(np.maximum(backhaul - price / np.maximum(v_q, _FLOOR), 0.0))

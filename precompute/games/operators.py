"""The upwind finite-difference operators that the paper's game and the offload game share.

Each turns the state's dynamics into the jump rates of a Markov chain on the grid. The HJB equation uses
the chain's generator and the Fokker-Planck equation its transpose, so the scheme is monotone, of first
order, and conserves mass.
"""

import numpy as np

from sbs_agent.arrays import Floats

BARRIER_MARGIN = 1 - 1e-12  # Rounding must not put L p on the barrier itself.


def popularity_generator(x: Floats, mean: float, reversion: float, volatility: float) -> Floats:
    """The generator of dx = r (mu - x) dt + eta dW on the nodes `x`, reflected at both ends."""
    gaps = np.diff(x)
    widths = np.concatenate([gaps[:1], (gaps[:-1] + gaps[1:]) / 2, gaps[-1:]])
    drift = reversion * (mean - x)
    diffusion = volatility**2 / (2 * widths)
    up = (np.maximum(drift, 0) + diffusion)[:-1] / gaps
    down = (np.maximum(-drift, 0) + diffusion)[1:] / gaps
    jumps = np.diag(up, 1) + np.diag(down, -1)
    return np.asarray(jumps - np.diag(jumps.sum(axis=1)))


def storage_jumps(drift: Floats, spacing: Floats | float) -> tuple[Floats, Floats]:
    """Return the rates of jumping down and up the last axis, Q. No mass leaves at either end."""
    scaled = drift / spacing
    up = np.maximum(scaled, 0.0)
    down = up - scaled
    down[..., 0] = up[..., -1] = 0.0
    return down, up


def point_mass(nodes: Floats, point: float) -> Floats:
    """Return a distribution with mean `point`, whose mass is on the two nearest nodes."""
    position = np.interp(point, nodes, np.arange(len(nodes)))
    return np.asarray(np.maximum(1 - np.abs(np.arange(len(nodes)) - position), 0.0))

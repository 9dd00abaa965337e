"""The stationary game behind `offload` tables, which are the ones meant for deployment.

One game covers one class of contents with the same mean popularity.

Costs are per byte (L = C = 1). This cell holds y = 1 - Q of a content, and the others in range hold S:

    running cost    -w B log(1 - p / B) (1 + I) / (R x)  +  y  +  x E[(1 - y - S)+]
    HJB             rho v = min over (p, discard) of  running cost + A v
    Fokker-Planck   (rho - A') m = rho m0,    contents being born with y = 0

The mean field is a vector: the cumulative distribution of y, followed by the overlap I. It is cumulative so
that similar distributions are nearby vectors.
Arrays run over (x, Q), after a batch axis of length 1.
"""

import numpy as np
from scipy.linalg import lapack

from precompute.config import OffloadConfig
from precompute.games.equilibrium import BestResponse, Equilibrium, Outcome
from precompute.games.operators import BARRIER_MARGIN, point_mass, popularity_generator, storage_jumps
from sbs_agent.arrays import Floats
from sbs_agent.control.law import barrier_price, download_rate

_TIE_LOSS = 0.4  # The share of the tolerance that slow discarding may lose.
_WIDEST_TIE = 0.03


class OffloadGame:
    """The offload game for contents whose mean popularity is `mean`.

    A policy is a net download rate: p where the cell prefetches, and minus the discard rate where it
    discards.
    """

    def __init__(self, config: OffloadConfig, mean: float) -> None:
        self.config = config
        self.t = np.zeros(1)
        self.x = np.geomspace(*config.x_range, config.grid.x)
        self.q = np.linspace(0, 1, config.grid.q)
        self._popularity = mean * self.x[:, None]
        self._generator = popularity_generator(self.x, 1.0, config.reversion, config.volatility)
        # A user in range of k cells is seen by all k, so from a cell's view that user counts k times.
        others = np.array(config.shares_in_range) * np.arange(1, len(config.shares_in_range) + 1)
        self._others = others / others.sum()
        self._births = np.outer(self._settled_popularity(), self.q == 1)
        self._popularity_bands = self._bands_without_control()
        self._tie_width = config.tolerance

    def empty_field(self) -> Floats:
        return np.append(np.ones(len(self.q)), 0.0)[None]

    def cost_scale(self, cost: Floats) -> Floats:
        return cost

    def respond(self, field: Floats, guess: BestResponse | None) -> BestResponse:
        """Solve the HJB equation by policy iteration."""
        price, holding = self._costs(field[0])
        value = guess.value[0] if guess else np.zeros_like(holding)
        # Each round carries the edge of the hold band at least one node further.
        for _ in range(4 * len(self.q) + 50):
            download = self._improve(value, price)
            previous = value
            value = self._solve(download, holding + price * self._barrier(download))
            if np.abs(value - previous).max() <= 1e-7 * np.abs(value).max():
                break
        cost = self.config.death_rate * (self._births * value).sum()
        return BestResponse(self._soften_ties(download, value)[None], value[None], np.array([cost]))

    def play(self, response: BestResponse) -> Outcome:
        """Solve the stationary Fokker-Planck equation."""
        config = self.config
        download = response.download[0]
        density = np.maximum(self._solve(download, config.death_rate * self._births, transpose=True), 0.0)
        neighbours = self._others @ np.arange(len(self._others))
        overlap = neighbours * (density * np.maximum(download, 0)).sum() / config.equally_popular
        field = np.append(density.sum(axis=0)[::-1].cumsum(), overlap)
        price, holding = self._costs(field)
        cost = (density * (holding + price * self._barrier(download))).sum()
        self._adapt_ties(response, density, cost)
        return Outcome(field[None], density[None], np.array([cost]))

    def tabulate(self, equilibrium: Equilibrium, times: int = 1) -> tuple[Floats, ...]:
        """Return the single time, p* and v_Q over (class, t, x, Q), and the overlap over (class, t)."""
        v_q = np.gradient(equilibrium.response.value, self.q, axis=2)
        p_star = download_rate(self.config.backhaul, self._costs(equilibrium.field[0])[0], v_q)
        p_star[..., 0] = 0.0
        return self.t, p_star[None], v_q[None], equilibrium.field[:, -1:]

    def _costs(self, field: Floats) -> tuple[Floats, Floats]:
        """Return the barrier's price over x, and the cost of storage and misses over (x, Q)."""
        held = np.diff(field[:-1], prepend=0.0)
        overlap = field[-1]
        # Horner's rule gives the distribution of S. Mass beyond S = 1 causes no miss, so it is cut off.
        nearby = np.zeros(len(held))
        for share in self._others[::-1]:
            nearby = np.convolve(nearby, held)[: len(held)]
            nearby[0] += share
        missed = self.q[1] * np.append(0.0, np.cumsum(np.cumsum(nearby))[:-1])  # E[(Q - S)+]
        weight = self.config.barrier_weight * self.config.backhaul
        return barrier_price(overlap, 1.0, self._popularity, weight), 1 - self.q + self._popularity * missed

    def _barrier(self, download: Floats) -> Floats:
        return np.asarray(-np.log1p(-np.maximum(download, 0) / self.config.backhaul))

    def _improve(self, value: Floats, price: Floats) -> Floats:
        """Return the best net download rate at each node, given this value function."""
        backhaul = self.config.backhaul
        discard_rate = self.config.discard_rate
        slope = np.diff(value, axis=1) / self.q[1]
        download, gain = np.zeros((2, *value.shape))
        download[:, 1:] = np.minimum(download_rate(backhaul, price, slope), backhaul * BARRIER_MARGIN)
        gain[:, 1:] = download[:, 1:] * slope - price * self._barrier(download[:, 1:])
        download[:, :-1][-discard_rate * slope > np.maximum(gain[:, :-1], 0)] = -discard_rate
        return np.asarray(download)

    def _soften_ties(self, download: Floats, value: Floats) -> Floats:
        """Discard slowly where discarding saves almost nothing. This loses a small part of the tolerance.

        All-or-nothing discarding makes the best response jump, and on a grid the equilibrium may lie inside
        the jump. The value function is left as it is, so exploitability still counts the loss.
        """
        pace = np.minimum(_discard_saving(value) / self._tie_width, 1.0)
        return np.asarray(np.where(download < 0, pace * download, download))

    def _adapt_ties(self, response: BestResponse, density: Floats, cost: float) -> None:
        """Wider ties converge more easily, so keep them as wide as the tolerance allows."""
        download = response.download[0]
        forgone = np.where(download < 0, self.config.discard_rate + download, 0.0) / self.q[1]
        loss = (density * forgone * _discard_saving(response.value[0])).sum()
        headroom = _TIE_LOSS * self.config.tolerance * cost / (loss + 1e-300)
        self._tie_width = min(self._tie_width * np.clip(headroom**0.25, 0.7, 1.2), _WIDEST_TIE)

    def _solve(self, download: Floats, source: Floats, *, transpose: bool = False) -> Floats:
        """Solve (rho - A) u = source, or its transpose. With x running fastest the band is narrow."""
        width, levels = download.shape
        down, up = (jumps.T.ravel() for jumps in storage_jumps(-download, self.q[1]))
        bands = self._popularity_bands.copy(order="F")
        bands[width] = -down
        bands[3 * width] = -up
        bands[2 * width] += down + up
        factors, pivots, _ = lapack.dgbtrf(bands, width, width, overwrite_ab=True)
        solution, _ = lapack.dgbtrs(factors, width, width, source.T.ravel(), pivots, trans=int(not transpose))
        return np.asarray(solution, float).reshape(levels, width).T

    def _bands_without_control(self) -> Floats:
        """Return (rho - A)' in LAPACK's band storage, without the jumps in Q.

        The diagonal dominates each column, so factorising the matrix swaps no rows.
        """
        width = len(self.x)
        bands = np.zeros((3 * width + 1, width))
        bands[2 * width - 1, 1:] = -np.diag(self._generator, -1)
        bands[2 * width] = self.config.death_rate - np.diag(self._generator)
        bands[2 * width + 1, :-1] = -np.diag(self._generator, 1)
        return np.asfortranarray(np.tile(bands, len(self.q)))

    def _settled_popularity(self) -> Floats:
        """Return the stationary distribution of x. If x never moves, all the mass sits at the mean."""
        resolvent = np.eye(len(self.x)) - 1e6 * self._generator.T
        law = np.maximum(np.linalg.solve(resolvent, point_mass(self.x, 1.0)), 0.0)
        return np.asarray(law / law.sum())


def _discard_saving(value: Floats) -> Floats:
    return np.maximum(-np.diff(value, axis=1, append=value[:, -1:]), 0.0)

"""The paper's finite-horizon game, which is solved for a batch of contents to make `paper` tables.

    dx = r (mu - x) dt + eta dW          dQ = (e - L p) dt
    running cost    -log(B - L p) (1 + I) / (R x) + gamma (C - Q) / C
    terminal cost   terminal_weight (Q / C) ** terminal_power
    mean field      I(t) = n E[p] / (C N_r)

Each time step first moves Q by an explicit upwind jump. It then moves x by the exact exponential of its
generator, so only Q limits the length of a step. Arrays run over (t, content, x, Q).
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import expm

from precompute.config import Content, PaperConfig
from precompute.games.equilibrium import BestResponse, Equilibrium, Outcome
from precompute.games.operators import BARRIER_MARGIN, point_mass, popularity_generator, storage_jumps
from sbs_agent.arrays import Floats
from sbs_agent.control.law import barrier_price, download_rate
from sbs_agent.errors import InputError

SAVED_TIMES = 17
DEFAULT_STEPS = 80
MAX_NODES = 60_000_000


def time_steps(config: PaperConfig) -> int:
    """Return the number of time steps: `grid.t` if it is set, or else enough to be stable.

    The scheme is stable if Q moves by at most one node in a step. Raises `InputError` if `grid.t` is too
    small for that, or if the grid is too large.
    """
    e = config.discard_rate
    scales = map(config.size_and_storage, config.games())
    speed = max(max(e, min(config.backhaul, size) - e) / storage for size, storage in scales)
    needed = math.ceil(config.horizon * speed * (config.grid.q - 1) - 1e-9)
    steps = config.grid.t or max(DEFAULT_STEPS, needed)
    if max(steps, needed) * config.grid.x * config.grid.q > MAX_NODES:
        raise InputError(
            f"{max(steps, needed):,} time steps on this `grid` are past the limit of {MAX_NODES:,} points: "
            "use a coarser `grid`, a shorter `horizon` or more `storage`"
        )
    if steps < needed:
        raise InputError(
            f"`grid.t` = {steps} is unstable with `grid.q` = {config.grid.q}: use {needed} or more"
        )
    return steps


class PaperGame:
    """The paper's game for each of `contents`, with the horizon divided into `steps` time steps."""

    def __init__(self, config: PaperConfig, contents: Sequence[Content], steps: int) -> None:
        self.config = config
        self.t = np.linspace(0, config.horizon, steps + 1)
        spaced = np.geomspace if config.grid.x_spacing == "geometric" else np.linspace
        self.x: Floats = spaced(*config.x_range, config.grid.x)
        self.q = np.linspace(0, 1, config.grid.q)
        self._dt = config.horizon / steps
        self._size, self._storage = np.array(list(map(config.size_and_storage, contents))).T[..., None, None]
        self._spacing = self._storage * self.q[1]
        self._ceiling = np.minimum(self._size, config.backhaul * BARRIER_MARGIN)
        self._storage_cost = config.storage_weight * (1 - self.q)
        self._terminal_cost = config.terminal_weight * self.q**config.terminal_power
        generators = [
            popularity_generator(self.x, content.mean_popularity, *config.dynamics(content))
            for content in contents
        ]
        self._popularity_step = np.maximum(expm(self._dt * np.array(generators)), 0.0)
        self._popularity_step /= self._popularity_step.sum(axis=2, keepdims=True)
        initial_q = self._initial_q()
        self._initial = np.array([np.outer(point_mass(self.x, c.start), initial_q) for c in contents])

    def empty_field(self) -> Floats:
        return np.zeros((len(self._initial), len(self.t) - 1))

    def cost_scale(self, cost: Floats) -> Floats:
        return np.maximum(np.abs(cost), 1.0)  # The cost can pass through zero.

    def respond(self, field: Floats, guess: BestResponse | None) -> BestResponse:
        """Solve the HJB equation backward in time."""
        steps = len(self.t) - 1
        value = np.empty((steps + 1, *self._initial.shape))
        download = np.empty((steps, *self._initial.shape))
        prices = self._prices(field)
        value[steps] = self._terminal_cost
        for n in reversed(range(steps)):
            ahead = self._popularity_step @ value[n + 1]
            hamiltonian, download[n] = self._minimise(ahead, prices[n])
            hamiltonian += self._storage_cost
            hamiltonian *= self._dt
            np.add(ahead, hamiltonian, out=value[n])
        return BestResponse(download, value, (self._initial * value[0]).sum(axis=(1, 2)))

    def play(self, response: BestResponse) -> Outcome:
        """Solve the Fokker-Planck equation forward in time."""
        config = self.config
        download = response.download
        density = np.empty_like(response.value)
        density[0] = self._initial
        downloaded, barrier = np.empty((2, *download.shape[:3]))
        forward = np.ascontiguousarray(self._popularity_step.swapaxes(1, 2))
        for n, mass in enumerate(density[:-1]):
            downloaded[n] = np.vecdot(mass, download[n])
            barrier[n] = -np.vecdot(mass, np.log(config.backhaul - download[n]))
            down, up = storage_jumps(config.discard_rate - download[n], self._spacing / self._dt)
            down *= mass
            up *= mass
            moved = mass - down - up
            # Nothing jumps off the end of a row, so the rows can be shifted as one flat array.
            moved.ravel()[:-1] += down.ravel()[1:]
            moved.ravel()[1:] += up.ravel()[:-1]
            np.matmul(forward, moved, out=density[n + 1])
        crowding = config.others_in_range / (config.equally_popular * self._size * self._storage)
        field = crowding[:, 0] * downloaded.sum(axis=2).T
        running = (self._prices(field)[..., 0] * barrier).sum(axis=(0, 2))
        running += np.vecdot(density[:-1].sum(axis=0), self._storage_cost).sum(axis=1)
        terminal = np.vecdot(density[-1], self._terminal_cost).sum(axis=1)
        return Outcome(field, density, self._dt * running + terminal)

    def tabulate(self, equilibrium: Equilibrium, times: int = SAVED_TIMES) -> tuple[Floats, ...]:
        """Return the times kept, p* and v_Q over (content, t, x, Q), and the overlap over (content, t)."""
        steps = len(self.t) - 1
        kept = np.unique(np.linspace(0, steps, times).round().astype(int))
        overlap = equilibrium.field[:, np.minimum(kept, steps - 1)]
        v_q = np.gradient(equilibrium.response.value[kept], axis=3, edge_order=2) / self._spacing
        download = np.minimum(download_rate(self.config.backhaul, self._prices(overlap), v_q), self._ceiling)
        download[..., 0] = np.minimum(download[..., 0], self.config.discard_rate)
        return self.t[kept], (download / self._size).swapaxes(0, 1), v_q.swapaxes(0, 1), overlap

    def _prices(self, overlap: Floats) -> Floats:
        return barrier_price(overlap.T[:, :, None, None], self.config.nominal_rate, self.x[:, None])

    def _minimise(self, value: Floats, price: Floats) -> tuple[Floats, Floats]:
        """Return each node's least Hamiltonian, and the download rate that achieves it.

        At each node Q can move up, move down or stand still. The paper's Proposition 1 is applied once to the
        slope between each node and the next. The sign of the resulting drift says which of the two nodes may
        use that rate. Above Q = C the slope is 0, because discarding stops there.
        """
        backhaul = self.config.backhaul
        e = self.config.discard_rate
        slope = np.empty_like(value)
        np.subtract(value.ravel()[1:], value.ravel()[:-1], out=slope.ravel()[:-1])
        slope[..., -1] = 0.0
        slope /= self._spacing
        download = np.minimum(download_rate(backhaul, price, slope), self._ceiling)
        drift = e - download
        moving = drift * slope - price * np.log(backhaul - download)
        filling = drift < 0
        # Q can stand still only where L p can reach e, and only there can the slope call for filling.
        resting = -price * np.log(backhaul - np.minimum(e, self._ceiling))
        least = np.where(filling, resting, moving)
        chosen = np.minimum(download, e)
        from_above = filling.ravel()[:-1] & (moving.ravel()[:-1] < least.ravel()[1:])
        np.copyto(least.ravel()[1:], moving.ravel()[:-1], where=from_above)
        np.copyto(chosen.ravel()[1:], download.ravel()[:-1], where=from_above)
        return least, chosen

    def _initial_q(self) -> Floats:
        mean = self.config.initial_q.mean
        sd = self.config.initial_q.sd
        if sd < 0.6 * self.q[1]:  # Sampling so narrow a Gaussian at the nodes would move its mean.
            return point_mass(self.q, mean)
        weights = np.exp(-0.5 * ((self.q - mean) / sd) ** 2)
        return np.asarray(weights / weights.sum())

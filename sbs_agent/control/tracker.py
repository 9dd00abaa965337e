"""The popularity tracker: a Chinese restaurant process over several fading memories.

Each memory k keeps counts n that fade with its own half-life, and predicts the share

    (n - nu min(n, 1)) / (N + theta)

which for whole counts is the paper's formula. The slow memories blend into the CRP mean. The fast ones
pull x away from that mean, and let it fall back: the steady Kalman filter of an Ornstein-Uhlenbeck process.
The blend is learned from how well each memory predicted the next interval.
"""

from dataclasses import dataclass

import numpy as np

from sbs_agent.arrays import Flags, Floats, Indices
from sbs_agent.control.blend import Blend
from sbs_agent.control.catalogue import Catalogue

HALF_LIVES = np.array([0.5, 2, 8, 32, 128, 512, 4096, 65536])  # Intervals.
FAST = 2
_PRIOR = np.array([0.02, 0.02, 0.06, 0.1, 0.2, 0.2, 0.2, 0.2])
_RESCALE_AT = 1e150


@dataclass(frozen=True)
class Forecast:
    """Per content: its CRP mean, its share `x` of the next requests, and the requests both rest on."""

    mean: Floats
    x: Floats
    evidence: Floats


class Tracker:
    """Counts are stored times `inflation`, so that fading them all is one multiplication."""

    def __init__(self, forgetting: bool) -> None:
        self.theta, self.nu = 1.0, 0.5
        self.catalogue = Catalogue(len(HALF_LIVES))
        self.blend = Blend(_PRIOR)
        self.totals: Floats = np.zeros(len(HALF_LIVES))
        self.inflation: Floats = np.ones(len(HALF_LIVES))
        self.heard = 0.0
        self._slow = np.arange(len(HALF_LIVES)) >= FAST
        self._fade_rates = np.where(self._slow & (not forgetting), 0.0, 1 / HALF_LIVES)
        self._last_shares: Floats = np.empty((len(HALF_LIVES), 0))

    def hear(self, places: Indices, counts: Floats) -> None:
        np.add.at(self.catalogue.heard, places, counts)
        self.heard += float(counts.sum())

    def close_interval(self, intervals: float, horizons: tuple[float, float]) -> Forecast:
        """Learn from what was heard, fade by `intervals`, count it in, and forecast the active contents."""
        catalogue, active = self.catalogue, self.catalogue.active
        heard, forecast_before = catalogue.heard, self._last_shares.shape[1]
        if self.heard and forecast_before:
            self.blend.learn(self._last_shares, heard[:forecast_before], self.heard)
        growth = np.exp2(np.minimum(intervals * self._fade_rates, 100))
        self.totals = self.totals / growth + self.heard
        self.inflation *= growth
        for memory in (self.inflation > _RESCALE_AT).nonzero()[0]:
            catalogue.counts[: len(catalogue), memory] /= self.inflation[memory]
            self.inflation[memory] = 1.0
        fresh = heard.nonzero()[0]
        slots = active[fresh]
        catalogue.counts[slots] = catalogue.counts.take(slots, axis=0) + heard[fresh, None] * self.inflation
        heard[:] = self.heard = 0.0
        self._last_shares = self._shares(active)
        return self._blend(self._last_shares, *horizons)

    def forecast(self, slots: Indices) -> Forecast:
        """The forecast now, with the requests of the open interval counted."""
        return self._blend(self._shares(slots))

    def forecast_all(self) -> Forecast:
        # In pieces, since the temporaries are several times the size of the counts.
        slots = np.arange(len(self.catalogue))
        parts = [self.forecast(piece) for piece in np.array_split(slots, len(slots) // 2**14 + 1)]
        return Forecast(*np.hstack([(part.mean, part.x, part.evidence) for part in parts]))

    def unseen(self) -> float:
        """The mass of all unrequested contents together: (theta + nu K) / (N + theta) without fading."""
        return max(1 - float(self.forecast_all().mean.sum()), 0.0)

    def narrow(self, staying: Flags) -> None:
        """Keep these of the contents just forecast active."""
        self.catalogue.narrow(staying)
        self._last_shares = self._last_shares.compress(staying, axis=1)

    def retain(self, kept: Flags) -> None:
        """Forget every other content; its mass joins the unseen."""
        self.catalogue.retain(kept)
        self._last_shares = self._last_shares[:, :0]

    def _shares(self, slots: Indices) -> Floats:
        """Each memory's prediction, over (memory, content): NumPy is slow along a short last axis."""
        catalogue = self.catalogue
        counts: Floats = np.divide(catalogue.counts.take(slots, axis=0).T, self.inflation[:, None], order="C")
        if self.heard:
            places = catalogue.places[slots]
            counts[:, places >= 0] += catalogue.heard[places[places >= 0]]
        discount = np.minimum(counts, 1.0)
        discount *= self.nu
        counts -= discount
        counts /= (self.totals + (self.heard + self.theta))[:, None]
        return counts

    def _blend(self, shares: Floats, mean_horizon: float = 0.0, x_horizon: float = 0.0) -> Forecast:
        """Forecast the average over a horizon of so many requests.

        If requests keep coming as forecast, a memory of N requests relaxes toward the forecast at rate
        1 / N. Averaging that over an exponential horizon H scales its weight by N / (N + H).
        """
        learned, lengths = self.blend.weights, self.totals + (self.heard + self.theta)
        weights = (learned + 1e-3 * _PRIOR) * lengths  # The mean stays defined when nothing slow predicts.
        for_mean, for_x = weights * self._slow / (lengths + mean_horizon), weights / (lengths + x_horizon)
        mixes = np.array([for_mean / for_mean.sum(), for_x / for_x.sum(), learned * lengths])
        return Forecast(*(mixes @ shares))

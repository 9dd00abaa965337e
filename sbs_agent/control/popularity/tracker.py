"""Forecasts each content's popularity from the requests heard, for the planners to act on.

The tracker is a Chinese restaurant process (CRP) over counts that fade on several timescales. Each timescale
has its own half-life. From a content's count n and the total N, it predicts the share of requests

    (n - nu min(n, 1)) / (N + theta)

For whole counts this is the paper's formula. The slow timescales blend into the CRP mean. Adding the fast
ones gives x, which a burst lifts and which then falls back to the mean, like the steady Kalman filter of an
Ornstein-Uhlenbeck process. The blend's weights are learned from how well each timescale predicted the next
interval. The fleet's counts, once given, get a second set of the same timescales, and are blended in too.

Last, `ages` corrects the forecast by how demand has been found to depend on a content's age.
"""

import numpy as np
from msgspec import Struct

from sbs_agent.arrays import Flags, Floats, Indices
from sbs_agent.control import tuning
from sbs_agent.control.popularity.ages import Ages
from sbs_agent.control.popularity.blend import Blend
from sbs_agent.control.popularity.catalogue import Catalogue
from sbs_agent.control.popularity.pace import ExchangeAge, Volume

OWN = len(tuning.HALF_LIVES)
FAST = 2  # The number of fast timescales, which count toward x but not toward the mean.
_PRIOR = np.array([0.02, 0.02, 0.06, 0.1, 0.2, 0.2, 0.2, 0.2])  # Until shown otherwise, demand is steady.
# A silence, or a jump of the clock, fades the counts by at most the first slow half-life. That empties the
# fast timescales, and a longer silence says nothing about the slow ones.
MOST_SILENCE = float(tuning.HALF_LIVES[FAST])
_RESCALE_AT = 1e150  # Leaves room in a float for counts of 1e30 and the largest step of fading.


class Forecast(Struct, frozen=True):
    """The forecast for each content.

    `mean` is its CRP mean, `x` its share of the next requests, and `evidence` the number of requests that
    both rest on.
    """

    mean: Floats
    x: Floats
    evidence: Floats


class Tracker:
    """Counts requests on every timescale, and forecasts popularity from the counts.

    Counts are stored multiplied by `inflation`, so fading them all only takes raising that factor.
    """

    def __init__(self, forgetting: bool) -> None:
        self.theta = 1.0
        self.nu = 0.5
        self.catalogue = Catalogue(OWN)
        self.blend = Blend(_PRIOR)
        self.totals: Floats = np.zeros(OWN)
        self.inflation: Floats = np.ones(OWN)
        self.heard = 0.0
        self.ages = Ages(self.catalogue)
        self.heeds_age = False
        self.volume = Volume()
        self.fleet_volume = Volume()
        self.freshness = ExchangeAge()
        self._forgetting = forgetting
        self._silence = 0.0
        self._last_shares: Floats = np.empty((OWN, 0))
        self._set_timescales(copies=1)

    @property
    def has_fleet(self) -> bool:
        return len(self.totals) > OWN

    def hear(self, places: Indices, counts: Floats) -> None:
        np.add.at(self.catalogue.heard, places, counts)
        self.heard += float(counts.sum())

    def hear_fleet(self, slots: Indices, counts: Floats, total: float) -> None:
        """Add the fleet's counts for its most requested contents. `total` covers all of its requests."""
        self.add_fleet_timescales()
        weight = self.fleet_volume.weigh(total) if self._forgetting else 1.0
        np.add.at(self.catalogue.counts[:, OWN:], slots, (weight * counts)[:, None] * self.inflation[OWN:])
        self.totals[OWN:] += weight * total
        self.ages.stamp(slots)
        self.freshness.renew()
        self._silence = 0.0

    def add_fleet_timescales(self) -> None:
        if not self.has_fleet:
            self.catalogue.add_timescales(OWN)
            self.totals = np.append(self.totals, np.zeros(OWN))
            self.inflation = np.append(self.inflation, np.ones(OWN))
            self._last_shares = np.empty((2 * OWN, 0))
            self._set_timescales(copies=2)
            self.blend = Blend(np.tile(_PRIOR / 2, 2))  # Past lessons say nothing of the new timescales.

    def close_interval(self, intervals: float, horizon: float) -> Forecast:
        """End the open interval, and return the forecast for the active contents.

        The blend first learns from the interval's requests. Then the old counts fade by `intervals`, and the
        new ones are added. `horizon` says how many requests ahead the forecast looks.
        """
        catalogue = self.catalogue
        active = self.catalogue.active
        heard = catalogue.heard
        if self.heard and self._forgetting and (weight := self.volume.weigh(self.heard)) < 1:
            heard *= weight
            self.heard *= weight
        forecast_before = self._last_shares.shape[1]
        if self.heard and forecast_before:
            self.blend.learn(self._last_shares, heard[:forecast_before], self.heard)
        fresh = (heard > 0).nonzero()[0]
        slots = active[fresh]
        counts = heard[fresh]
        if self.heard and self.heeds_age:
            self.ages.learn(fresh, counts, self.heard)
        self.fade(intervals)
        self.totals[:OWN] += self.heard
        self.ages.stamp(slots)
        catalogue.counts[slots, :OWN] += counts[:, None] * self.inflation[:OWN]
        catalogue.unshared[slots] += counts
        heard[:] = self.heard = 0.0
        self._last_shares = self._shares(active)
        forecast = self._blend(self._last_shares, horizon)
        if not self.heeds_age:
            return forecast
        factors = self.ages.correct(forecast.x)
        self._last_shares *= factors  # So that the blend does not learn again what age explains.
        return Forecast(forecast.mean * factors, forecast.x * factors, forecast.evidence * factors)

    def fade(self, intervals: float) -> None:
        """Fade the counts as if so many intervals had passed, up to MOST_SILENCE in one silence."""
        intervals = min(intervals, max(MOST_SILENCE - self._silence, float(self.heard > 0)))
        self._silence = 0.0 if self.heard else self._silence + intervals
        if not intervals:
            return
        if self.has_fleet:
            self.freshness.age += intervals
            self.blend.allow(np.arange(2 * OWN) < (2 * OWN if self.freshness.is_fresh else OWN))
        self.ages.now += intervals
        growth = np.exp2(intervals * self._fade_rates)
        self.totals /= growth
        self.inflation *= growth
        if self.inflation.max() > _RESCALE_AT:
            self.catalogue.counts[: len(self.catalogue)] /= self.inflation
            self.inflation[:] = 1.0

    def forecast(self, slots: Indices) -> Forecast:
        """Return the current forecast for these slots, counting the requests of the open interval."""
        return self._blend(self._shares(slots))

    def forecast_all(self) -> Forecast:
        # Work in pieces, since the temporary arrays are several times the size of the counts.
        slots = np.arange(len(self.catalogue))
        parts = [self.forecast(piece) for piece in np.array_split(slots, len(slots) // 2**14 + 1)]
        return Forecast(*np.hstack([(part.mean, part.x, part.evidence) for part in parts]))

    def unseen(self) -> float:
        """The mass of all unrequested contents together: (theta + nu K) / (N + theta) without fading."""
        return max(1 - float(self.forecast_all().mean.sum()), 0.0)

    def narrow(self, staying: Flags) -> None:
        """Keep only the flagged contents active. The flags follow the order of the last closed interval."""
        self.catalogue.narrow(staying)
        self._last_shares = self._last_shares.compress(staying, axis=1)

    def retain(self, kept: Flags) -> None:
        """Keep the flagged slots and forget the other contents, whose mass becomes part of `unseen`."""
        self.catalogue.retain(kept)
        self._last_shares = self._last_shares[:, :0]

    def _set_timescales(self, copies: int) -> None:
        self._slow = np.tile(np.arange(OWN) >= FAST, copies)
        self._fade_rates = np.where(
            self._slow & (not self._forgetting), 0.0, 1 / np.tile(tuning.HALF_LIVES, copies)
        )
        self._own_twin = np.tile(np.arange(OWN), copies)

    def _shares(self, slots: Indices) -> Floats:
        """Return each timescale's predicted shares.

        They are indexed by (timescale, content), because NumPy is slow along a short last axis.
        """
        catalogue = self.catalogue
        counts: Floats = np.divide(catalogue.counts.take(slots, axis=0).T, self.inflation[:, None], order="C")
        lengths = self.totals + self.theta
        if self.heard:
            places = catalogue.places[slots]
            counts[:OWN, places >= 0] += catalogue.heard[places[places >= 0]]
            lengths[:OWN] += self.heard
        discount = np.minimum(counts, 1.0)
        discount *= self.nu
        counts -= discount
        counts /= lengths[:, None]
        if self.has_fleet and not self.freshness.is_fresh:
            counts[OWN:] = 0.0
        return counts

    def _blend(self, shares: Floats, horizon: float = 0.0) -> Forecast:
        """Forecast the average over a horizon of so many of the cell's own requests.

        If requests keep coming as forecast, a timescale of N requests relaxes toward the forecast at rate
        1 / N. Averaging that over an exponential horizon H scales its weight by N / (N + H).
        """
        learned = self.blend.weights
        lengths = self.totals[self._own_twin] + (self.heard + self.theta)
        # A little of the prior keeps the mean defined even if no slow timescale has any weight.
        weights = (learned + 1e-3 * self.blend.prior) * lengths
        for_x = weights / (lengths + horizon)
        for_mean = for_x * self._slow
        mixes = np.array([for_mean / for_mean.sum(), for_x / for_x.sum(), learned * lengths])
        blended = mixes @ shares
        return Forecast(blended[0], blended[1], blended[2])

"""Learns how demand depends on a content's age, and corrects the forecast by that.

Counts alone cannot tell a live segment, which is wanted for half a minute, from a film that is wanted for
months. So contents are sorted into classes by two ages: the *span* from their first request to their last,
and how long they have been *idle* since. The cache policy LHD learns its hit rates by age in a like way.

Each class keeps the requests that were forecast for its members, and those that came. Where fewer came, the
next forecast is lowered to match. A forecast is judged on two intervals, since demand that ends sooner is
better left to recency than given a place on the disk.
"""

import numpy as np

from sbs_agent.arrays import Floats, Indices
from sbs_agent.control import tuning
from sbs_agent.control.popularity.catalogue import Catalogue

DOUBLINGS = 16  # Each age is counted in intervals, and a class spans one doubling of it.
CLASSES = DOUBLINGS**2


class Ages:
    """`now` counts intervals. `forecast` and `came` are fading sums of requests, for each class.

    A forecast is corrected only if the share of it that came true is under `acts_below`.
    """

    def __init__(self, catalogue: Catalogue) -> None:
        self.now = 1.0
        self.acts_below = 1.0
        self.forecast: Floats = np.zeros(CLASSES)
        self.came: Floats = np.zeros(CLASSES)
        self._catalogue = catalogue

    def stamp(self, slots: Indices) -> None:
        """Note that these contents have just been requested."""
        catalogue = self._catalogue
        catalogue.last[slots] = self.now
        catalogue.first[slots[catalogue.first[slots] == 0]] = self.now

    def learn(self, places: Indices, counts: Floats, total: float) -> None:
        """Judge the last two forecasts by the `counts` of requests at these places, out of `total`."""
        classes = self._catalogue.past_classes.astype(np.intp)
        forecast = self._catalogue.past_forecasts
        fade = 0.5 ** (total / tuning.MEMORY)
        came = counts * (forecast.take(places, axis=1) > 0)
        self.forecast = fade * self.forecast + total / 2 * _by_class(classes, forecast)
        self.came = fade * self.came + _by_class(classes.take(places, axis=1), came) / 2

    def correct(self, x: Floats) -> Floats:
        """Take the forecast for the active contents, to be judged later, and return the factor for each."""
        catalogue = self._catalogue
        classes = self._classes(catalogue.active)
        for past, newest in ((catalogue.past_classes, classes), (catalogue.past_forecasts, x)):
            past[1] = past[0]
            past[0] = newest
        return self._ratios().take(classes)

    def factors(self, slots: Indices) -> Floats:
        return self._ratios().take(self._classes(slots))

    def _ratios(self) -> Floats:
        # A forecast is only ever lowered. A rise would end with the next interval, and cause churn.
        ratios = (self.came + tuning.PRIOR_REQUESTS) / (self.forecast + tuning.PRIOR_REQUESTS)
        return np.where(ratios < self.acts_below, ratios, 1.0)

    def _classes(self, slots: Indices) -> Indices:
        last = self._catalogue.last.take(slots)
        ages = np.rint([last - self._catalogue.first.take(slots), self.now - last])
        doublings = np.minimum(np.frexp(ages)[1], DOUBLINGS - 1, dtype=np.intp)
        return np.asarray(doublings[0] * DOUBLINGS + doublings[1])


def _by_class(classes: Indices, amounts: Floats) -> Floats:
    return np.asarray(np.bincount(classes.ravel(), amounts.ravel(), CLASSES), float)

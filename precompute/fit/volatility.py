"""Fit an Ornstein-Uhlenbeck process to popularity over its mean, seen only through requests.

The log is cut into bins of equally many requests. For a content with count c in a bin and c' some bins
later, c (c - 1) and c c' have the same mean if its popularity stands still: the factorial moment holds
no sampling noise. Their difference over the squared mean count is the variogram of the swings.
"""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from itertools import islice

import numpy as np

from precompute.fit.restaurant import UnidentifiedError
from sbs_agent.arrays import Floats, Indices
from sbs_agent.ids import ContentId

_BINS_PER_UNIT, _LEAST_WIDTH, _LEAST_BINS, _LONGEST_LAG = 8, 32, 32, 512
_LEAST_WATCHED, _MOST_WATCHED, _LEAST_REQUESTS = 10, 2000, 10
_BINS_FOR_ONE = 64  # One content alone has too few requests for finer bins.
_STANDARD_ERRORS = 4
_FASTEST = 3.0  # Per bin. Beyond it, neighbouring bins are all but independent.


def fit_volatility(
    stream: Iterable[ContentId], counts: Mapping[ContentId, int], marginal: int, unit: float
) -> tuple[float, float]:
    """Reversion and volatility per `unit` requests, of contents with about `marginal` requests or more."""
    width = max(round(unit / _BINS_PER_UNIT), _LEAST_WIDTH)
    bins = sum(counts.values()) // width
    watched = [content for content, n in counts.items() if n >= max(marginal / 2, _LEAST_REQUESTS)]
    watched = sorted(watched, key=lambda content: abs(np.log(counts[content] / marginal)))[:_MOST_WATCHED]
    if bins < _LEAST_BINS or len(watched) < _LEAST_WATCHED:
        raise UnidentifiedError("the log is too short, or has too few popular contents")
    lags = _lags(bins)
    totals = np.array([counts[content] for content in watched], float)
    variograms = _variograms(stream, watched, width, bins, lags) / (totals / bins) ** 2
    # Rare contents are noisy, and the few most popular must not outvote the rest.
    weights = (totals / (totals + marginal)) ** 2
    weights /= weights.sum()
    return _swings(lags, variograms @ weights, bins, float(np.linalg.norm(weights / totals)), unit / width)


def fit_each(
    stream: Iterable[ContentId], counts: Mapping[ContentId, int], contents: list[ContentId], unit: float
) -> list[tuple[float, float] | None]:
    """The same for each of these contents alone, or None where the log does not determine them."""
    requests = sum(counts.values())
    width = max(requests // _BINS_FOR_ONE, _LEAST_WIDTH)
    bins = requests // width
    found: list[tuple[float, float] | None] = [None] * len(contents)
    if bins >= _LEAST_BINS:
        lags = _lags(bins)
        for place, variogram in enumerate(_variograms(stream, contents, width, bins, lags).T):
            total = counts[contents[place]]
            with suppress(UnidentifiedError):
                found[place] = _swings(lags, variogram / (total / bins) ** 2, bins, 1 / total, unit / width)
    return found


def _lags(bins: int) -> Indices:
    return np.unique(np.geomspace(1, min(bins // 4, _LONGEST_LAG), 24).round().astype(np.intp))


def _swings(
    lags: Indices, variogram: Floats, bins: int, noise: float, unit_bins: float
) -> tuple[float, float]:
    """Reversion and volatility per `unit_bins` bins. `noise` is one over the requests behind `variogram`."""
    # Under Poisson noise alone, one bin's term has a variance of at most 3 over the squared mean count.
    if variogram.mean() <= _STANDARD_ERRORS * np.sqrt(3 * bins) * noise:
        raise UnidentifiedError("no swings of popularity stand out from sampling noise")
    rate, variance = _closest_process(lags, variogram)
    reversion = rate * unit_bins
    return reversion, float(np.sqrt(2 * reversion * variance))


def _variograms(
    stream: Iterable[ContentId], watched: list[ContentId], width: int, bins: int, lags: Indices
) -> Floats:
    """Over (lag, content), the mean of (c (c - 1) + c' (c' - 1)) / 2 - c c'."""
    places = {content: place for place, content in enumerate(watched)}
    requests = (places.get(content, len(watched)) for content in stream)
    recent = np.zeros((lags[-1] + 1, len(watched)))
    sums = np.zeros((len(lags), len(watched)))
    for number in range(bins):
        in_bin = np.fromiter(islice(requests, width), np.intp)
        now = recent[number % len(recent)] = np.bincount(in_bin, minlength=len(watched) + 1)[:-1]
        before = recent[(number - lags[lags <= number]) % len(recent)]
        # One bin holds width (width - 1) pairs of requests, and two bins width ** 2.
        pairs = (now * (now - 1) + before * (before - 1)) * width / (width - 1)
        sums[: len(before)] += pairs / 2 - now * before
    return sums / (bins - lags)[:, None]


def _closest_process(lags: Indices, variogram: Floats) -> tuple[float, float]:
    """The reversion per bin and the stationary variance, by least squares on the bin-averaged process."""
    rates = np.geomspace(1 / lags[-1], _FASTEST, 400)[:, None]
    within = 2 * (rates + np.expm1(-rates)) / rates**2
    shapes = within - (np.expm1(-rates) / rates) ** 2 * np.exp(-rates * (lags - 1))
    overlaps = np.maximum(shapes @ variogram, 0)
    norms = (shapes**2).sum(axis=1)
    best = int(np.argmax(overlaps**2 / norms))
    if best == 0:
        raise UnidentifiedError("popularity drifts too slowly to be seen returning to a mean")
    if best == len(rates) - 1:
        raise UnidentifiedError("popularity swings in bursts too brief to time")
    return float(rates[best, 0]), float(overlaps[best] / norms[best])

"""Kinds of made-up demand that the paper's model lacks: news, videos, local tastes and live streams.

The `kind` of a `Demand` selects one. Each is seeded, and measures time in periods.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from precompute.topology.layout import Layout
from sbs_agent.arrays import Floats, Indices
from sbs_emulator.workload.probes import Truth, nearest_cells


class Events(NamedTuple):
    """The requests as parallel arrays, and the true popularity from which they were drawn."""

    times: Floats
    contents: Indices
    spots: Indices
    truth: Truth


def news(rng: np.random.Generator, requests: int, periods: int, layout: Layout) -> Events:
    """Stories that appear at random, and whose audience dies away over one to four periods."""
    return _shot_noise(rng, requests, periods, layout, tail=1.1, least=2.0, lives=(1.0, 4.0))


def videos(rng: np.random.Generator, requests: int, periods: int, layout: Layout) -> Events:
    """Videos, of which two in three are watched once. The rest draw viewers for up to the whole run."""
    return _shot_noise(rng, requests, periods, layout, tail=1.15, least=0.12, lives=(0.2, periods))


def live(rng: np.random.Generator, requests: int, periods: int, layout: Layout) -> Events:
    """Segments of live streams.

    Each has a few viewers, who all ask within about a five-hundredth of a period.
    """
    return _shot_noise(rng, requests, periods, layout, tail=1.5, least=2.0, lives=(0.001, 0.004))


def tastes(rng: np.random.Generator, requests: int, periods: int, layout: Layout) -> Events:
    """One catalogue under Zipf's law, which the users nearest to each cell rank in their own order."""
    weights = np.arange(1, max(requests // 10, 2) + 1) ** -1.0
    ranks = rng.choice(len(weights), requests, p=weights / weights.sum())
    spots = rng.integers(len(layout.spots), size=requests)
    nearest = np.array([spot[0] for spot in layout.spots])[spots]
    shifts = rng.integers(len(weights), size=layout.cells)

    @cache
    def shares() -> Floats:
        own: Floats = np.array([np.roll(weights / weights.sum(), shift) for shift in shifts])
        return nearest_cells(layout) @ own

    times = np.sort(rng.uniform(0, periods, requests))
    contents = (ranks + shifts[nearest]) % len(weights)
    return Events(times, contents, spots, lambda time: (np.arange(len(weights)), shares()))


def _shot_noise(
    rng: np.random.Generator,
    requests: int,
    periods: int,
    layout: Layout,
    tail: float,
    least: float,
    lives: tuple[float, float],
) -> Events:
    """Give each content a Pareto-distributed audience, and a lifetime within the bounds `lives`.

    Requests that would fall after the end of the run wrap round to its start.
    """
    most = requests / 50  # No single content may dominate the run.
    expected = np.minimum(least * (1 + rng.pareto(tail, 10 * requests)), most)
    audiences = rng.poisson(expected)
    audiences = audiences[: audiences.cumsum().searchsorted(requests) + 1]
    contents = np.repeat(np.arange(len(audiences)), audiences)[:requests]
    births = rng.uniform(0, periods, len(audiences))
    life = np.exp(rng.uniform(np.log(min(lives)), np.log(max(lives)), len(audiences)))
    times = (births[contents] + rng.exponential(life[contents])) % periods
    order = times.argsort()

    def truth(time: float) -> tuple[Indices, Floats]:
        age = (time - births) % periods
        rates = (
            expected[: len(births)]
            * np.exp(-np.minimum(age / life, 500))
            / (life * -np.expm1(-periods / life))
        )
        return np.arange(len(births)), np.broadcast_to(rates / rates.sum(), (layout.cells, len(births)))

    return Events(times[order], contents[order], rng.integers(len(layout.spots), size=len(contents)), truth)


KINDS: dict[str, Callable[[np.random.Generator, int, int, Layout], Events]] = {
    "news": news,
    "videos": videos,
    "tastes": tastes,
    "live": live,
}

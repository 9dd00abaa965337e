"""Seeded layouts, and requests that give each cell the same load however many cells there are."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from precompute import Radio
from precompute.topology.layout import Layout, scatter
from sbs_agent.feeds import Request

IN_RANGE, CONTENTS = 4, 10_000


def dense_layout(cells: int = 16) -> Layout:
    """It has no geometry, because drawing radio rates is the emulator's work and no policy's."""
    radio = Radio(cell_density=IN_RANGE / (math.pi * Radio().radius ** 2))
    return replace(scatter(cells, radio, seed=0), geometry=None)


@dataclass(frozen=True)
class EvenLoad:
    """Zipf requests for `seconds`, of which the average cell hears `heard` a second."""

    layout: Layout
    seconds: int
    heard: int

    def __iter__(self) -> Iterator[Request]:
        rng, weights = np.random.default_rng(0), np.arange(1.0, CONTENTS + 1) ** -0.8
        count = round(self.heard * self.layout.cells / self.layout.mean_in_range)
        for second in range(self.seconds):
            contents = rng.choice(CONTENTS, count, p=weights / weights.sum()).tolist()
            spots = rng.integers(len(self.layout.spots), size=count).tolist()
            for n, (content, spot) in enumerate(zip(contents, spots, strict=True)):
                yield Request(second + n / count, content, spot, None)

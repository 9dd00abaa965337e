"""Simulates the paper's downlink, link by link. Lengths are in metres and rates in nat/s/Hz.

A user is served by the nearest cell in its reception ball, with gain N min(1, d^-alpha) g for N antennas
and exponential g. Every other cell in the ball interferes, unless it serves nobody or its beam, which
covers 1 / sqrt(N) of the circle, points elsewhere.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from precompute.topology.radio import Radio
from sbs_agent import InputError
from sbs_agent.arrays import Floats, Indices

_POINTS_PER_DROP = 200_000
_MAX_POINTS = 20_000_000
# The torus is at least this many radii wide, so that no cell reaches a user, or another user who competes for
# the cell, both ways round it.
_LEAST_SIDE = 4


@dataclass(frozen=True)
class RadioLinks:
    """Every pair of a user and a cell in its range, ordered by user and then by distance."""

    user: Indices
    cell: Indices
    distance: Floats

    @classmethod
    def between(cls, users: Floats, cells: Floats, radius: float, torus: float | None = None) -> Self:
        """Find every link no longer than `radius`.

        `torus` is the side of a square whose opposite edges are joined, so that no point is at an edge.
        """
        box = None if torus is None else np.full(2, torus)
        near, far = (KDTree(points, boxsize=box, balanced_tree=False) for points in (users, cells))
        if near.count_neighbors(far, radius) > _MAX_POINTS:
            raise InputError(f"a radius of {radius:g} m gives over {_MAX_POINTS:,} links: lower it")
        pairs = near.sparse_distance_matrix(far, radius, output_type="ndarray")
        pairs = pairs[np.lexsort((pairs["j"], pairs["v"], pairs["i"]))]
        return cls(pairs["i"], pairs["j"], pairs["v"])

    @property
    def serving(self) -> Indices:
        """For each user with a cell in range, the index of the link to the nearest one."""
        return np.flatnonzero(np.diff(self.user, prepend=-1))


def draw_rates(radio: Radio, links: RadioLinks, awake: Indices, rng: np.random.Generator) -> Floats:
    """Draw fading and beams once, and return each serving link's rate. Only `awake` cells interfere."""
    count = len(links.user)
    serving = links.serving
    power = radio.antennas * rng.exponential(size=count)
    power *= np.maximum(links.distance, 1) ** -radio.path_loss_exponent
    interferes = np.isin(links.cell, awake) & (rng.random(count) < radio.antennas**-0.5)
    interferes[serving] = False
    interference = np.bincount(links.user, power * interferes)[links.user[serving]]
    rates: Floats = np.log1p(power[serving] / (radio.noise + interference))
    return rates


def simulate_rates(radio: Radio, users: int, seed: int) -> Floats:
    """Return the rates of this many users in random Poisson networks. A user out of range has rate 0."""
    rng = np.random.default_rng(seed)
    drops = [np.zeros(0)]
    missing = users
    density = radio.cell_density + radio.user_density * (1 + radio.cells_in_range)
    area = max(_POINTS_PER_DROP / density, (_LEAST_SIDE * radio.radius) ** 2)
    if density * max(area, users / radio.user_density / 100) > _MAX_POINTS:
        raise InputError("the network is too large to simulate: lower the cell density, radius or users")
    side = math.sqrt(area)
    while missing > 0:
        people, cells = (
            side * rng.random((rng.poisson(mean * area), 2))
            for mean in (radio.user_density, radio.cell_density)
        )
        links = RadioLinks.between(people, cells, radio.radius, side)
        rates = np.zeros(len(people))
        if len(serving := links.serving):
            rates[links.user[serving]] = draw_rates(radio, links, links.cell[serving], rng)
        drops.append(rates[:missing])
        missing -= len(people)
    return np.concatenate(drops)

"""The layout of a network: which cells can serve a user at each spot, and at what rate.

A layout is given as a list of spots, drawn at random by `scatter`, or built by `around_sites` from real
sites. Planning and the emulator both start from one.
"""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from precompute.topology.network import RadioLinks, draw_rates
from precompute.topology.radio import MAX_CELLS_IN_RANGE, Radio
from sbs_agent import InputError
from sbs_agent.arrays import Floats

MAX_CELLS = 10_000
EARTH_RADIUS = 6_371_009.0
_SPOTS_PER_CELL, _LEAST_SPOTS = 25, 1000
_DRAWS_FOR_MEAN = 20

Cells = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Geometry:
    """The cells' positions on a map in metres, and their radio links to the spots.

    Each spot stands for `spot_area` square metres. Real sites also have `degrees`, as rows of latitude and
    longitude, and may have `names`. Where a mast has several sectors, `aliases` maps the name of each sector
    after the first to the number of its site.
    """

    radio: Radio
    sites: Floats
    links: RadioLinks
    spot_area: float
    torus: float | None = None
    degrees: Floats | None = None
    names: tuple[str, ...] = ()
    aliases: Mapping[str, int] | None = None

    def rates(self, seed: int) -> Floats:
        """Draw users and fading once, and return each cell's mean rate over the spots nearest to it.

        A cell that is the nearest to no spot gets NaN.
        """
        rng = np.random.default_rng(seed)
        nearest = self.links.cell[self.links.serving]
        occupied = rng.poisson(self.radio.user_density * self.spot_area, len(nearest)) > 0
        sums = np.bincount(
            nearest, draw_rates(self.radio, self.links, nearest[occupied], rng), len(self.sites)
        )
        spots = np.bincount(nearest, minlength=len(self.sites))
        return np.where(spots > 0, sums / np.maximum(spots, 1), np.nan)

    @cached_property
    def mean_rate(self) -> float:
        return float(np.nanmean([self.rates(seed) for seed in range(_DRAWS_FOR_MEAN)]))

    def relative_rates(self, seed: int) -> tuple[float, ...]:
        return tuple(np.nan_to_num(self.rates(seed) / self.mean_rate, nan=1.0).tolist())


@dataclass(frozen=True)
class Layout:
    """Which cells a user can reach. By default there is one cell. Raises `InputError` if it is inconsistent.

    Args:
        cells: How many there are. They are numbered from 0.
        spots: Places where users stand, all equally likely. Each lists its cells in range, nearest first.
        geometry: Where cells and spots lie, if that is known.
    """

    cells: int = 1
    spots: tuple[Cells, ...] = ((0,),)
    geometry: Geometry | None = None

    def __post_init__(self) -> None:
        _check_count(self.cells)
        if not self.spots:
            raise InputError("`spots` is empty")
        for number, spot in enumerate(self.spots):
            if not 1 <= len(spot) <= MAX_CELLS_IN_RANGE or len(set(spot)) != len(spot):
                raise InputError(f"spot {number} must list from 1 to {MAX_CELLS_IN_RANGE} different cells")
            if not 0 <= min(spot) <= max(spot) < self.cells:
                raise InputError(f"spot {number} lists a cell outside 0 to {self.cells - 1}")

    @property
    def coverage(self) -> list[float]:
        """The share of spots in range of 1, 2, ... cells."""
        in_range = Counter(map(len, self.spots))
        return [in_range[n] / len(self.spots) for n in range(1, max(in_range) + 1)]

    @property
    def mean_in_range(self) -> float:
        """How many cells a user reaches, on average."""
        return sum(map(len, self.spots)) / len(self.spots)


def cell_names(layout: Layout) -> list[str]:
    """The sites' own names, or else their numbers from 0."""
    return list(layout.geometry.names if layout.geometry else ()) or list(map(str, range(layout.cells)))


def scatter(cells: int, radio: Radio, seed: int) -> Layout:
    """Place this many cells at random, as in a Poisson network, on a torus so that none is at an edge."""
    _check_count(cells)
    if cells < (least := 4 * radio.cells_in_range / math.pi):
        raise InputError(f"at this density and radius a network needs {math.ceil(least):,} `cells` or more")
    rng = np.random.default_rng(seed)
    side = math.sqrt(cells / radio.cell_density)
    sites = side * rng.random((cells, 2))
    spots, area = _spread(sites, np.broadcast_to(np.eye(2), (cells, 2, 2)), radio.radius, rng, side)
    return _covering(Geometry(radio, sites, RadioLinks.between(spots, sites, radio.radius, side), area, side))


def around_sites(
    degrees: Floats, radio: Radio, names: tuple[str, ...] = (), aliases: Mapping[str, int] | None = None
) -> Layout:
    """Put a cell at each row of latitude and longitude, and spread spots over the ground that they cover."""
    _check_count(len(degrees))
    latitude, longitude = np.radians(degrees).T
    east = np.column_stack([-np.sin(longitude), np.cos(longitude), np.zeros(len(degrees))])
    up = np.column_stack([np.cos(latitude) * east[:, 1], -np.cos(latitude) * east[:, 0], np.sin(latitude)])
    sites = EARTH_RADIUS * up
    planes = np.stack([east, np.cross(up, east)], axis=1)
    spots, area = _spread(sites, planes, radio.radius, np.random.default_rng(0))
    middle = np.argmax(up @ up.mean(axis=0))
    on_map = (sites - sites[middle]) @ planes[middle].T
    links = RadioLinks.between(spots, sites, radio.radius)
    return _covering(Geometry(radio, on_map, links, area, degrees=degrees, names=names, aliases=aliases))


def _check_count(cells: int) -> None:
    if not 1 <= cells <= MAX_CELLS:
        raise InputError(f"a layout has from 1 to {MAX_CELLS:,} cells, not {cells:,}")


def _spread(
    sites: Floats, planes: Floats, radius: float, rng: np.random.Generator, torus: float | None = None
) -> tuple[Floats, float]:
    """Return spots drawn uniformly from the union of the sites' discs, and the area that each stands for."""
    wanted = max(_LEAST_SPOTS, _SPOTS_PER_CELL * len(sites))
    tree = KDTree(sites, boxsize=None if torus is None else np.full(2, torus))
    kept: list[Floats] = []
    while (found := sum(map(len, kept))) < wanted:
        site = rng.integers(len(sites), size=wanted)
        step = radius * np.sqrt(rng.random(wanted)) * np.exp(2j * np.pi * rng.random(wanted))
        spots = sites[site] + step.real[:, None] * planes[site, 0] + step.imag[:, None] * planes[site, 1]
        spots = spots if torus is None else spots % torus
        in_range = np.asarray(tree.query_ball_point(spots, radius, return_length=True))
        if in_range.max() > MAX_CELLS_IN_RANGE:
            raise InputError(f"a radius of {radius:g} m puts over {MAX_CELLS_IN_RANGE} cells in range")
        # A place inside n discs is drawn n times as often, so it is kept with probability 1 / n.
        kept.append(spots[rng.random(wanted) * in_range < 1])
    covered = len(sites) * math.pi * radius**2 * found / (wanted * len(kept))
    return np.concatenate(kept)[:wanted], covered / wanted


def _covering(geometry: Geometry) -> Layout:
    spots = np.split(geometry.links.cell, geometry.links.serving[1:])
    return Layout(len(geometry.sites), tuple(tuple(spot.tolist()) for spot in spots), geometry)

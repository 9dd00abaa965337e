"""Which cells can serve a user at each spot."""

from collections import Counter
from typing import Annotated

import msgspec
import numpy as np
from scipy.spatial import KDTree

from precompute.config import MAX_CELLS_IN_RANGE
from sbs_agent import InputError, text
from sbs_agent.arrays import Floats
from sbs_agent.files import PathLike, read_limited

MAX_CELLS = 100_000
MAX_LAYOUT_BYTES = 2**26

Cells = tuple[int, ...]


class Layout(msgspec.Struct, frozen=True):
    """Each spot lists the cells in its range, nearest first."""

    cells: Annotated[int, msgspec.Meta(ge=1, le=MAX_CELLS)]
    spots: Annotated[tuple[Cells, ...], msgspec.Meta(min_length=1)]

    def __post_init__(self) -> None:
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


SINGLE_CELL = Layout(1, ((0,),))


def load_layout(path: PathLike) -> Layout:
    try:
        return msgspec.json.decode(text.decode(read_limited(path, MAX_LAYOUT_BYTES)), type=Layout)
    except (msgspec.DecodeError, RecursionError) as error:
        raise InputError(f"{path} is not a layout: {error}") from None


def scatter(cells: int, mean_in_range: float, seed: int) -> Layout:
    """Cells and spots strewn over a torus, so that no cell is at an edge."""
    rng = np.random.default_rng(seed)
    sites: Floats = rng.random((cells, 2))
    radius = (mean_in_range / (np.pi * cells)) ** 0.5
    _, nearest = KDTree(sites, boxsize=[1.0, 1.0]).query(
        rng.random((25 * cells, 2)), k=list(range(1, min(cells, 64) + 1)), distance_upper_bound=radius
    )
    spots = (tuple(cell for cell in row if cell < cells) for row in np.asarray(nearest).tolist())
    return Layout(cells, tuple(filter(None, spots)))

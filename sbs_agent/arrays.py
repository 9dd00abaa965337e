"""Array types, and interpolation on the tables' grids."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Flags = NDArray[np.bool_]
Array = NDArray[Any]


def floats(values: Sequence[float]) -> Floats:
    return np.fromiter(values, float, len(values))  # Twice as fast as np.array, which first finds the shape.


def bracket(axis: Floats, points: Floats | float) -> tuple[Indices, Floats]:
    """The node below each point and the weight of the node above. Points outside sit on the edge."""
    position = np.asarray(np.interp(points, axis, np.arange(len(axis))))
    below = np.minimum(position.astype(np.intp), len(axis) - 2)
    return below, position - below

"""Array types, and interpolation on the tables' grids."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Flags = NDArray[np.bool_]
Array = NDArray[Any]


def bracket(axis: Floats, points: Floats | float) -> tuple[Indices, Floats]:
    """The node below each point and the weight of the node above. Points outside sit on the edge."""
    position = np.asarray(np.interp(points, axis, np.arange(len(axis))))
    below = np.minimum(position.astype(np.intp), len(axis) - 2)
    return below, position - below

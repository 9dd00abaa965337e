import numpy as np
import pytest

from precompute.topology.layout import Layout
from precompute.topology.offsets import neighbours_of, plan_offsets


def gaps(offsets):
    ring = sorted(offsets)
    return np.diff([*ring, ring[0] + 1])


@pytest.mark.parametrize("cells", [1, 2, 3, 4, 5])
def test_cells_that_share_every_user_are_evenly_spaced(cells):
    offsets = plan_offsets(Layout(cells, (tuple(range(cells)),)))
    assert gaps(offsets) == pytest.approx([1 / cells] * cells, abs=0.02)
    assert all(0 <= offset < 1 for offset in offsets)


def test_neighbours_along_a_road_lie_opposite_and_the_plan_repeats():
    road = Layout(9, tuple((cell, cell + 1) for cell in range(7)))  # The last cell has no users.
    offsets = plan_offsets(road)
    assert min(gaps(offsets[cell : cell + 2]).min() for cell in range(7)) > 0.45
    assert offsets == plan_offsets(road)


def test_neighbours_come_most_shared_first():
    layout = Layout(5, ((0, 1), (2, 0), (0, 2), (3,)))
    assert neighbours_of(layout) == [[2, 1], [0], [0], [], []]

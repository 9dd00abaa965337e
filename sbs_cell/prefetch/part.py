"""Works out the stripes that a cell must hold for an object to be complete among its neighbours."""

from collections.abc import Iterable
from typing import Self

from sbs_agent.fleet.file import Fleet, Site
from sbs_cell.placement.stripes import Cut, assign


class Part:
    """A cell's part of every content.

    Each group is the offsets of some cells that must together hold every stripe, and this cell's index there.
    """

    def __init__(self, groups: Iterable[tuple[tuple[float, ...], int]]) -> None:
        self._groups = set(groups)

    @classmethod
    def of(cls, fleet: Fleet | None, site: Site | None) -> Self:
        """Make a group of each cell that gathers from this one, with that cell's neighbours.

        A cell's own group is not enough, because each neighbour divides the circle with other cells.
        """
        if not fleet or not site:
            return cls([((0.0,), 0)])
        groups = []
        for centre in fleet.sites:
            if site.name in (names := sorted({centre.name, *centre.neighbours})):
                groups.append((tuple(member.offset for member in fleet.named(names)), names.index(site.name)))
        return cls(groups)

    def become(self, other: "Part") -> None:
        """Follow a change in the fleet."""
        self._groups = other._groups

    def stripes(self, cut: Cut) -> int:
        mine = 0
        for offsets, place in self._groups:
            mine |= assign(cut, cut.full, offsets, [0] * len(offsets))[place]
        return mine

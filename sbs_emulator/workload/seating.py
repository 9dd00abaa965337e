"""Assigns each request to a spot in the layout, which decides the cells that can serve it."""

import warnings
import zlib
from collections import defaultdict
from collections.abc import Collection

from precompute.topology.layout import Cells, Layout, cell_names
from sbs_agent import InputError


class Seating:
    """Maps a request's client, and its cell if the log names one, to the cells in range.

    `named` holds the cell names that appear in the log. If there is no layout (only the default single cell),
    those cells are assumed not to overlap.
    """

    def __init__(self, layout: Layout, named: Collection[str] = ()) -> None:
        self.names = cell_names(layout)
        if named and layout.cells == 1:
            self.names = sorted(named)
            if len(named) > 1:
                layout = Layout(len(named), tuple((cell,) for cell in range(len(named))))
        self.layout = layout
        around: defaultdict[int, list[Cells]] = defaultdict(list)
        for spot in layout.spots if named else ():
            around[spot[0]].append(spot)
        numbers = {name.casefold(): cell for cell, name in enumerate(self.names)}
        numbers |= (layout.geometry.aliases if layout.geometry else None) or {}
        numbers |= {name: cell for cell, name in enumerate(self.names)}
        if named and not any(name in numbers or name.casefold() in numbers for name in named):
            example = f"{min(named)[:40]!r} and {self.names[0]!r}"
            warnings.warn(
                f"the log's cells are not used: none is in the layout (compare {example})", stacklevel=1
            )
            named = ()
        self._spots: dict[str, list[Cells]] = {}
        for name in named:
            if (cell := numbers.get(name, numbers.get(name.casefold()))) is None:
                examples = ", ".join(self.names[:5])
                raise InputError(
                    f"the log names the cell {name[:40]!r}, and the layout has none so called: it has "
                    f"{examples}"
                )
            self._spots[name] = around[cell] or [(cell,)]

    def cells_of(self, client: int | str | None, row: int, cell: str | None = None) -> Cells:
        """Return the cells in range of a request.

        A client always stays at the same spot. If the request has no client, its row number picks the spot.
        """
        if isinstance(client, str):
            client = zlib.crc32(client.encode(errors="replace"))
        spots = self.layout.spots if cell is None else self._spots.get(cell, self.layout.spots)
        return spots[(row if client is None else client) % len(spots)]

    def describe(self, clients: int) -> str:
        if self._spots:
            return f"Requests are placed at the {len(self._spots):,} cells that the log names."
        if self.layout.cells == 1:
            return "All requests go to one cell."
        by = "their client's address" if clients else "line number, since the log names no clients"
        return f"Requests are spread at random over {self.layout.cells:,} cells, by {by}."

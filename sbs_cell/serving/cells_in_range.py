"""Tracks the cells that one request can use, and what each holds of the requested object.

The handler makes a `CellsInRange` for each attempt at a request, and goes to the origin through it.
"""

import asyncio
from collections.abc import Iterable, Sequence
from itertools import islice

from sbs_cell.http.entry import Entry, key_of
from sbs_cell.http.messages import Request
from sbs_cell.placement.stripes import nearest, turn_of
from sbs_cell.source import (
    Body,
    CellLostError,
    Fetched,
    FetchError,
    FetchOptions,
    Holding,
    Source,
    UnreachableError,
)

MOST_SPARES = 4  # The most cells out of range that are tried at once, when none in range replies.


class CellsInRange:
    """The cells that one request can use.

    `cells` lists those in range, nearest first, and a cell is removed when it fails. If they all fail, the
    `spares` are tried.
    """

    def __init__(self, request: Request, in_range: Sequence[Source], spares: Iterable[Source] = ()) -> None:
        self.request = request
        self.cells = [cell for cell in in_range if cell.reachable]
        self._in_range = in_range
        self._spares = spares
        self._holdings: dict[Source, Holding] = {}

    async def look(self) -> Entry | None:
        """Learn what each cell holds, and return the entry that came from the origin most recently."""
        self._holdings = {}
        await self._look_in(self.cells)
        if not self.cells:
            spares = (cell for cell in self._spares if cell.reachable and cell not in self._in_range)
            # A cell that was down a moment ago is still better than none.
            await self._look_in([*self._in_range, *islice(spares, MOST_SPARES)])
            self.cells = [cell for cell in self.cells if cell in self._in_range] or self.cells
        if not self.cells:
            raise CellLostError("no cell answers")
        entries = (holding.entry for holding in self._holdings.values())
        return max(entries, key=lambda entry: entry.freshness.received, default=None)

    def held(self, entry: Entry, chunk: int) -> list[int]:
        """Return, for each cell, the stripes that it holds of this chunk in this version."""
        holdings = map(self._holdings.get, self.cells)
        return [h.stripes.get(chunk, 0) if h and h.entry.version == entry.version else 0 for h in holdings]

    async def lose(self, cell: Source) -> None:
        """Go on without a cell."""
        if cell in self.cells:
            self.cells.remove(cell)
        if not self.cells:
            await self.look()

    async def ask(self, insist: bool, validate: Entry | None) -> Fetched:
        """Send the request upstream through the cell nearest to the object's first stripe.

        Other users' requests go to the same cell, so they can be collapsed. A revalidation prefers the cells
        that hold the version.
        """
        order = nearest(turn_of(key_of(self.request.target)), [cell.offset for cell in self.cells])
        cells = [self.cells[index] for index in order]
        if validate:
            cells.sort(key=lambda cell: self._version_in(cell) != validate.version)
        failure: FetchError = CellLostError("no cell answers")
        for cell in cells:
            try:
                options = FetchOptions(len(self.cells) > 1, insist, validate.version if validate else None)
                return await cell.ask(self.request, options)
            except CellLostError as error:
                failure = error
                self.cells.remove(cell)
            except UnreachableError as error:
                failure = error
        raise failure

    async def forward(self, upload: Body | None) -> Fetched:
        """Pass the request on through one cell, with no retry, because it may not be safe to repeat."""
        return await self.cells[0].ask(self.request, FetchOptions(), upload)

    def _version_in(self, cell: Source) -> str | None:
        return self._holdings[cell].entry.version if cell in self._holdings else None

    async def _look_in(self, cells: list[Source]) -> None:
        if len(cells) == 1:  # Creating a task would cost more than serving a hit.
            answered = [await self._look_at(cells[0])]
        else:
            answered = await asyncio.gather(*map(self._look_at, cells))
        self.cells = [cell for cell, alive in zip(cells, answered, strict=True) if alive]

    async def _look_at(self, cell: Source) -> bool:
        try:
            if holding := await cell.look(self.request):
                self._holdings[cell] = holding
        except FetchError:
            return False
        return True

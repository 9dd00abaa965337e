"""Serves users' requests as one shared cache made of the cells in range. Cells and gateways both run it.

Most requests become an `Exchange`, which a `Driver` runs. The handler adds what outlasts one request:
revalidation in the background, and invalidation across the cells.
"""

import asyncio
import secrets
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from urllib.parse import quote

from multidict import CIMultiDict

from sbs_cell.cell import Cell
from sbs_cell.exchange.machine import Exchange
from sbs_cell.exchange.steps import Respond
from sbs_cell.http import fields, rules
from sbs_cell.http.messages import Request
from sbs_cell.http.responses import outline
from sbs_cell.memory import Lease, Memory
from sbs_cell.recent import Recent
from sbs_cell.serving.driver import Driver
from sbs_cell.serving.sending import Sender
from sbs_cell.source import Body, FetchError, Heard, Piece, Source

MOST_INVALIDATED = 20_000
MOST_REFRESHES = 64  # The most revalidations that run in the background at once.
_NOT_PLAIN = tuple(rules.CONDITIONS | rules.RANGE_FIELDS)


def pseudonym(name: str) -> str:
    """Return a cell's name as an HTTP token, for Via and Cache-Status."""
    return f"sbs-{quote(name, safe='')}"


class Handler:
    """Turns requests into responses.

    `cells` are all the cells that it may use, and may be replaced. If a request names no cells in range, all
    of them are.
    """

    def __init__(self, name: str, memory: Memory) -> None:
        self.cells: Sequence[Source] = ()
        self._name = pseudonym(name)
        self._memory = memory
        self._boundary = secrets.token_hex(16)
        # When each target last changed. A cell that was down at the time missed the invalidation.
        self._invalidated: Recent[str, float] = Recent(MOST_INVALIDATED)
        self._refreshes: dict[tuple[str | None, str], asyncio.Task[None]] = {}
        self._invalidations: set[asyncio.Task[None]] = set()

    async def close(self) -> None:
        for task in self._refreshes.values():
            task.cancel()
        await asyncio.gather(*self._refreshes.values(), *self._invalidations, return_exceptions=True)

    async def serve(
        self, request: Request, in_range: Sequence[Source] | None, upload: Body | None, sender: Sender
    ) -> None:
        """Send the response to a request. Raises `FetchError` if there is none, or if it breaks off."""
        if request.method in ("OPTIONS", "TRACE") and request.headers.get("Max-Forwards") == "0":
            await sender.respond(
                204 if request.method == "OPTIONS" else 405, [("Allow", "GET, HEAD, OPTIONS")]
            )
            return
        if not upload and await self._sent_from_memory(request, sender):
            return
        in_range = in_range or self.cells
        headers = CIMultiDict(fields.forwarded_for(fields.pairs(request.headers), sender.address))
        request = replace(request, headers=headers)
        exchange = Exchange(request, in_range, self.cells, self._invalidated, self._boundary, bool(upload))
        user = _Served(sender, partial(self._respond, request, in_range, sender))
        try:
            await Driver(exchange, user, self._memory, upload).run()
        except BaseException:
            if request.method not in rules.SAFE_METHODS and not sender.status:  # The origin may have acted.
                self._invalidate_everywhere([request.target])
            raise

    def note_change(self, target: str) -> None:
        self._invalidated.put(target, time.time())

    async def _sent_from_memory(self, request: Request, sender: Sender) -> bool:
        """Serve a lone cell's simple hit as an exchange would, but at half the cost."""
        cell = self.cells[0]
        if len(self.cells) > 1 or not isinstance(cell, Cell) or request.method != "GET":
            return False
        if request.target in self._invalidated or any(map(request.headers.__contains__, _NOT_PLAIN)):
            return False
        hit = cell.in_memory(request, now := time.time())
        lease = Lease(self._memory)
        if not hit or not lease.could_be(len(hit[1])):
            return False
        entry, data = hit
        cell.hear(Heard(entry, 0, 1.0, 0.0, 0))
        head = [*outline(entry, request, self._boundary).fields, ("Age", str(int(entry.freshness.age(now))))]
        handling = f"hit; ttl={int(entry.freshness.remaining(now))}"
        lease.set(len(data))
        try:
            await sender.respond(entry.status, self._signed(head, handling), is_hit=True)
            await sender.write(data)
        finally:
            lease.set(0)
        return True

    async def _respond(
        self, request: Request, in_range: Sequence[Source], sender: Sender, head: Respond
    ) -> None:
        if head.invalidated:
            await asyncio.shield(self._invalidate_everywhere(list(head.invalidated)))
        if head.refresh:
            self._refresh(request, in_range)
        await sender.respond(
            head.status, self._signed(head.fields, head.handling), head.handling.startswith("hit")
        )

    def _invalidate_everywhere(self, targets: list[str]) -> asyncio.Task[None]:
        for target in targets:
            self.note_change(target)
        task = asyncio.create_task(_invalidate([cell for cell in self.cells if cell.reachable], targets))
        self._invalidations.add(task)
        task.add_done_callback(self._invalidations.discard)
        return task

    def _refresh(self, request: Request, in_range: Sequence[Source]) -> None:
        key = request.headers.get("Host"), request.target
        if key in self._refreshes or len(self._refreshes) >= MOST_REFRESHES:
            return
        exchange = Exchange(rules.plain(request), in_range, self.cells, self._invalidated, "", refreshes=True)
        self._refreshes[key] = task = asyncio.create_task(self._run_for_nobody(exchange))
        task.add_done_callback(lambda _: self._refreshes.pop(key))

    async def _run_for_nobody(self, exchange: Exchange) -> None:
        with suppress(FetchError):
            await Driver(exchange, _Nobody(), self._memory).run()

    def _signed(self, head: fields.Pairs, handling: str) -> fields.Pairs:
        return [*head, ("Via", f"1.1 {self._name}"), ("Cache-Status", f"{self._name}; {handling}")]


class _Served:
    """A `User` whose response goes through the handler's `respond`, and then to a sender."""

    def __init__(self, sender: Sender, respond: Callable[[Respond], Awaitable[None]]) -> None:
        self._sender = sender
        self._respond = respond

    @property
    def has_begun(self) -> bool:
        return self._sender.has_begun

    async def respond(self, head: Respond) -> None:
        await self._respond(head)

    async def write(self, piece: Piece) -> None:
        await self._sender.write(piece)


class _Nobody:
    """The `User` of a revalidation in the background."""

    has_begun = False

    async def respond(self, head: Respond) -> None:
        """Drop the head."""

    async def write(self, piece: Piece) -> None:
        """Drop the bytes, which are read only so that the cell stores them."""


async def _invalidate(cells: Sequence[Source], targets: list[str]) -> None:
    await asyncio.gather(*(cell.invalidate(targets) for cell in cells), return_exceptions=True)

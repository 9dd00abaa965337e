"""A cell across the network. However it fails, the caller gets `CellLostError` after a bounded wait."""

import asyncio
import time
from collections.abc import Awaitable, Coroutine
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

import aiohttp
import msgspec
from msgspec.structs import replace
from yarl import URL

from sbs_agent.fleet.file import Site
from sbs_cell import fields, link
from sbs_cell.link import Call, Kind
from sbs_cell.messages import Body, CellLostError, Chain, FetchError, Head, Holding, Order, Question, Reply
from sbs_cell.monitor import Monitor
from sbs_cell.origin import Upload, client_session
from sbs_cell.rules import Request

PATIENCE = 2.0  # Seconds that a cell may keep a front waiting on its own account.
LEAST_RATE = 125_000  # Bytes a second, or 1 Mbit/s. A slower link uses the patience up.
RETRY_SECONDS = 0.5
MOST_UNTOLD = 256  # Word of requests on its way to one cell. More is dropped, and costs only knowledge.

T = TypeVar("T")


class Links:
    """The connections to all of a fleet's cells."""

    def __init__(self, token: str, trusted: Path | None, monitor: Monitor) -> None:
        self.session = client_session(trusted, aiohttp.ClientTimeout())
        self.headers, self.monitor = {link.TOKEN_FIELD: token}, monitor
        self._tasks: set[asyncio.Task[None]] = set()

    async def close(self) -> None:
        while self._tasks:
            for task in self._tasks:
                task.cancel()
            await asyncio.wait(self._tasks)
        await self.session.close()

    def in_background(self, work: Coroutine[None, None, None]) -> None:
        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(self._tasks.discard)


class RemoteCell:
    """A `Source`. After a failure it is left out, until a look in the background is answered."""

    def __init__(self, site: Site, links: Links) -> None:
        self.name, self.offset, self.reachable = site.name, site.offset, True
        self.links, self.url = links, URL(site.url)
        self._untold = 0

    async def look(self, request: Request) -> Holding | None:
        exchange = _Exchange(self)
        holding, ahead = await exchange.call_to_end("look", _about(request), tuple[float, Holding | None])
        return holding and Holding(link.on_our_clock(holding.entry, ahead), holding.stripes)

    async def ask(self, request: Request, question: Question, upload: Body | None = None) -> Reply:
        exchange, call = _Exchange(self), replace(_about(request), question=question, uploads=bool(upload))
        head, ahead = await exchange.call("ask", call, tuple[float, Head], upload)
        if head.entry:
            head = replace(head, entry=link.on_our_clock(head.entry, ahead))
        return Reply(head, exchange)

    async def read(self, request: Request, order: Order) -> Body:
        call = replace(_about(request), order=order)
        if order.spans:
            await (exchange := _Exchange(self)).call("read", call, tuple[float, None])
            return exchange
        if self._untold < MOST_UNTOLD:
            self._untold += 1
            self.links.in_background(self._tell(call))
        return Chain()

    async def invalidate(self, targets: list[str]) -> None:
        await _Exchange(self).call_to_end("invalidate", Call(targets=targets), tuple[float, None])

    async def purge(self, target: str, token: str) -> bool:
        found, _ = await _Exchange(self).call_to_end(
            "purge", Call(target=target, token=token), tuple[float, bool]
        )
        return found

    def lost(self, reason: str) -> CellLostError:
        error = CellLostError(f"the cell {self.name!r} {reason}")
        if self.reachable:
            self.reachable = False
            self.links.monitor.trouble("lost_cells", str(error))
            self.links.in_background(self._wait_for_return())
        return error

    async def _tell(self, call: Call) -> None:
        with suppress(FetchError):
            await _Exchange(self).call_to_end("read", call, tuple[float, None])
        self._untold -= 1

    async def _wait_for_return(self) -> None:
        while not self.reachable:
            await asyncio.sleep(RETRY_SECONDS)
            with suppress(FetchError):
                await _Exchange(self).call_to_end("look", Call(), tuple[float, Holding | None])
                self.reachable = True


class _Exchange:
    """One call, and then the `Body` that follows its result."""

    def __init__(self, cell: RemoteCell) -> None:
        self._cell, self._patience = cell, PATIENCE
        self._response: aiohttp.ClientResponse | None = None

    async def call(
        self, name: str, call: Call, result: type[tuple[float, T]], upload: Body | None = None
    ) -> tuple[T, float]:
        """The result, and how far the cell's clock is ahead of ours."""
        cell, packed = self._cell, msgspec.msgpack.encode(call)
        data = link.LENGTH.pack(len(packed)) + packed
        posting = cell.links.session.post(
            cell.url.with_path(link.PREFIX + name),
            data=Upload(upload, data) if upload else data,
            headers=cell.links.headers,
            allow_redirects=False,
        )
        try:
            self._response = await self._patiently(posting, 0)
            if self._response.status != 200:
                refused = self._response.status == 403
                raise cell.lost("refused the peer token" if refused else f"answered {self._response.status}")
            clock, value = msgspec.msgpack.decode(await self.read(), type=result)
        except BaseException as error:
            self.close()
            if isinstance(error, msgspec.DecodeError):
                raise cell.lost("does not answer as a cell does") from None
            raise
        return value, clock - time.time()

    async def call_to_end(self, name: str, call: Call, result: type[tuple[float, T]]) -> tuple[T, float]:
        try:
            return await self.call(name, call, result)
        finally:
            self.close()

    async def read(self) -> bytes:
        while self._response:
            content = self._response.content
            kind, waited, length = link.FRAME.unpack(
                await self._patiently(content.readexactly(link.FRAME.size), 0)
            )
            if length > link.MAX_CALL_BYTES or not waited >= 0:
                raise self._cell.lost("does not answer as a cell does")
            self._patience = min(self._patience + waited, PATIENCE)
            data = await self._patiently(content.readexactly(length), length) if length else b""
            if kind == Kind.ERROR:
                raise link.unpack_error(data)
            if kind == Kind.END:
                self.close()
            elif data:
                return data
        return b""

    def close(self) -> None:
        if self._response:
            self._response.release()
            self._response = None

    async def _patiently(self, waiting: Awaitable[T], size: int) -> T:
        started, allowed = time.monotonic(), self._patience + size / LEAST_RATE
        try:
            async with asyncio.timeout(allowed):
                result = await waiting
        except TimeoutError:
            raise self._cell.lost("is too slow") from None
        except (aiohttp.ClientError, OSError, asyncio.IncompleteReadError):
            raise self._cell.lost("does not answer") from None
        self._patience = min(allowed - (time.monotonic() - started), PATIENCE)
        return result


def _about(request: Request) -> Call:
    return Call(request.method, request.target, fields.pairs(request.headers))

"""Carries out the steps of an `Exchange`: it calls the cells, and sends their bytes to the user."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Protocol, TypeVar

from sbs_cell.exchange.machine import Exchange
from sbs_cell.exchange.resumption import Resumption
from sbs_cell.exchange.steps import End, Fetch, Look, Open, Pause, Respond, Send, Step, Stream, Write
from sbs_cell.memory import Memory
from sbs_cell.placement.stripes import CHUNK_BYTES
from sbs_cell.source import Body, Early, Fetched, FetchError, Holding, Piece, Source

CHECK_SECONDS = 0.5  # While a fetch is unanswered, its cell is asked this often whether it is cut off.

T = TypeVar("T")


class User(Protocol):
    """Where a response goes. Each method raises `ConnectionError` if the user has gone."""

    @property
    def has_begun(self) -> bool:
        """Whether any of the response has left, so that its head can no longer be replaced."""

    async def respond(self, head: Respond) -> None: ...

    async def write(self, piece: Piece) -> None: ...


class Driver:
    """Runs one exchange for a `user`. `upload` is the body of the user's request, if it has one."""

    def __init__(self, exchange: Exchange, user: User, memory: Memory, upload: Body | None = None) -> None:
        self._exchange = exchange
        self._user = user
        self._memory = memory
        self._upload = upload
        self._cursors: dict[Stream, _Cursor] = {}
        self._asking: dict[asyncio.Task[Fetched], Source] = {}
        self._resumption: Resumption | None = None

    async def run(self) -> None:
        """Raises `FetchError` if the user must get an error, or a response that is cut short."""
        exchange = self._exchange
        try:
            step = self._next(exchange.start)
            while not isinstance(step, End):
                step = await self._carry_out(step)
                self._close_unwanted(step)
        finally:
            exchange.streams = set()
            self._close_unwanted(None)
        if step.error:
            raise step.error
        if self._resumption and (last := self._resumption.finish()):
            await self._user.write(last)

    def _next(self, outcome: Callable[..., Step], *arguments: object) -> Step:
        self._exchange.now = time.time()
        self._exchange.frugal = not self._memory.can_spare(CHUNK_BYTES)
        return outcome(*arguments)

    async def _carry_out(self, step: Step) -> Step:
        match step:
            case Send():
                return await self._send(step)
            case Look():
                return await self._look(step)
            case Fetch():
                return await self._fetch(step)
            case Open():
                return await self._open(step)
            case Respond() if self._resumption and self._user.has_begun:
                self._resumption.resume(step)
            case Respond():
                self._resumption = Resumption(step)
                await self._user.respond(step)
            case Write():
                await self._pass_on(step.text)
            case Pause():
                await asyncio.sleep(step.seconds)
        return self._next(self._exchange.done)

    async def _look(self, step: Look) -> Step:
        offsets = tuple(cell.offset for cell in step.cells)
        streams: list[Stream] = []

        async def look_at(place: int, cell: Source) -> Holding | FetchError:
            try:
                early = Early(offsets, place, CHUNK_BYTES) if step.early else None
                holding, body = await cell.look(self._exchange.request, early)
            except FetchError as error:
                return error
            if holding.early:
                streams.append(stream := Stream(cell, holding.early))
                self._cursors[stream] = _Cursor(body)
            else:
                body.close()
            return holding

        if len(step.cells) == 1:  # Creating a task would cost more than serving a hit.
            found = [await look_at(0, step.cells[0])]
        else:
            found = await asyncio.gather(*(look_at(*placed) for placed in enumerate(step.cells)))
        return self._next(self._exchange.looked, dict(zip(step.cells, found, strict=True)), streams)

    async def _fetch(self, step: Fetch) -> Step:
        exchange = self._exchange
        if step.cell:
            asking = step.cell.ask(exchange.request, step.options, self._upload)
            self._asking[asyncio.create_task(asking)] = step.cell
        while not (done := await self._first_answered(CHECK_SECONDS if step.hedged else None)):
            if step.cell and await self._is_cut_off(step.cell):
                return self._next(exchange.stalled, step.cell)
        cell = self._asking.pop(done)
        try:
            fetched = done.result()
        except FetchError as error:
            return self._next(exchange.failed, cell, error)
        head = fetched.head
        lead = Stream(cell, [(head.start, head.start + head.length)] if head.length else [])
        self._cursors[lead] = _Cursor(fetched.body)
        return self._next(exchange.fetched, head, lead)

    async def _first_answered(self, seconds: float | None) -> asyncio.Task[Fetched] | None:
        done, _ = await asyncio.wait(self._asking, timeout=seconds, return_when=asyncio.FIRST_COMPLETED)
        return next(iter(done), None)

    async def _is_cut_off(self, cell: Source) -> bool:
        with suppress(FetchError):
            holding, body = await cell.look(self._exchange.request)
            body.close()
            return holding.cut_off
        return False

    async def _open(self, step: Open) -> Step:
        for stream, order in step.orders.items():
            self._cursors[stream] = _Cursor(
                asyncio.create_task(stream.cell.read(self._exchange.request, order))
            )
        for stream in step.confirm:
            try:
                await self._cursors[stream].opened()
            except FetchError as error:
                return self._next(self._exchange.failed, stream.cell, error)
        return self._next(self._exchange.done)

    async def _send(self, step: Send) -> Step:
        for cell, heard in step.heard:
            cell.hear(heard)
        cursor = self._cursors[step.stream]
        sent = 0
        while sent != step.length:
            try:
                piece = await cursor.take(step.offset + sent, step.length and step.length - sent)
            except FetchError as error:
                return self._next(self._exchange.failed, step.stream.cell, error, sent)
            if not piece:
                break
            sent += len(piece)
            await self._pass_on(piece)
        return self._next(self._exchange.done)

    async def _pass_on(self, piece: Piece) -> None:
        assert self._resumption
        if piece := self._resumption.admit(piece):
            await self._user.write(piece)

    def _close_unwanted(self, step: Step | None) -> None:
        for stream in self._cursors.keys() - self._exchange.streams:
            self._cursors.pop(stream).close()
        while self._asking and not isinstance(step, Fetch):
            _abandon(self._asking.popitem()[0], lambda fetched: fetched.body.close())


class _Cursor:
    """Reads one stream forwards, from a body or from the task that is opening one."""

    def __init__(self, body: Body | asyncio.Task[Body]) -> None:
        self._body = body
        self._position = 0
        self._left: Piece = b""

    async def opened(self) -> Body:
        if isinstance(self._body, asyncio.Task):
            self._body = await self._body
        return self._body

    async def take(self, offset: int, most: int | None) -> Piece:
        """Return some bytes from an offset on. If there is no `most`, the stream may end instead."""
        body = await self.opened()
        while piece := self._left or await body.read():
            start = offset - self._position
            end = len(piece) if most is None else min(start + most, len(piece))
            self._position += end
            self._left = memoryview(piece)[end:] if end < len(piece) else b""
            if start < end:
                return memoryview(piece)[start:end]
        if most is not None:
            raise FetchError("a part of the reply ended early")
        return b""

    def close(self) -> None:
        if isinstance(self._body, asyncio.Task):
            _abandon(self._body, lambda body: body.close())
        else:
            self._body.close()


def _abandon(task: asyncio.Task[T], close: Callable[[T], None]) -> None:
    """Cancel a task, and close its result if it has one all the same."""

    def close_result(_: object) -> None:
        if not task.cancelled() and not task.exception():
            close(task.result())

    task.cancel()
    task.add_done_callback(close_result)

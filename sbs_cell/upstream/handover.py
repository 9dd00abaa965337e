"""Shares out what one cell has fetched, so that each cell in range keeps the stripes nearest to it.

The fetching cell holds the others' stripes in memory, and tells each to collect them. That cell then calls
back at the address in its own fleet file, so it never stores bytes on the word of a caller.
"""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable, Coroutine, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass

from sbs_agent.service.monitor import Monitor
from sbs_cell.http.entry import Entry
from sbs_cell.memory import Lease, Memory
from sbs_cell.placement.stripes import CHUNK_BYTES, assign
from sbs_cell.source import Body, FetchError, GoneError, Parcel, Peer, Piece, Ring
from sbs_cell.storage.store import Store
from sbs_cell.upstream.origin import Origin
from sbs_cell.upstream.transfer import Transfer

# The user's bytes use the same link, so a handover waits for the download to end, though not for longer.
DELAY_SECONDS = 1.0
# It then goes in pieces, at so many bytes a second in all, so that the next request does not queue behind it.
PIECE_BYTES, RATE = 2**15, 6_000_000
TAKE_SECONDS = 10.0
WARM_SECONDS = 30.0
LINGER_SECONDS = 0.25  # For users who looked at the cells just before the stripes moved.


@dataclass(eq=False)
class Held:
    """Bytes of one chunk from `start` on, of which `stripes` are waiting for other cells."""

    entry: Entry
    start: int
    data: memoryview
    stripes: int


class Handover:
    """Both ends of a cell's handovers. `peers` are the other cells by name, and may be replaced."""

    def __init__(self, name: str, store: Store, origin: Origin, memory: Memory, monitor: Monitor) -> None:
        self.peers: Mapping[str, Peer] = {}
        # What a decision has ordered is protected like a prefetch, even if a user's miss brings it first.
        self.is_ordered: Callable[[str], bool] = lambda content: False
        self.tasks: set[asyncio.Task[None]] = set()
        self._name = name
        self._store = store
        self._origin = origin
        self._memory = memory
        self._monitor = monitor
        self._held: dict[str, list[Held]] = {}
        self._warmed: dict[object, float] = {}
        self._next_piece = 0.0  # When it may go, on the monotonic clock.

    def held(self, entry: Entry) -> list[Held]:
        return [held for held in self._held.get(entry.target, ()) if held.entry.version == entry.version]

    def void(self, target: str) -> None:
        self._held.pop(target, None)

    def warm_others(self, target: str, ring: Ring) -> None:
        """Have the other cells connect to this origin now and then, since the next miss may be theirs.

        A server that closes after each response may serve one connection at a time, so it is never kept
        waiting.
        """
        now = time.monotonic()
        for name in ring if self._origin.is_persistent(target) else ():
            key = name, self._origin.routes.split(target)[0]
            if name in self.peers and now > self._warmed.get(key, -math.inf) + WARM_SECONDS:
                self._warmed[key] = now
                self._in_background(self._tell(self.peers[name], Parcel(self._name, target, "", 0, 0)))

    async def share_out(self, transfer: Transfer, start: int, data: bytes) -> bool:
        """Keep this cell's stripes of some bytes of one chunk, and hand the rest over.

        Return as `Store.keep`.
        """
        entry = transfer.entry
        chunk = start // CHUNK_BYTES
        cut = entry.cut(chunk)
        others = [name for name in transfer.ring if name != self._name and name in self.peers]
        fetched = entry.whole_stripes(chunk, (start, start + len(data)))
        shares: dict[str, int] = {}
        if others and cut.count > 1 and not self._memory.is_short:
            offsets = [self._store.disk.offset, *(self.peers[name].offset for name in others)]
            _, *theirs = assign(cut, fetched, offsets, [0] * len(offsets))
            shares = {name: stripes for name, stripes in zip(others, theirs, strict=True) if stripes}
        held = Held(entry, start, memoryview(data), sum(shares.values()))
        if shares:
            self._held.setdefault(entry.target, []).append(held)
            self._in_background(self._hand_over(held, shares, transfer.task))
        return await self._keep(held, fetched & ~held.stripes)

    def give(self, parcel: Parcel) -> tuple[Entry, Body]:
        for held in self._held.get(parcel.target, ()):
            entry = held.entry
            is_named = (entry.version, held.start // CHUNK_BYTES) == (parcel.version, parcel.chunk)
            if is_named and 0 < parcel.stripes == parcel.stripes & held.stripes:
                runs = entry.spans(parcel.chunk, parcel.stripes)
                views = [held.data[start - held.start : end - held.start] for start, end in runs]
                return entry, _Paced(views, self._turn)
        raise GoneError("the stripes are no longer waiting here")

    async def take(self, parcel: Parcel, is_void: Callable[[Entry], bool]) -> None:
        """Collect a parcel and store it, unless by then its entry `is_void`."""
        if parcel.giver not in self.peers:
            raise FetchError("the giver is not in this cell's fleet file", 403)
        if not parcel.stripes:
            self._origin.keep_warm(parcel.target)
            return
        entry, body = await self.peers[parcel.giver].give(parcel)
        with closing(body):
            data = bytearray()
            while piece := await body.read():
                data += piece
        runs = entry.spans(parcel.chunk, parcel.stripes)
        if entry.target != parcel.target or len(data) != sum(end - start for start, end in runs):
            raise FetchError("the parcel is not what was announced")
        await self._store.variants(
            entry.target
        )  # After this, `adopt` does not wait, so no purge can slip in.
        if is_void(entry):
            return
        await self._store.adopt(entry)
        self._monitor.counters["taken_bytes"] += len(data)
        left = memoryview(data)
        for start, end in runs:
            await self._keep(Held(entry, start, left[: end - start], 0), parcel.stripes)
            left = left[end - start :]

    def _in_background(self, work: Coroutine[None, None, None]) -> None:
        self.tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(self.tasks.discard)

    async def _tell(self, peer: Peer, parcel: Parcel) -> None:
        with suppress(FetchError):
            await peer.take(parcel)

    @property
    def _is_unhurried(self) -> bool:
        """Whether so much memory is free that stripes may wait in it."""
        return self._memory.can_spare(self._memory.used)

    async def _turn(self) -> int:
        """Wait until the next piece may go, and return how large it may be."""
        if not self._is_unhurried:
            return CHUNK_BYTES
        now = time.monotonic()
        self._next_piece = max(self._next_piece + PIECE_BYTES / RATE, now)
        await asyncio.sleep(self._next_piece - now)
        return PIECE_BYTES

    async def _keep(self, held: Held, stripes: int) -> bool:
        entry = held.entry
        chunk = held.start // CHUNK_BYTES
        ordered = self.is_ordered(entry.content(chunk))
        return await self._store.keep(entry, entry.cut(chunk), held.start, held.data, ordered, stripes)

    async def _hand_over(self, held: Held, shares: dict[str, int], download: asyncio.Task[None]) -> None:
        lease = Lease(self._memory)
        lease.set(len(held.data))
        target = held.entry.target
        try:
            if self._is_unhurried:
                await asyncio.wait([download], timeout=DELAY_SECONDS)
            await asyncio.gather(*(self._offer(held, name, stripes) for name, stripes in shares.items()))
            if self._is_unhurried:
                await asyncio.sleep(LINGER_SECONDS)
        finally:
            lease.set(0)
            if rest := [other for other in self._held.pop(target, ()) if other is not held]:
                self._held[target] = rest

    async def _offer(self, held: Held, name: str, stripes: int) -> None:
        entry = held.entry
        parcel = Parcel(self._name, entry.target, entry.version, held.start // CHUNK_BYTES, stripes)
        try:
            async with asyncio.timeout(TAKE_SECONDS):
                await self.peers[name].take(parcel)
        except (FetchError, TimeoutError, KeyError):
            if held in self._held.get(
                entry.target, ()
            ):  # They have crossed the backhaul, so they are not lost.
                self._monitor.counters["failed_handovers"] += 1
                await self._keep(held, stripes)


class _Paced:
    """A `Body` that waits for its `turn` before each piece of some views."""

    def __init__(self, views: list[memoryview], turn: Callable[[], Awaitable[int]]) -> None:
        self._views = views
        self._turn = turn

    async def read(self) -> Piece:
        if not self._views:
            return b""
        most = await self._turn()
        view = self._views.pop(0)
        if len(view) > most:
            self._views.insert(0, view[most:])
        return view[:most]

    def close(self) -> None:
        self._views = []

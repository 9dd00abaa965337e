"""Keeps track of a cell's transfers from the origin, and stores the bytes that they bring."""

import asyncio
import math
import time
from collections.abc import Callable
from functools import partial

from msgspec.structs import replace

from sbs_agent.service.monitor import Monitor
from sbs_cell.http import rules
from sbs_cell.http.entry import Entry
from sbs_cell.http.messages import Request
from sbs_cell.http.ranges import Span
from sbs_cell.http.routes import Upstream
from sbs_cell.http.rules import Part
from sbs_cell.memory import Memory
from sbs_cell.placement.stripes import CHUNK_BYTES, Cut, turn_of
from sbs_cell.source import Arriving, Body, Ring, UnreachableError
from sbs_cell.storage.store import Store
from sbs_cell.upstream.gaps import Gaps
from sbs_cell.upstream.handover import Handover
from sbs_cell.upstream.origin import Origin
from sbs_cell.upstream.transfer import Opener, Transfer


class Backhaul:
    """Counts the users' fetches that are waiting on the origin, so that prefetches can give way to them.

    A fetch enters it as a context manager for the length of each wait. `on_wait` is called whenever one does,
    and `last_used` is when one last left, on the monotonic clock.
    """

    def __init__(self) -> None:
        self.on_wait: Callable[[], None] | None = None
        self.last_used = -math.inf
        self._waiting = 0
        self._idle = asyncio.Event()
        self._idle.set()

    def __enter__(self) -> None:
        self._waiting += 1
        self._idle.clear()
        if self.on_wait:
            self.on_wait()

    def __exit__(self, *_: object) -> None:
        self._waiting -= 1
        self.last_used = time.monotonic()
        if not self._waiting:
            self._idle.set()

    async def until_idle(self) -> None:
        while not self._idle.is_set():  # Check again: a fetch leaves for an instant between two pieces.
            await self._idle.wait()


class Downloads:
    """The transfers that one cell has in progress, by target."""

    def __init__(self, name: str, store: Store, origin: Origin, memory: Memory, monitor: Monitor) -> None:
        self.memory = memory
        self.gaps = Gaps(store, origin, monitor)
        self.handover = Handover(name, store, origin, memory, monitor)
        self.backhaul = Backhaul()
        # This is called with an entry whose length became known only when its body ended.
        self.on_measured: Callable[[Entry], None] = lambda entry: None
        self._store = store
        self._origin = origin
        self._monitor = monitor
        self._by_target: dict[str, list[Transfer]] = {}
        origin.on_cut_off = self._give_up

    async def close(self) -> None:
        tasks = [transfer.task for transfers in self._by_target.values() for transfer in transfers]
        for task in (tasks := [*tasks, *self.handover.tasks]):
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    def of(self, target: str) -> list[Transfer]:
        return self._by_target.get(target, [])

    def bringing(self, entry: Entry) -> list[Transfer]:
        """Return the transfers of this version that other users may follow."""
        return [
            transfer
            for transfer in self.of(entry.target)
            if transfer.entry.version == entry.version
            and transfer.is_sound
            and (entry.divisible or transfer.keeps)
        ]

    def arriving(self, entry: Entry) -> list[Arriving]:
        return [Arriving(each.floor, each.horizon, each.end or 0) for each in self.bringing(entry)]

    def coming(self, entry: Entry, chunk: int) -> int:
        """Return the stripes of a chunk that are on their way."""
        stripes = 0
        for start, _, end in self.arriving(entry):
            stripes |= entry.whole_stripes(chunk, (start, end))
        return stripes

    def void(self, target: str) -> None:
        """Keep what is on its way from being stored, because its target was purged or changed."""
        self.handover.void(target)
        for transfer in self.of(target):
            transfer.keeps = False

    def take_over(self, entry: Entry, part: Part, ring: Ring, body: Body) -> Transfer:
        """Make a transfer of a response that has begun."""

        async def opened(_: Transfer) -> Body:
            return self._origin.watched(entry.target, body)

        self.handover.warm_others(entry.target, ring)
        return self._start(entry, part, ring, opened)

    def fetch_gap(self, request: Request, entry: Entry, span: Span, ring: Ring) -> Transfer:
        return self._start(entry, span, ring, partial(self._open_gap, request, span))

    def _start(self, entry: Entry, part: Part, ring: Ring, opener: Opener) -> Transfer:
        def finished(task: asyncio.Task[None]) -> None:
            self._by_target[entry.target].remove(transfer)
            if not self._by_target[entry.target]:
                del self._by_target[entry.target]
            if not task.cancelled() and (error := task.exception()):
                self._monitor.warn("internal_errors", "a download failed", error=error)

        transfer = Transfer(entry, part, ring, opener, self._keep, self.backhaul, self.memory)
        transfer.task.add_done_callback(finished)
        self._by_target.setdefault(entry.target, []).append(transfer)
        return transfer

    def _give_up(self, upstream: Upstream) -> None:
        """End the transfers from a silent origin that another cell in range could take on."""
        for target, transfers in self._by_target.items():
            for transfer in transfers:
                if len(transfer.ring) > 1 and self._origin.routes.split(target)[0] == upstream:
                    transfer.abort(UnreachableError("the origin cannot be reached"))

    async def _open_gap(self, request: Request, span: Span, transfer: Transfer) -> Body:
        entry, response, body = await self.gaps.open(request, transfer.entry, span)
        try:
            transfer.entry = entry  # The one that came with the order is only a gateway's word.
            known = await self._store.variants(entry.target)
            transfer.keeps &= rules.storable(request, entry.status, response)
            # A part updates the fields of what is stored (RFC 9111, section 3.4).
            stored = next((other for other in known if other.version == entry.version), None)
            transfer.entry = (stored and rules.freshened(stored, request, response)) or entry
            if transfer.keeps:
                await self._store.put(transfer.entry)
        except BaseException:
            body.close()
            raise
        return body

    async def _keep(self, transfer: Transfer, start: int, data: bytes) -> bool:
        entry = transfer.entry
        kept = False
        if data and entry.length is None:
            cut = Cut.of(len(data), turn_of(entry.key), divisible=False)
            content = entry.content(start // CHUNK_BYTES)
            # The handler could not count this request, because the length was unknown.
            self._store.disk.hear(content, cut, 1.0, 1.0)
            kept = await self._store.keep(entry, cut, start, data, self.handover.is_ordered(content))
        elif data:
            kept = await self.handover.share_out(transfer, start, data)
        if entry.length is None and transfer.end is not None:
            self.on_measured(replace(entry, length=transfer.end))
            await self._store.measure(entry, transfer.end)
        # Once the first chunk is gone, the object has begun to evict itself and no longer counts as kept.
        return kept and bool(self._store.stripes(entry, 0))

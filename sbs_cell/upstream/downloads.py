"""Keeps track of a cell's transfers from the origin, and stores the bytes that they bring.

When the cell lacks a span, it joins a transfer that is already fetching it, or starts a new one.
"""

import asyncio
import math
import secrets
import time
from collections.abc import Callable
from functools import partial

from msgspec.structs import replace

from sbs_agent.service.monitor import Monitor
from sbs_cell.http import ranges, rules
from sbs_cell.http.entry import Entry, by_chunk
from sbs_cell.http.messages import Request
from sbs_cell.http.ranges import Span
from sbs_cell.placement.stripes import CHUNK_BYTES, Cut, turn_of
from sbs_cell.source import Body, ChangedError, OriginError
from sbs_cell.storage.store import Store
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

    def __init__(self, store: Store, origin: Origin, monitor: Monitor) -> None:
        self._store = store
        self._origin = origin
        self._monitor = monitor
        self._by_target: dict[str, list[Transfer]] = {}
        self.backhaul = Backhaul()
        # This is called with an entry whose length became known only when its body ended.
        self.on_measured: Callable[[Entry], None] = lambda entry: None
        # What a decision has ordered is protected like a prefetch, even if a user's miss brings it first.
        self.is_ordered: Callable[[str], bool] = lambda content: False

    async def close(self) -> None:
        tasks = [transfer.task for transfers in self._by_target.values() for transfer in transfers]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    def of(self, target: str) -> list[Transfer]:
        return self._by_target.get(target, [])

    def add_coming(self, entry: Entry, stripes: dict[int, int]) -> None:
        """Add the stripes that are being fetched to `stripes`, which maps each chunk to a set of stripes."""
        for transfer in self.of(entry.target):
            if transfer.entry.version == entry.version and (entry.divisible or transfer.keeps):
                for chunk, span in by_chunk((transfer.floor, min(transfer.end or 0, transfer.horizon))):
                    stripes[chunk] = stripes.get(chunk, 0) | entry.stripes(chunk, span)

    def bring(self, request: Request, entry: Entry, chunk: int, span: Span) -> list[tuple[Transfer, Span]]:
        """Return the transfers that will deliver a span, each with its part of the span.

        New transfers are started for the parts that no existing one covers.
        """
        found = []
        lacking = entry.stripes(chunk, span)
        for transfer in self.of(entry.target):
            shared = max(transfer.floor, span[0]), min(transfer.end or 0, span[1])
            if transfer.entry.version != entry.version or shared[0] >= shared[1]:
                continue
            for part in entry.spans(chunk, lacking & entry.stripes(chunk, shared), span):
                if transfer.brings(*part):
                    found.append((transfer, part))
                    lacking &= ~entry.stripes(chunk, part)
        if lacking and not entry.divisible:
            raise ChangedError("a part of the reply is gone, and the origin cannot send it alone")
        for run, part in zip(entry.spans(chunk, lacking), entry.spans(chunk, lacking, span), strict=True):
            opener = partial(self._ask_for_range, request, run)
            found.append((self.start(entry, *run, opener), part))
        return sorted(found, key=lambda pair: pair[1])

    def start(self, entry: Entry, start: int, end: int | None, opener: Opener) -> Transfer:
        def finished(task: asyncio.Task[None]) -> None:
            self._by_target[entry.target].remove(transfer)
            if not self._by_target[entry.target]:
                del self._by_target[entry.target]
            if not task.cancelled() and (error := task.exception()):
                self._monitor.warn("internal_errors", "a download failed", error=error)

        transfer = Transfer(entry, start, end, opener, self._keep, self.backhaul)
        transfer.task.add_done_callback(finished)
        self._by_target.setdefault(entry.target, []).append(transfer)
        return transfer

    async def _ask_for_range(self, request: Request, span: Span, transfer: Transfer) -> Body:
        # If-Range would make the origin send a changed object whole, so we check the validator ourselves.
        added = [("Range", ranges.request_field(span))]
        response, body = await self._origin.send(request, rules.CONDITIONS | rules.RANGE_FIELDS, added)
        try:
            if response.status >= 500:
                raise OriginError(f"the origin answered {response.status}")
            entry, part = rules.describe(request, response, True, secrets.token_hex())
            if entry.version != transfer.entry.version or not part or part[0] != span[0]:
                raise ChangedError("the object has changed at the origin")
            if not rules.shareable(request, response.headers):
                raise ChangedError("the object may no longer be shared")
            transfer.keeps &= rules.storable(request, entry.status, response.headers)
            if transfer.keeps:
                await self._store.put(entry)
        except BaseException:
            body.close()
            raise
        return body

    async def _keep(self, transfer: Transfer, start: int, data: bytes) -> bool:
        entry = transfer.entry
        chunk = start // CHUNK_BYTES
        kept = False
        ordered = self.is_ordered(entry.content(chunk))
        if data and entry.length is None:
            cut = Cut.of(len(data), turn_of(entry.key), divisible=False)
            # The handler could not count this request, because the length was unknown.
            self._store.disk.hear(entry.content(chunk), cut, 1.0, 1.0)
            kept = await self._store.keep(entry, cut, start, data, ordered)
        elif data:
            kept = await self._store.keep(entry, entry.cut(chunk), start, data, ordered)
        if entry.length is None and transfer.end is not None:
            measured = replace(entry, length=transfer.end)
            self.on_measured(measured)
            await self._store.revise(
                entry.target,
                lambda known: [measured if old.version == entry.version else old for old in known],
            )
        # Once the first chunk is gone, the object has begun to evict itself and no longer counts as kept.
        return kept and bool(self._store.stripes(entry, 0))

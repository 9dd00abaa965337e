"""Stores a cell's entries, and the stripes that placement admits.

The index changes at once, on the event loop. One thread then makes the same changes to the files, in the same
order, so a read finds what the index held when the read was queued. A file that fails is dropped from the
index, and the caller sees a miss instead of an error.
"""

import asyncio
from collections import OrderedDict
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import msgspec

from sbs_agent.service.monitor import Monitor
from sbs_cell.http import variants as selection
from sbs_cell.http.entry import Entry, key_of
from sbs_cell.http.messages import Request
from sbs_cell.memory import DEFAULT_BUDGET, HOT_SHARE, UNWRITTEN_SHARE
from sbs_cell.placement.disk import MOST_CONTENTS, Disk
from sbs_cell.placement.stripes import CHUNK_BYTES, Cut
from sbs_cell.recent import Recent
from sbs_cell.source import Piece
from sbs_cell.storage.cold_index import ColdIndex
from sbs_cell.storage.files import StoreFiles, StripeFile, numbers

MAX_VARIANTS = 64
# Targets whose entries stay in memory. One with no stripes left stays too, which saves asking for its length.
ENTRIES_IN_MEMORY = 20_000
INDEXED_AT_START = 100_000  # Contents. The rest stay in the cold index until they are requested.
LISTING_PAUSE = 0.02  # Seconds left to users between background scans of the 256 shards.
DISK_TIMEOUT = 2.0  # Seconds. After this long, it is quicker to fetch from the origin.
_KEY_LENGTH = len(key_of(""))
_FILE_OVERHEAD = 512  # Bytes of memory that each loaded file takes beyond its data.

T = TypeVar("T")


@dataclass(frozen=True, slots=True)
class Loaded:
    """A stripe file that has been read into memory. `sound` is the stripes that passed their checksums."""

    file: StripeFile
    data: memoryview
    sound: int

    def bytes_at(self, start: int, end: int) -> memoryview:
        """Return the chunk's bytes from `start` to `end`, which must lie in one run of sound stripes."""
        stripe, inside = divmod(start, self.file.cut.stripe)
        place = self.file.place(stripe) + inside
        return self.data[place : place + end - start]


class Store:
    """The index of a cell's entries and stripe files, with a cache in memory of those read most recently."""

    def __init__(
        self, folder: StoreFiles, disk: Disk, monitor: Monitor, memory: float = DEFAULT_BUDGET
    ) -> None:
        """Index the files, or the first shards of a very large store. `memory` is the cell's whole budget.

        This blocks. Call it on the event loop, before anything is served.
        """
        self.disk = disk
        self._store_files = folder
        self._most_loaded = memory * HOT_SHARE
        self._most_unwritten = (
            memory * UNWRITTEN_SHARE
        )  # Past this the disk is too slow, and misses are not kept.
        self._monitor = monitor
        self._loop = asyncio.get_running_loop()
        self._thread = ThreadPoolExecutor(1, "sbs-store")
        self._files: dict[str, StripeFile] = {}
        # For each key, its contents other than the one whose id is the key itself.
        self._others: dict[str, set[str]] = {}
        self._entries: Recent[str, list[Entry]] = Recent(ENTRIES_IN_MEMORY)
        self._loaded: OrderedDict[str, Loaded] = OrderedDict()
        self._loaded_bytes = self._unwritten = 0
        self._overdue: Future[object] | None = None
        self._cold = ColdIndex()
        self._unlisted = folder.shards()
        while self._unlisted and len(self._files) < INDEXED_AT_START:
            for key, names in folder.scan(self._unlisted.pop()).items():
                self._adopt(key, names)
        self._listing = asyncio.create_task(self._list_the_rest())

    async def close(self) -> None:
        self._listing.cancel()
        await self.flush()
        self._thread.shutdown(wait=False, cancel_futures=True)

    @property
    def is_stuck(self) -> bool:
        """Whether the disk has timed out, and has not answered since."""
        return bool(self._overdue and not self._overdue.done())

    async def flush(self) -> bool:
        """Wait until the files match the index. Return False if the disk times out."""
        return bool(await self._wait_for(lambda: True))

    async def variants(self, target: str) -> list[Entry]:
        """Return a target's entries, newest first."""
        key = key_of(target)
        if self._unlisted:
            self._list(key[:2])
        if self._cold and (names := self._cold.take(key)):
            self._adopt(key, names)
        if key in self._entries:
            self._entries.move_to_end(key)
        elif self._has_stripes(key):
            found = await self._wait_for(lambda: self._store_files.read_entries(key))
            if found is not None and key not in self._entries and self._has_stripes(key):
                self._entries.put(key, found)
        return [entry for entry in self._entries.get(key, ()) if entry.target == target]

    async def select(self, request: Request) -> Entry | None:
        return selection.select(await self.variants(request.target), request)

    def in_memory(self, request: Request) -> tuple[Entry, memoryview] | None:
        """Return the entry that `select` would and its bytes, if the object is one chunk wholly in memory."""
        key = key_of(request.target)
        entry = selection.select(self._entries.get(key, ()), request)
        if not entry or entry.target != request.target:
            return None
        loaded = self._loaded.get(content := entry.content(0))
        if not loaded or loaded.file.version != entry.version:
            return None
        if loaded.file.cut.size != entry.length or loaded.sound != loaded.file.cut.full:
            return None
        self._entries.move_to_end(key)
        self._loaded.move_to_end(content)
        return entry, loaded.bytes_at(0, entry.length)

    async def put(self, entry: Entry, request: Request | None = None) -> None:
        """Make this the entry of its variant, and of `request`. The stripes of those that it replaces go."""
        await self.revise(entry.target, lambda known: selection.replaced(known, entry, request))

    async def adopt(self, entry: Entry) -> None:
        """Put an entry that another cell fetched, unless this one has its variant from the origin since."""
        known = await self.variants(entry.target)
        times = (other.freshness.received for other in known if other.variant == entry.variant)
        if max(times, default=0.0) < entry.freshness.received:
            await self.put(entry)

    async def measure(self, entry: Entry, length: int) -> None:
        """Record the length of a body that has ended, which makes its entry usable."""
        measured = msgspec.structs.replace(entry, length=length)
        await self.revise(
            entry.target, lambda known: [measured if old.version == entry.version else old for old in known]
        )

    async def revise(self, target: str, change: Callable[[list[Entry]], list[Entry]]) -> bool:
        """Replace a target's variants, and drop the stripes that belong to none of the new ones.

        Returns True if the target had files, which will now change.
        """
        key = key_of(target)
        known = await self.variants(target)
        variants = change(known)[:MAX_VARIANTS]
        on_disk = self._has_stripes(key)
        if variants or known:
            self._entries.put(key, variants)
        versions = {entry.version for entry in variants}
        if not versions or versions != {entry.version for entry in known}:
            for content in self._contents(key):
                if self._files[content].version not in versions:
                    self._drop(content)
        if self._has_stripes(key):
            self._submit(lambda: self._store_files.write_entries(key, variants))
        return on_disk

    def stripes(self, entry: Entry, chunk: int) -> int:
        file = self._files.get(entry.content(chunk))
        return file.stripes if file and file.version == entry.version else 0

    def all_stripes(self, entry: Entry) -> dict[int, int]:
        """Return the stripes held of this version, for each chunk that has any."""
        return {
            int(content[_KEY_LENGTH:].rpartition("-")[2] or 0): file.stripes
            for content in self._contents(entry.key)
            if (file := self._files[content]).version == entry.version
        }

    async def load(self, entry: Entry, chunk: int, only: int = -1) -> Loaded | None:
        """Read and verify a chunk's stripes, or `only` some.

        Corrupt ones are dropped, to be fetched again.
        """
        content = entry.content(chunk)
        file = self._files.get(content)
        if not file or file.version != entry.version or file.cut != entry.cut(chunk):
            return None
        if loaded := self._loaded.get(content):
            self._loaded.move_to_end(content)
            return loaded
        part = replace(file, stripes=file.stripes & only)
        found = await self._wait_for(lambda: self._store_files.read_stripes(file, part), on_error=(b"", 0))
        if found is None:
            return None
        loaded = Loaded(part, memoryview(found[0]), found[1])
        if self._files.get(content) is file:
            if spoilt := part.stripes & ~loaded.sound:
                self._monitor.warn("spoilt_stripes", "stripes failed their checksums", spoilt.bit_count())
                self._drop(content, spoilt)
            elif part == file:
                self._hold_in_memory(loaded)
        return loaded

    async def keep(
        self, entry: Entry, cut: Cut, start: int, data: Piece, prefetched: bool, only: int = -1
    ) -> bool:
        """Offer for admission the whole stripes in these bytes of one chunk, or `only` some of them.

        Returns True if they were offered and the store now holds some of the chunk.
        """
        known = await self.variants(entry.target)
        if all(other.version != entry.version for other in known) or self._unwritten > self._most_unwritten:
            return False
        if self._unlisted:  # The free space is not known yet.
            return False
        chunk, inside = divmod(start, CHUNK_BYTES)
        end = inside + len(data)
        first, last = -(-inside // cut.stripe), cut.count if end == cut.size else end // cut.stripe
        content = entry.content(chunk)
        old = self._files.get(content)
        if old and (old.version, old.cut) != (entry.version, cut):
            self._drop(content)
            old = None
        if first >= last or not (offered := ((1 << last) - (1 << first)) & only):
            return False
        for loser in self.disk.keep(content, cut, offered, prefetched):
            self._follow_disk(loser)
        self._evict_cold()
        new = StripeFile(content, entry.version, cut, self.disk.stripes(content))
        if gained := new.stripes & ~(old.stripes if old else 0):
            if not self._has_stripes(entry.key):
                self._submit(lambda: self._store_files.write_entries(entry.key, known))
            view = memoryview(data)
            places = ((n, n * cut.stripe - inside) for n in numbers(gained))
            self._rewrite(old, new, {n: view[place : place + cut.stripe] for n, place in places})
        return bool(new.stripes)

    async def _list_the_rest(self) -> None:
        while self._unlisted:
            self._list(min(self._unlisted))
            await asyncio.sleep(LISTING_PAUSE)

    def _list(self, shard: str) -> None:
        if shard in self._unlisted:
            self._unlisted.remove(shard)
            try:
                self._cold.add(self._store_files.scan(shard))
            except OSError as error:
                self._monitor.warn("disk_errors", f"the store cannot be read: {error.strerror}")
            self._evict_cold()

    def _adopt(self, key: str, names: list[str]) -> None:
        """Index the files that an earlier run left for one target."""
        for name in names:
            file = StripeFile.named(name)
            if not file or file.content in self._files:
                self._submit(partial(self._store_files.remove, name))
                continue
            self._index(file)
            for content in [*self.disk.keep(file.content, file.cut, file.stripes), file.content]:
                self._follow_disk(content)
        if not self._has_stripes(key):
            self._submit(partial(self._store_files.remove, f"{key}.entry"))

    def _evict_cold(self) -> None:
        cold = self._cold
        disk = self.disk
        while cold and (
            cold.bytes + disk.used > disk.capacity or len(cold) + len(self._files) > MOST_CONTENTS
        ):
            key, names = cold.take_any()
            for name in [*names, f"{key}.entry"]:
                self._submit(partial(self._store_files.remove, name))

    def _drop(self, content: str, stripes: int = -1) -> None:
        self.disk.drop(content, stripes)
        self._follow_disk(content)

    def _follow_disk(self, content: object) -> None:
        """Cut a file down to the stripes that placement still keeps, or remove it if there are none."""
        old = self._files[str(content)]
        stripes = self.disk.stripes(old.content)
        key = old.content[:_KEY_LENGTH]
        if stripes == old.stripes:
            return
        if stripes:
            self._rewrite(old, StripeFile(old.content, old.version, old.cut, stripes), {})
            return
        self._release_memory(old.content)
        del self._files[old.content]
        if old.content != key:
            self._others[key].remove(old.content)
            if not self._others[key]:
                del self._others[key]
        self._submit(lambda: self._store_files.remove(old.name))
        if not self._has_stripes(key):
            self._submit(lambda: self._store_files.remove(f"{key}.entry"))

    def _rewrite(self, old: StripeFile | None, new: StripeFile, fresh: dict[int, Piece]) -> None:
        size = sum(map(len, fresh.values()))

        def done(failed: bool) -> None:
            self._unwritten -= size
            if failed and self._files.get(new.content) is new:
                self._drop(new.content)

        self._release_memory(new.content)
        self._index(new)
        self._unwritten += size
        self._submit(lambda: self._store_files.rewrite(old, new, fresh), done)

    def _index(self, file: StripeFile) -> None:
        self._files[file.content] = file
        if len(file.content) > _KEY_LENGTH:
            self._others.setdefault(file.content[:_KEY_LENGTH], set()).add(file.content)

    def _contents(self, key: str) -> list[str]:
        return [key] * (key in self._files) + [*self._others.get(key, ())]

    def _has_stripes(self, key: str) -> bool:
        return key in self._files or key in self._others

    def _hold_in_memory(self, loaded: Loaded) -> None:
        self._release_memory(loaded.file.content)
        self._loaded[loaded.file.content] = loaded
        self._loaded_bytes += len(loaded.data) + _FILE_OVERHEAD
        while self._loaded_bytes > self._most_loaded:
            self._release_memory(next(iter(self._loaded)))

    def _release_memory(self, content: str) -> None:
        if loaded := self._loaded.pop(content, None):
            self._loaded_bytes -= len(loaded.data) + _FILE_OVERHEAD

    def _submit(self, work: Callable[[], None], done: Callable[[bool], None] | None = None) -> None:
        def report(error: OSError | None) -> None:
            if error:
                self._monitor.warn("disk_errors", f"the store cannot be written: {error.strerror}")
            if done:
                done(error is not None)

        def run() -> None:
            failure = None
            try:
                work()
            except OSError as error:
                failure = error
            if failure or done:
                with suppress(RuntimeError):  # The loop has closed.
                    self._loop.call_soon_threadsafe(report, failure)

        self._thread.submit(run)

    async def _wait_for(self, work: Callable[[], T], on_error: T | None = None) -> T | None:
        """Run `work` on the disk's thread. Return None if it times out, or `on_error` if it fails.

        While the disk is stuck, later calls return None at once.
        """
        if self.is_stuck:
            return None
        try:
            async with asyncio.timeout(DISK_TIMEOUT):
                return await self._loop.run_in_executor(self._thread, work)
        except TimeoutError:
            self._overdue = self._thread.submit(object)
            self._monitor.warn("disk_errors", f"the store did not answer in {DISK_TIMEOUT:g} s")
            return None
        except OSError as error:
            self._monitor.warn("disk_errors", f"the store cannot be read: {error.strerror}")
            return on_error

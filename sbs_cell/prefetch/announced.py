"""Keeps the objects that an operator has announced, and fetches this cell's part of each.

The controller hears of an object once its size is known, and then makes room for it and protects it. The cell
does not leave the choice of stripes to the controller, whose fractions could leave a gap between neighbours.
"""

import asyncio
import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable
from itertools import islice
from pathlib import Path

import msgspec

from sbs_agent import Announcement, InputError
from sbs_agent.control.observations import MAX_ANNOUNCED as MOST_CHUNKS
from sbs_agent.control.schedule import DAY, Daily
from sbs_agent.files import write_atomically
from sbs_agent.service.monitor import Monitor
from sbs_cell.http.entry import Entry, key_of
from sbs_cell.placement.stripes import CHUNK_BYTES, SMALL_BYTES, Cut, turn_of
from sbs_cell.prefetch.directory import Known, Locator
from sbs_cell.prefetch.fetcher import Fetcher, NoRoomError, UnfitError
from sbs_cell.prefetch.messages import MAX_ANNOUNCED, Notice, Progress, State, Wanted
from sbs_cell.prefetch.part import Part
from sbs_cell.source import FetchError
from sbs_cell.storage.store import Store

MOST_TRIES = 3  # Failures in a row before an object is reported as failed. One is made for each decision.
RETRY_SECONDS = 600.0  # After that, an object that may yet succeed is tried this often.
KEPT_SECONDS = 30 * DAY  # An announcement with no end is forgotten this long after its start.
# An object is saved as finished only after this long, by when the agent has saved its announcement too.
SETTLE_SECONDS = 120.0


class _Record(msgspec.Struct, omit_defaults=True, eq=False):
    """An announced object, as it is saved. `variant`, `length` and `divisible` are those of its entry."""

    wanted: Wanted
    start: float
    until: float
    group: str
    settled: bool = False
    variant: str = ""
    length: int = 0
    divisible: bool = True


class _Job:
    """The work on one announced object in this run. `chunk` is the first whose part may be lacking."""

    def __init__(self, record: _Record) -> None:
        self.record = record
        self.locator = Locator.of(record.wanted.path, record.wanted.coding)
        self.state: State = "held" if record.settled else "unchecked"
        self.reason = ""
        self.version = ""
        self.chunk = self.failures = 0
        self.retry_at = 0.0
        self.decided = False  # Whether a decision has made room for it.


class Announced:
    """The announced objects, which are saved in the file at `path`."""

    def __init__(
        self, path: Path, store: Store, fetcher: Fetcher, part: Part, price: Daily, monitor: Monitor
    ) -> None:
        self._path = path
        self._store = store
        self._fetcher = fetcher
        self._part = part
        self._price = price
        self._monitor = monitor
        self._jobs: dict[Wanted, _Job] = {}
        self._by_variant: dict[tuple[str, str], _Job] = {}
        self._ready: deque[_Job] = deque()  # Unchecked jobs come first, so that a bad URL is reported soon.
        self._checked: deque[_Job] = deque()
        self._parked: list[_Job] = []  # These wait for the next decision.
        self._untold: list[tuple[_Job, Entry]] = []
        self._finished: deque[tuple[float, _Job]] = deque()
        self._cramped: _Job | None = None  # The last job that found no room.
        self._group_bytes = Counter[str]()
        self._saving = asyncio.Lock()
        self.unsaved = False
        for record in self._load():
            self._enter(record)

    @property
    def reserve(self) -> int:
        """The bytes to free beyond what the controller would, whose discards are rounded and paced."""
        job = self._cramped
        if not job or job.state != "waiting" or not self._is_current(job):
            return 0
        return 2 * SMALL_BYTES + job.record.length * (not job.record.divisible)

    async def add(self, notice: Notice) -> None:
        """Take in an announcement, and save it. Raises `InputError` if there is no room in the list."""
        excess = len(self._jobs) + len(set(notice.objects) - self._jobs.keys()) - MAX_ANNOUNCED
        ended = (job for job in self._jobs.values() if job.state in ("held", "failed"))
        oldest = list(islice((job for job in ended if job.record.group != notice.group), max(excess, 0)))
        if len(oldest) < excess:
            raise InputError(f"more than {MAX_ANNOUNCED:,} objects would be waiting")
        for job in oldest:
            self._remove(job)
        start = time.time() if notice.start is None else notice.start
        until = max(start, time.time()) + KEPT_SECONDS if notice.until is None else notice.until
        for wanted in notice.objects:
            self._enter(_Record(wanted, start, until, notice.group))
        await self.save()

    def progress(self, wanted: Wanted) -> Progress:
        job = self._jobs.get(wanted)
        return Progress(job.state, job.reason) if job else Progress("unknown")

    def find(self, content: str) -> Known | None:
        """Return where a content is, if it belongs to an announced object."""
        key, variant, number = (*content.split("-"), "", "0")[:3]
        if not (job := self._by_variant.get((key, variant))) or job.state == "failed":
            return None
        record = job.record
        chunk = int(number)
        size = min(record.length - chunk * CHUNK_BYTES, CHUNK_BYTES)
        if size <= 0:
            return None
        return Known(
            job.locator, chunk, Cut.of(size, turn_of(key), record.divisible), record.length, record.divisible
        )

    def tell(self, expect: Callable[[Announcement], None]) -> None:
        """Tell the controller of the objects whose sizes have been learnt since the last call."""
        periods: defaultdict[tuple[float, float], list[tuple[_Job, Entry]]] = defaultdict(list)
        for job, entry in self._untold:
            periods[job.record.start, job.record.until].append((job, entry))
        self._untold = []
        for (start, until), objects in periods.items():
            sizes = {
                entry.content(chunk): entry.cut(chunk).size
                for _, entry in objects
                for chunk in _chunks(entry)
            }
            try:
                expect(Announcement(list(sizes), list(sizes.values()), start=start, until=until))
            except InputError as error:
                for job, _ in objects:
                    self._fail(job, str(error))
            for job, _ in objects:
                job.decided = True

    def resume(self) -> None:
        """A decision has been made, so let the jobs that were waiting for one go on."""
        now = time.time()
        for job in [job for job in self._jobs.values() if job.record.until <= now]:
            self._remove(job)
        while self._finished and self._finished[0][0] < time.monotonic() - SETTLE_SECONDS:
            self._finished.popleft()[1].record.settled = self.unsaved = True
        cheaper_from = self._cheaper_from()
        parked, self._parked = self._parked, []
        for job in filter(self._is_current, parked):
            is_ready = job.retry_at <= now and (job.record.start <= cheaper_from or not job.version)
            (self._checked if is_ready else self._parked).append(job)

    async def work(self) -> bool:
        """Take one step for the first job that can go on. Return False if there is none."""
        if not (queue := self._ready or self._checked):
            return False
        job = queue.popleft()
        if not self._is_current(job):
            return True
        try:
            await self._step(job)
        except FetchError as error:
            job.failures += 1
            if isinstance(error, UnfitError) or error.status == 400:
                self._fail(job, str(error))
                return True
            if job.failures >= MOST_TRIES:
                self._fail(job, str(error))
                job.retry_at = time.time() + RETRY_SECONDS
            self._parked.append(job)
            if isinstance(error, NoRoomError):  # The others would fare no better before the next decision.
                self._cramped = job
                self._parked += self._checked
                self._checked.clear()
        return True

    async def save(self) -> None:
        """Write the list. Raises `InputError` if the disk fails."""
        async with self._saving:
            self.unsaved = False
            data = msgspec.json.encode([job.record for job in self._jobs.values()])
            await asyncio.to_thread(write_atomically, self._path, data, 0o600)

    async def _step(self, job: _Job) -> None:
        """Learn an object's head if that is still to do, and otherwise fetch its next chunk."""

        def takes(entry: Entry) -> bool:
            return bool(self._part.stripes(entry.cut(0))) and self._may_fetch(job, entry.length)

        entry = await self._fetcher.head(job.locator, takes, whole=not job.record.divisible)
        is_new = not job.version
        self._describe(job, entry)
        while job.chunk in _chunks(entry) and not self._lacking(entry, job.chunk):
            job.chunk += 1
        if entry.length is None and not self._part.stripes(entry.cut(0)):
            return self._finish(job)
        if entry.length is not None and job.chunk not in _chunks(entry):
            return self._finish(job)
        if not entry.divisible or not self._may_fetch(job, entry.cut(job.chunk).size):
            return self._parked.append(job)
        if is_new:
            return self._checked.append(job)
        await self._fetcher.fill(job.locator, entry, job.chunk, self._lacking(entry, job.chunk))
        if self._lacking(entry, job.chunk):  # A user is fetching the rest.
            return self._parked.append(job)
        job.failures = 0
        job.chunk += 1
        if job.chunk in _chunks(entry):
            return self._checked.appendleft(job)
        return self._finish(job)

    def _describe(self, job: _Job, entry: Entry) -> None:
        """Note what the head says. Raises `UnfitError` if the announcement has outgrown the disk."""
        record = job.record
        if job.version != entry.version:
            job.chunk = 0
        if entry.length is not None and (not job.version or entry.length != record.length):
            # Two codings of an object that does not vary are the same bytes.
            twin = self._by_variant.get((entry.key, entry.variant))
            if not twin or twin is job or twin.record.group != record.group or not twin.version:
                cuts = map(entry.cut, islice(_chunks(entry), MOST_CHUNKS))
                size = sum(cut.bytes_in(self._part.stripes(cut)) for cut in cuts)
                room = self._store.disk.capacity - self._group_bytes[record.group]
                if size > room or len(_chunks(entry)) > MOST_CHUNKS:
                    raise UnfitError("this cell's part of the announcement is larger than its disk")
                self._group_bytes[record.group] += size * bool(record.group)
            self._untold.append((job, entry))
        job.version = entry.version
        job.state = "waiting"
        job.reason = ""
        record.variant, record.length, record.divisible = entry.variant, entry.length or 0, entry.divisible
        self._by_variant[entry.key, entry.variant] = job

    def _lacking(self, entry: Entry, chunk: int) -> int:
        return self._part.stripes(entry.cut(chunk)) & ~self._store.stripes(entry, chunk)

    def _may_fetch(self, job: _Job, size: int | None) -> bool:
        """Whether no cheaper hours come before the demand, and there should be room for so many bytes."""
        disk = self._store.disk
        has_room = job.decided or size is None or size <= disk.capacity - disk.used
        return has_room and job.record.start <= self._cheaper_from()

    def _cheaper_from(self) -> float:
        now = time.time()
        return self._price.next_below(self._price.mean(now, 1.0), now)

    def _finish(self, job: _Job) -> None:
        job.state = "held"
        self._finished.append((time.monotonic(), job))

    def _fail(self, job: _Job, reason: str) -> None:
        job.state = "failed"
        job.reason = reason
        self._monitor.warn("failed_prefetches", f"an announced object was not fetched: {reason}")

    def _is_current(self, job: _Job) -> bool:
        return self._jobs.get(job.record.wanted) is job

    def _enter(self, record: _Record) -> None:
        if old := self._jobs.get(record.wanted):
            self._remove(old)
        job = self._jobs[record.wanted] = _Job(record)
        if record.settled:
            self._by_variant[key_of(record.wanted.path), record.variant] = job
        else:
            self._ready.append(job)

    def _remove(self, job: _Job) -> None:
        record = job.record
        del self._jobs[record.wanted]
        if self._by_variant.get(name := (key_of(record.wanted.path), record.variant)) is job:
            del self._by_variant[name]
        self.unsaved = True

    def _load(self) -> list[_Record]:
        try:
            records = msgspec.json.decode(self._path.read_bytes(), type=list[_Record])
        except FileNotFoundError:
            return []
        except (OSError, ValueError, msgspec.DecodeError) as error:
            self._monitor.log.warning(
                "the announced objects are lost", file=str(self._path), reason=str(error)
            )
            return []
        return [record for record in records if record.until > time.time()]


def _chunks(entry: Entry) -> range:
    return range(-(-(entry.length or 0) // CHUNK_BYTES))

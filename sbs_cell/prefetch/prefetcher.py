"""The one object through which the rest of a cell uses prefetching.

The cell tells it what users ask for, the agent loop hands it decisions, and the agent exchanges paths with
the fleet through it. One task fetches the announced objects first, and then the last decision's orders.
"""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress

from sbs_agent import Amounts, Announcement, InputError
from sbs_agent.control.observations import Counts
from sbs_agent.ids import ContentId
from sbs_agent.service.monitor import Monitor
from sbs_cell.http.entry import Entry
from sbs_cell.http.messages import Request
from sbs_cell.placement.disk import Disk
from sbs_cell.placement.stripes import CHUNK_BYTES, Cut
from sbs_cell.prefetch.announced import Announced
from sbs_cell.prefetch.directory import Directory, Known
from sbs_cell.prefetch.fetcher import Fetcher, NoRoomError, UnfitError
from sbs_cell.prefetch.messages import Notice, Progress
from sbs_cell.prefetch.pacer import Pacer
from sbs_cell.prefetch.part import Part
from sbs_cell.source import FetchError, UnreachableError

# For how many seconds a content is left alone: if it is gone or uncacheable, if its fetch failed in another
# way, and if the cell has no URL or no room for it, or it belongs in a neighbour.
UNFIT_PAUSE, FAILED_PAUSE, UNKNOWN_PAUSE = 3600.0, 60.0, 600.0
ROUNDED_UP = 0.5  # An object that no interval's budget covers is fetched once this much has been ordered.


class Prefetcher:
    """Carries out a cell's prefetches while `running`. It is also the agent's `Host`."""

    def __init__(
        self, disk: Disk, fetcher: Fetcher, pacer: Pacer, part: Part, announced: Announced, monitor: Monitor
    ) -> None:
        self._disk = disk
        self._fetcher = fetcher
        self._pacer = pacer
        self._part = part
        self._announced = announced
        self._monitor = monitor
        self._directory = Directory()
        self._orders: deque[tuple[ContentId, int]] = deque()
        self._ordered: set[ContentId] = set()
        self._saved_up: dict[ContentId, float] = {}
        self._has_work = asyncio.Event()

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        task = asyncio.create_task(self._keep_working())
        try:
            yield
        finally:
            task.cancel()
            await asyncio.wait([task])

    def saw(self, request: Request) -> None:
        """Note a user's request, with all its fields."""
        self._directory.saw(request)

    def heard(self, content: str, entry: Entry, chunk: int) -> None:
        """Note that a user in range is being served this chunk."""
        self._directory.heard(content, entry, chunk)
        self._fetcher.ledger.requested(content)

    def is_ordered(self, content: str) -> bool:
        return content in self._ordered

    @property
    def reserve(self) -> float:
        """The bytes of the disk that the controller should leave free, for an object that found no room."""
        return min(self._announced.reserve, self._disk.capacity / 2)

    def void(self, target: str) -> None:
        self._fetcher.void(target)

    def with_paths(self, counts: Counts) -> Counts:
        return self._directory.with_paths(counts)

    def learn_paths(self, counts: Counts) -> None:
        self._directory.learn_paths(counts)

    def prefetch_traffic(self) -> dict[str, dict[str, int]]:
        return self._fetcher.ledger.traffic()

    async def announce(self, notice: Notice) -> list[Progress]:
        """Take in a notice, and say how far each of its objects is. Raises `InputError` if it is refused."""
        if not notice.ask_only:
            await self._announced.add(notice)
            self._has_work.set()
        return [self._announced.progress(wanted) for wanted in notice.objects]

    def before_tick(self, expect: Callable[[Announcement], None]) -> list[ContentId]:
        """Pass new announcements to `expect`, and return the contents that cannot be fetched now."""
        self._announced.tell(expect)
        self._fetcher.ledger.close_interval()
        return self._directory.unavailable()

    def obey(self, prefetch: Amounts, interval: float) -> None:
        """Take a decision's prefetches, in place of those that have not started."""
        cuts: dict[ContentId, Cut] = {}
        saved_up = {}
        budget = self._pacer.rate * interval
        for content, fraction in zip(prefetch.ids, prefetch.fractions, strict=True):
            known = self._find(content)
            if not known:
                self._directory.withhold(content, UNKNOWN_PAUSE)
            elif pause := self._directory.pause_of(known.locator.target):
                self._directory.withhold(content, pause)
            elif known.cut.count > 1 or (known.cut.size if known.divisible else known.length) <= budget:
                cuts[content] = known.cut
            elif self._part.stripes(known.cut):
                saved_up[content] = self._saved_up.get(content, 0.0) + fraction
            else:
                self._directory.withhold(content, UNKNOWN_PAUSE)
        self._saved_up = saved_up
        self._orders = deque(self._disk.prefetches(prefetch, cuts.get))
        self._orders.extendleft((content, 1) for content, share in saved_up.items() if share >= ROUNDED_UP)
        self._ordered = {content for content, _ in self._orders}
        self._announced.resume()
        self._has_work.set()

    def _find(self, content: ContentId) -> Known | None:
        return self._directory.find(content) or self._announced.find(str(content))

    async def _keep_working(self) -> None:
        while True:
            try:
                await asyncio.sleep(0)
                self._has_work.clear()
                if self._announced.unsaved:
                    with suppress(InputError):  # At worst, a restart checks some objects again.
                        await self._announced.save()
                if await self._announced.work():
                    continue
                if self._orders:
                    await self._carry_out(*self._orders.popleft())
                else:
                    await self._has_work.wait()
            except Exception as error:
                self._monitor.warn("internal_errors", "a prefetch failed", error=error)

    async def _carry_out(self, content: ContentId, stripes: int) -> None:
        known = self._find(content)
        if not known or not stripes & ~self._disk.stripes(content):
            return
        target = known.locator.target
        if self._directory.pause_of(target):
            return
        try:
            await self._fetch(content, known, stripes)
        except FetchError as error:
            self._monitor.warn("failed_prefetches", f"a prefetch failed: {error}")
            if isinstance(error, UnreachableError | NoRoomError):  # The other orders would fare no better.
                self._orders.clear()
            pause = {UnfitError: UNFIT_PAUSE, NoRoomError: UNKNOWN_PAUSE}.get(type(error), FAILED_PAUSE)
            # Stripes are kept as they come, and the next decision makes room for the rest.
            if not (isinstance(error, NoRoomError) and known.cut.count > 1):
                self._directory.pause(target, pause)
                self._directory.withhold(content, pause)

    async def _fetch(self, content: ContentId, known: Known, stripes: int) -> None:
        def is_named(entry: Entry) -> bool:
            has_chunk = entry.length is None or known.chunk * CHUNK_BYTES < entry.length
            return has_chunk and entry.content(known.chunk) == content

        def takes(entry: Entry) -> bool:
            # An order for some stripes of what proves indivisible is left to the cell whose part it is.
            return is_named(entry) and (is_whole or bool(self._part.stripes(entry.cut(0))))

        is_whole = known.cut.count == 1 and not (known.divisible and known.chunk)
        entry = await self._fetcher.head(known.locator, takes, whole=is_whole)
        if not is_named(entry):
            raise UnfitError("the URL no longer names this content")
        if entry.length is None:
            raise UnfitError("it cannot be divided, and belongs in another cell")
        self._directory.put(content, Known.of(known.locator, entry, known.chunk))
        if entry.divisible and entry.cut(known.chunk) == known.cut:
            await self._fetcher.fill(known.locator, entry, known.chunk, stripes)

"""Decides which stripes a cell admits, prefetches and evicts. It does no I/O, and the emulator runs it too.

The controller decides in fractions of contents. A `Disk` turns those fractions into stripes, and turns its
stripes back into fractions for the next report. The store keeps its files in line with the `Disk`.
"""

import math
from collections import OrderedDict
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from sbs_agent import Amounts, Decision, Requests, Storage
from sbs_agent.ids import ContentId
from sbs_cell.placement.eviction import EvictionQueue, stripes_to_evict
from sbs_cell.placement.stripes import (
    SMALL_BYTES,
    Cut,
    distance,
)

MOST_CONTENTS = 1_000_000  # Each content takes two files and some memory.
# The most contents named in a partial report or in an interval's requests. It is as many as a controller
# tracks by default.
MOST_REPORTED = 250_000
# A neighbour's copy is remembered over this many requests, because users have different cells in range.
# On a dense layout, remembering one request gained 0.3 points of offload, and four gained 0.5.
SHARED_MEMORY = 4
STEP = 200  # Contents handled in one step of `discard`, which takes about as long as a hit.
_ROUNDING = 1e-6  # A tolerance, in stripes. Fractions come back from the controller a few bits off.


@dataclass(slots=True)
class _Holding:
    """The stripes that the disk holds of one content, and when that content was last requested."""

    cut: Cut
    last_heard: int
    stripes: int = 0
    # Item i is the stripes that other cells also held at each of the last i + 1 requests.
    shared: tuple[int, ...] = ()


@dataclass(slots=True)
class _Heard:
    """The requests for one content since the last report."""

    size: int
    count: float = 0.0
    missed: float = 0.0
    elsewhere: float = 0.0


class Disk:
    """Tracks what one cell holds, within `capacity` bytes and `most_contents` contents.

    Nothing is deleted until its space is needed. The *window* is the evictable part of the disk: what the
    last decision discarded, and what misses have brought since. Its stripes are served like any others, and
    the least recently requested content is evicted first. Within a content, the stripes that neighbours also
    hold go first, and then those farthest from `offset`.
    """

    def __init__(self, capacity: float, offset: float, most_contents: int = MOST_CONTENTS) -> None:
        self.capacity = capacity
        self.offset = offset
        self.used = 0
        self._most_contents = most_contents
        self._requests = 0
        # Both start with the least recently requested. The window counts each content's evictable stripes.
        self._held: OrderedDict[ContentId, _Holding] = OrderedDict()
        self._window = EvictionQueue[int]()
        # These three record what has happened since the last report.
        self._heard: dict[ContentId, _Heard] = {}
        self._arrived: dict[ContentId, int] = {}  # How many stripes misses brought.
        self._changed: dict[ContentId, None] | None = None  # None while the next report must be full.

    def stripes(self, content: ContentId) -> int:
        holding = self._held.get(content)
        return holding.stripes if holding else 0

    def hear(self, content: ContentId, cut: Cut, count: float, missed: float, shared: int = 0) -> None:
        """Record that a user in range requested the share `count` of a content.

        `missed` is the share that was requested and that no cell held. `shared` is the stripes that other
        cells in range held.
        """
        is_elsewhere = cut.count == 1 and shared  # Another cell has it whole, so a copy here is needless.
        self._requests += 1
        if not is_elsewhere and (holding := self._held.get(content)):
            holding.last_heard = self._requests
            holding.shared = _still_shared(holding.shared, shared & holding.stripes)
            self._held.move_to_end(content)
            self._window.touch(content)
        heard = self._heard.get(content)
        if heard is None:
            if len(self._heard) >= MOST_REPORTED:
                return
            heard = self._heard[content] = _Heard(cut.size)
        heard.size = cut.size
        heard.count += count
        heard.missed += missed
        if is_elsewhere:
            heard.elsewhere += count

    def keep(self, content: ContentId, cut: Cut, stripes: int, prefetched: bool = False) -> list[ContentId]:
        """Admit as many of these stripes as there is room for, and return the contents that lost stripes.

        The content itself loses none, unless it was held with another cut. Prefetched stripes stay until a
        decision discards them. Any others join the window.
        """
        holding = self._held.get(content)
        if holding and holding.cut is not cut and holding.cut != cut:
            self.drop(content)
            holding = None
        held = holding.stripes if holding else 0
        new = stripes & cut.full & ~held
        if not new or min(cut.stripe, cut.size) > self.capacity or self._most_contents < 1:
            return []
        new, losers = self._make_room(cut, new, content)
        if not new:
            return losers
        if holding is None:
            if len(self._held) >= self._most_contents:
                losers = list(dict.fromkeys([*losers, self._drop_oldest()]))
            holding = self._held[content] = _Holding(cut, self._requests)
        self.used += cut.bytes_in(new)
        holding.stripes = held | new
        self._note_change(content)
        if not prefetched:
            count = new.bit_count()
            self._window.admit(content, count)
            self._arrived[content] = self._arrived.get(content, 0) + count
        return losers

    def drop(self, content: ContentId, stripes: int = -1) -> None:
        """Forget stripes that are corrupt, purged or changed. By default, forget all of the content's."""
        holding = self._held.get(content)
        if holding and (lost := holding.stripes & stripes):
            self._lose(content, holding, lost, holding.cut.bytes_in(lost))

    def report(self) -> tuple[Storage, Requests]:
        """Return the storage and the requests for the next tick.

        The first report lists all that is held, as does one after `report_all_next`. Others list only
        changes.
        """
        partial = self._changed is not None
        ids = list(self._held if self._changed is None else self._changed)
        holdings = [self._held.get(content) for content in ids]
        storage = Storage(
            self.capacity,
            ids,
            held=[holding.cut.share_in(holding.stripes) if holding else 0.0 for holding in holdings],
            sizes=[holding.cut.size if holding else None for holding in holdings],
            partial=partial,
            whole_up_to=SMALL_BYTES,
        )
        elsewhere = [heard.elsewhere for heard in self._heard.values()]
        requests = Requests(
            list(self._heard),
            counts=[heard.count for heard in self._heard.values()],
            sizes=[heard.size for heard in self._heard.values()],
            missed=[heard.missed for heard in self._heard.values()],
            elsewhere=elsewhere if any(elsewhere) else None,
        )
        self._heard = {}
        self._arrived = {}
        self._changed = {}
        return storage, requests

    def report_all_next(self) -> None:
        """The controller may have missed a report, so make the next one full."""
        self._changed = None

    def obey(
        self, decision: Decision, cut_of: Callable[[ContentId], Cut | None]
    ) -> list[tuple[ContentId, int]]:
        """Make the discards evictable, and return the stripes to prefetch, best first.

        The caller fetches them and hands them to `keep`. `cut_of` gives None for what it cannot fetch.
        """
        for _ in self.discard(decision.discard):
            pass
        return self.prefetches(decision.prefetch, cut_of)

    def discard(self, amounts: Amounts) -> Iterator[None]:
        """Make the discarded stripes evictable, which is the first half of `obey`.

        It yields after each short step, and the disk may be used between steps.
        """
        counts: dict[ContentId, int] = {}
        yield from self._whole_stripes(amounts, counts)
        contents = list(counts)
        ages = list[int]()
        for start in range(0, len(contents), STEP):
            holdings = map(self._held.get, contents[start : start + STEP])
            ages += [holding.last_heard if holding else 0 for holding in holdings]
            yield
        by_age = np.argsort(ages, kind="stable")
        window = EvictionQueue[int]()
        for start in range(0, len(contents), STEP):
            chosen = map(contents.__getitem__, by_age[start : start + STEP].tolist())
            window.update((content, counts[content]) for content in chosen if counts[content])
            yield
        old, self._window = self._window, window
        self._catch_up()
        while len(old) > STEP:  # Freeing a large window at once would stall hits.
            yield
            for _ in range(STEP):
                old.popitem()

    def _catch_up(self) -> None:
        """Update a new window with the requests and changes that came after the last report."""
        window = self._window
        held = self._held
        for content in list(window) if self._changed is None else self._changed:
            if content in window:
                window.shrink(content, max(window[content] - self.stripes(content).bit_count(), 0))
        recent = [content for content in {**self._heard, **self._arrived} if content in held]
        for content in sorted(recent, key=lambda content: held[content].last_heard):
            if count := window.pop(content, 0) + self._arrived.get(content, 0):
                window[content] = min(count, held[content].stripes.bit_count())

    def _whole_stripes(self, discard: Amounts, counts: dict[ContentId, int]) -> Iterator[None]:
        """Round the discards to whole stripes by largest remainder, which preserves their sum.

        If each were rounded alone, contents of one stripe could all be kept, leaving no window, or all be
        discarded.
        """
        remainders = []
        owed = 0.0
        for done, (content, fraction) in enumerate(zip(discard.ids, discard.fractions, strict=True), 1):
            if done % STEP == 0:
                yield
            if (holding := self._held.get(content)) is None:
                continue
            cut = holding.cut
            if fraction >= cut.share_in(holding.stripes) - _ROUNDING / cut.count:
                counts[content] = holding.stripes.bit_count()
                continue
            whole, remainder = divmod(fraction * cut.size / cut.stripe, 1)
            counts[content] = int(whole)
            remainders.append((remainder, content, cut.stripe))
            owed += remainder * cut.stripe
        remainders.sort(key=lambda entry: -entry[0])
        for _, content, stripe in remainders:
            if owed < stripe / 2:
                break
            counts[content] += 1
            owed -= stripe

    def prefetches(
        self, prefetch: Amounts, cut_of: Callable[[ContentId], Cut | None]
    ) -> list[tuple[ContentId, int]]:
        """Return the stripes to prefetch, best first. This is the second half of `obey`."""
        wishes = []
        budget = 0.0
        for content, fraction in zip(prefetch.ids, prefetch.fractions, strict=True):
            if cut := cut_of(content):
                level = cut.share_in(self.stripes(content)) + fraction
                wishes.append((level, content, cut, fraction * cut.size / cut.stripe))
                budget += (fraction + _ROUNDING / cut.count) * cut.size
        # The level ranks by popularity, because a more popular content is never held less.
        wishes.sort(key=lambda wish: -wish[0])
        chosen = []
        owed = 0.0  # Bytes lost in rounding so far. Many wishes for under half a stripe must still add up.
        for level, content, cut, amount in wishes:
            if cut.count == 1:
                # A single stripe cannot be split, so it goes to the cells whose arc of the circle covers it.
                stripes = int(distance(cut.turn, self.offset) <= level / 2) & ~self.stripes(content)
            else:
                count = min(int(amount + owed / cut.stripe + 1 / 2), math.ceil(amount - _ROUNDING))
                owed += (amount - count) * cut.stripe
                stripes = cut.nearest_stripes(self.offset, ~self.stripes(content), count)
            if stripes := self._fitting(cut, stripes, budget):
                chosen.append((content, stripes))
                budget -= cut.bytes_in(stripes)
        return chosen

    def _fitting(self, cut: Cut, stripes: int, room: float) -> int:
        """Return as many of these stripes as fit in `room` bytes, choosing those nearest to the offset."""
        if cut.bytes_in(stripes) <= room:
            return stripes
        return cut.nearest_stripes(self.offset, stripes, int(room // cut.stripe))

    def _make_room(self, cut: Cut, stripes: int, content: ContentId) -> tuple[int, list[ContentId]]:
        """Evict other contents' stripes from the window.

        Return the stripes that now fit, and the contents that lost some.
        """
        room = self.capacity - self.used
        needed = cut.bytes_in(stripes)
        victims = []
        for victim, count in self._window.items():
            if room >= needed:
                break
            if victim != content:
                holding = self._held[victim]
                lost, freed = stripes_to_evict(
                    holding.cut, holding.stripes, holding.shared, self.offset, count, needed - room
                )
                room += freed
                victims.append((victim, holding, lost, freed))
        if room < needed and not (stripes := self._fitting(cut, stripes, room)):
            return 0, []  # Nothing is evicted if not even one stripe would fit.
        losers = []
        for victim, holding, lost, freed in victims:
            self._lose(victim, holding, lost, freed)
            losers.append(victim)
        return stripes, losers

    def _drop_oldest(self) -> ContentId:
        """Evict the least recently requested content, because there are too many contents.

        Recency alone decides this, since the controller counts only bytes.
        """
        oldest = next(iter(self._held))
        self.drop(oldest)
        return oldest

    def _lose(self, content: ContentId, holding: _Holding, stripes: int, size: int) -> None:
        self.used -= size
        holding.stripes &= ~stripes
        if holding.stripes:
            self._window.shrink(content, stripes.bit_count())
        else:
            del self._held[content]
            self._window.pop(content, None)
            self._arrived.pop(content, None)
        self._note_change(content)

    def _note_change(self, content: ContentId) -> None:
        if self._changed is not None:
            self._changed[content] = None
            if len(self._changed) > MOST_REPORTED:
                self.report_all_next()


def _still_shared(before: tuple[int, ...], now: int) -> tuple[int, ...]:
    return (now, *[now & earlier for earlier in before[: SHARED_MEMORY - 1]]) if now else ()

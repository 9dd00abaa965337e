"""The state machine of one request, from the first look at the cells to the last byte.

    LOOKING ---> FETCHING ---> CONFIRMING ---> SENDING ---> ENDED
       |  a miss, or stale     the first gaps     ^
       +------------------------------------------+  a hit

A hit is sent from the cells that hold it. On a miss, one cell sends the user's own request to the origin. A
fresh object that is partly held has its gaps fetched with Range. If a cell fails, the rest of the body is
planned again. If a gap brings a surprise, the exchange starts over with the user's own request.

Each method takes the outcome of the last step and returns the next. `serving/driver.py` carries them out.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from enum import Enum, auto
from functools import partial
from itertools import islice

import msgspec

from sbs_cell.exchange.coverage import Coverage
from sbs_cell.exchange.delivery import Delivery
from sbs_cell.exchange.steps import End, Fetch, Look, Open, Pause, Respond, Send, Step, Stream
from sbs_cell.http import freshness, rules, variants
from sbs_cell.http.entry import Entry, key_of
from sbs_cell.http.messages import Request
from sbs_cell.http.responses import Outline, outline
from sbs_cell.placement.stripes import CHUNK_BYTES, nearest, turn_of
from sbs_cell.source import (
    CellLostError,
    ChangedError,
    FetchedHead,
    FetchError,
    FetchOptions,
    Holding,
    OriginError,
    Source,
    UnreachableError,
)

MOST_SPARES = 4  # The most cells out of range that are tried at once, when none in range replies.
MOST_RESTARTS = 3
MOST_RETRIES = 2  # Failures in a row that bring no byte, beyond one for each cell.
PAUSE_SECONDS = 0.25  # After the origin has failed. It doubles with each restart.
HOLDINGS_SECONDS = 2.0  # After this long, another user may have brought what was a gap.
# How many bytes ahead parts are opened. Gaps are opened twice the backhaul's bandwidth-delay product ahead.
HELD_AHEAD, LEAST_GAP_AHEAD, MOST_GAP_AHEAD = CHUNK_BYTES // 2, 2 * CHUNK_BYTES, 8 * CHUNK_BYTES
_BUSY = (429, 503)


class State(Enum):
    LOOKING = auto()
    FETCHING = auto()
    CONFIRMING = auto()
    SENDING = auto()
    ENDED = auto()


class Exchange:
    """One request to the cells `in_range`. If they all fail, `spares` are tried.

    `changed` says when targets were last changed through this handler, which a cell may have missed. The
    driver sets `now` before each call, and `frugal` while memory is scarce. It closes each stream that is not
    in `streams`.
    """

    def __init__(
        self,
        request: Request,
        in_range: Sequence[Source],
        spares: Sequence[Source],
        changed: Mapping[str, float],
        boundary: str,
        uploads: bool = False,
        refreshes: bool = False,
    ) -> None:
        """With `refreshes` there is no user, and the exchange only revalidates what is stored."""
        self.request = request
        self.state = State.LOOKING
        self.now = 0.0
        self.frugal = False
        self.streams: set[Stream] = set()
        self._in_range = in_range
        self._spares = spares
        self._changed = changed
        self._boundary = boundary
        self._bypasses = uploads or rules.bypasses(request)
        self._refreshes = refreshes
        self._then: Callable[[], Step] = self.start  # What follows the step that is being carried out.

        self._cells: list[Source] = []
        self._holdings: dict[Source, Holding] = {}
        self._early: list[Stream] = []
        self._cut_off: set[Source] = set()
        self._looked = 0.0
        self._tried_spares = self._overruled = False

        self._candidates: list[Source] = []
        self._asked: set[Source] = set()
        self._options = FetchOptions()
        self._reason = "miss"
        self._stand_in: Entry | None = None  # What may be served if revalidation fails.

        self._delivery: Delivery | None = None
        self._ranged_length: int | None = None  # That of the object whose ranges are being sent.
        self._began = self._delay = 0.0
        self._sent = self._restarts = self._failures = 0
        self._has_gaps = self._surprised = False

    def start(self) -> Step:
        self.state = State.LOOKING
        self.streams = set()
        self._delivery = None
        return self._look(self._decide, early=not (self._bypasses or self._refreshes or self._surprised))

    def looked(self, found: Mapping[Source, Holding | FetchError], early: list[Stream]) -> Step:
        holdings = {cell: holding for cell, holding in found.items() if isinstance(holding, Holding)}
        if not holdings:
            return self._nobody_replied([error for error in found.values() if isinstance(error, FetchError)])
        self._cells = [cell for cell in holdings if cell in self._in_range] or list(holdings)
        # The cells that heard of a purge overrule one that was away.
        purged = max(holding.purged for holding in holdings.values())
        self._holdings = {}
        for cell in self._cells:
            holding = holdings[cell]
            if holding.entry and holding.entry.freshness.received <= purged:
                holding = Holding(holding.target, cut_off=holding.cut_off)
                self._overruled = True
            self._holdings[cell] = holding
        self._early = early
        self.streams.update(early)
        self._looked = self.now
        return self._then()

    def fetched(self, head: FetchedHead, lead: Stream) -> Step:
        """Take the origin's response. `lead` is the stream of its body."""
        self.streams.add(lead)
        if head.status in _BUSY and self._surprised and self._restarts < MOST_RESTARTS:
            return self._restart(OriginError("the origin is busy"))  # Our own gaps may have taken its slots.
        if head.status in rules.ORIGIN_FAULTS and (entry := self._stale_stand_in(disconnected=False)):
            return self._serve(entry, f"fwd={self._reason}; fwd-status={head.status}")
        handling = f"fwd={self._reason}; fwd-status={head.status}" + "; stored" * head.stored
        entry = head.entry
        if entry is None:
            return self._relay(
                Respond(head.status, head.fields, handling, invalidated=(*head.invalidated,)), lead
            )
        if entry.length is None and self._ranged_length and self._sent:
            entry = msgspec.structs.replace(entry, length=self._ranged_length)  # The user has part of a 206.
            lead.spans = [(0, self._ranged_length)]
        plan = outline(entry, self.request, self._boundary)
        if plan.parts is None:
            return self._relay(self._head(entry, plan, handling, from_origin=True), lead)
        if self._refreshes:
            return self._end()  # A cell finishes a small download by itself.
        if lead.spans:
            return self._serve(entry, handling, lead)
        if head.status == 304 and self._coverage(entry).first_gap(plan.spans) is None:
            return self._serve(entry, handling)
        return self._look(partial(self._serve, entry, handling))  # Another user's request may be bringing it.

    def stalled(self, cell: Source) -> Step:
        """A cell that is fetching has found its backhaul dead. It goes on trying while another is asked."""
        self._cut_off.add(cell)
        return self._ask_next()

    def done(self) -> Step:
        return self._then()

    def failed(self, cell: Source | None, error: FetchError, sent: int = 0) -> Step:
        """Take the failure of a step, which had sent the user so many bytes."""
        if cell and isinstance(error, UnreachableError):
            self._cut_off.add(cell)
        if self.state is State.FETCHING:
            return self._fetch_failed(cell, error)
        if self._bypasses or error.status != 502:
            return self._end(error)
        if sent and self._delivery:
            self._advance(sent)
        self._failures += 1
        is_hopeless = self._failures > MOST_RETRIES + len(self._in_range)
        if isinstance(error, ChangedError) or is_hopeless:
            self._surprised = True
        elif self._delivery:
            self._delivery.abandon_streams()
            self.streams = set()
            if self.state is State.CONFIRMING:
                return self.start()
            again = partial(self._look, self._resume)
            return self._pause(PAUSE_SECONDS, again) if isinstance(error, OriginError) else again()
        return self._restart(error)

    # Looking

    def _look(self, then: Callable[[], Step], early: bool = False) -> Step:
        self._then = then
        self._tried_spares = False
        cells = [cell for cell in self._in_range if cell.reachable]
        return Look(cells, early) if cells else self._nobody_replied([])

    def _nobody_replied(self, errors: list[FetchError]) -> Step:
        if refusal := next((error for error in errors if not isinstance(error, CellLostError)), None):
            return self._end(refusal)
        if self._tried_spares:
            return self._end(CellLostError("no cell answers"))
        self._tried_spares = True
        spares = (cell for cell in self._spares if cell.reachable and cell not in self._in_range)
        # A cell that was down a moment ago is still better than none.
        return Look([*self._in_range, *islice(spares, MOST_SPARES)])

    def _decide(self) -> Step:
        request = self.request
        if self._bypasses:
            return self._fetch("bypass" if request.method in ("GET", "HEAD") else "method")
        entries = (holding.entry for holding in self._holdings.values() if holding.entry)
        entry = max(entries, key=variants.preference, default=None)
        if entry is None or self._surprised:
            return self._fetch("miss", insist=self._surprised or self._overruled)
        if entry.freshness.received < self._changed.get(entry.target, 0.0):
            entry = rules.invalidated(entry)
        plan = outline(entry, request, self._boundary)
        gap = self._coverage(entry).first_gap(plan.spans)
        fresh = freshness.reusable(entry.freshness, request, self.now)
        if gap is None and not self._refreshes:
            if fresh or freshness.reusable_while_revalidating(entry.freshness, request, self.now):
                handling = f"hit; ttl={int(entry.freshness.remaining(self.now))}"
                return self._serve(entry, handling, plan=plan, refresh=not fresh)
        elif gap and (not entry.divisible or self._is_wary() or self._is_all_gap(entry, gap[1])):
            return self._fetch("miss", insist=True)
        elif gap and fresh and gap[0] < LEAST_GAP_AHEAD and not self._refreshes:
            return self._unless_only_if_cached() or self._serve(entry, "fwd=partial", plan=plan)
        # Fetching a far gap would reveal a change too late, so a fresh object with one is revalidated too.
        reason = "partial" if fresh else "request" if entry.freshness.remaining(self.now) > 0 else "stale"
        return self._fetch(reason, True, entry, stand_in=fresh or gap is None)

    def _is_all_gap(self, entry: Entry, gap: tuple[int, int]) -> bool:
        """Whether the user wants the whole object and no cell has any of it, which is a plain miss."""
        return gap == (0, entry.length) and "Range" not in self.request.headers

    def _is_wary(self) -> bool:
        return any(holding.wary for holding in self._holdings.values())

    def _coverage(self, entry: Entry) -> Coverage:
        return Coverage(entry, self._cells, self._holdings)

    def _unless_only_if_cached(self) -> Step | None:
        if "only-if-cached" in self.request.directives and not self._bypasses:  # RFC 9111, section 5.2.1.7.
            return self._end(FetchError("it is not cached, and the request said only-if-cached", 504))
        return None

    # Fetching

    def _fetch(
        self, reason: str, insist: bool = False, validate: Entry | None = None, stand_in: bool = False
    ) -> Step:
        """Send the request upstream through the cell whose offset is nearest to the hash of the target.

        Other users' requests go to the same cell, so they can be collapsed. A revalidation prefers the cells
        that hold the version. Those that cannot reach the origin come last.
        """
        self.state = State.FETCHING
        self._reason = reason
        self._stand_in = validate if stand_in else None
        cells = self._cells
        version = validate.version if validate else None
        self._options = FetchOptions(insist, version, tuple(cell.name for cell in cells), self._is_wary())
        point = turn_of(key_of(self._holdings[cells[0]].target))
        self._candidates = [cells[index] for index in nearest(point, [cell.offset for cell in cells])]
        self._candidates.sort(key=lambda cell: (self._is_cut_off(cell), self._version_in(cell) != version))
        self._asked = set()
        return self._unless_only_if_cached() or self._ask_next()

    def _ask_next(self) -> Step:
        if not self._candidates:
            return Fetch(None, self._options)
        self._asked.add(cell := self._candidates.pop(0))
        has_better = not self._bypasses and not all(map(self._is_cut_off, self._candidates))
        return Fetch(cell, self._options, hedged=has_better)

    def _fetch_failed(self, cell: Source | None, error: FetchError) -> Step:
        if self._bypasses:  # It may not be safe to repeat (RFC 9110, section 9.2.2).
            return self._end(error)
        self._asked -= {cell}
        if self._asked or (self._candidates and isinstance(error, CellLostError | UnreachableError)):
            return self._ask_next()
        if isinstance(error, CellLostError):
            return self._restart(error)
        if isinstance(error, OriginError) and self._options.validate:
            if entry := self._stale_stand_in(disconnected=True):
                return self._serve(entry, f"fwd={self._reason}; detail=origin-unreachable")
            error = type(error)(str(error), 504)  # RFC 9111, section 5.2.2.2.
        return self._end(error)

    def _stale_stand_in(self, disconnected: bool) -> Entry | None:
        entry = self._stand_in
        if entry is None or self._refreshes:
            return None
        if self._reason == "partial":  # It is fresh, and the user may want no more than is held.
            return entry
        may = freshness.reusable_on_error(entry.freshness, self.request, self.now, disconnected)
        return entry if may else None

    def _is_cut_off(self, cell: Source) -> bool:
        return cell in self._cut_off or self._holdings[cell].cut_off

    def _version_in(self, cell: Source) -> str | None:
        entry = self._holdings[cell].entry
        return entry.version if entry else None

    # Sending

    def _relay(self, head: Respond, lead: Stream) -> Step:
        """Pass on a response that is not stored, or whose length is not known."""

        def send() -> Step:
            self._then = self._end
            return Send(lead, 0, None, [])

        self.state = State.SENDING
        self.streams = {lead}
        self._then = send
        if head.status == 200 and self.request.method == "GET":
            # If this breaks off, only another whole response can continue it, whatever the user asked for.
            self.request = rules.plain(self.request)
        return head

    def _serve(
        self,
        entry: Entry,
        handling: str,
        lead: Stream | None = None,
        plan: Outline | None = None,
        refresh: bool = False,
    ) -> Step:
        """Plan the response from an entry. Its first gaps are opened first, which confirms the version."""
        plan = plan or outline(entry, self.request, self._boundary)
        ready = [lead] if lead else [s for s in self._early if self._version_in_range(s) == entry.version]
        self._delivery = delivery = Delivery(plan.parts or [], self._coverage(entry), ready)
        self.streams = delivery.streams
        self.state = State.CONFIRMING
        gap = None if lead or handling.startswith("hit") else delivery.coverage.first_gap(plan.spans)
        if gap and (not entry.divisible or self._is_wary()):
            return self.failed(
                None, ChangedError("a part of the object is gone, and cannot be fetched alone")
            )
        self._has_gaps = gap is not None
        self._ranged_length = entry.length if plan.status == 206 else None
        asked = self.now
        head = self._head(entry, plan, handling, lead is not None)
        head = replace(head, patched=self._has_gaps and plan.status == 200, refresh=refresh)

        def respond() -> Step:
            self.state = State.SENDING
            self._began = self.now
            self._delay = self.now - asked
            self._then = self._send
            return head

        if not gap or not (orders := delivery.plan(LEAST_GAP_AHEAD, self._fetchers())):
            return respond()
        self._then = respond
        gaps = [stream for stream, order in orders.items() if order.fetches]
        # Waiting for all of them would hold the first byte back while connections are opened.
        return Open(orders, [each for each in gaps if each.spans[0][0] < gaps[0].spans[0][0] + CHUNK_BYTES])

    def _head(self, entry: Entry, plan: Outline, handling: str, from_origin: bool) -> Respond:
        age = int(entry.freshness.age(self.now))  # RFC 9111, section 5.1.
        fields = [*plan.fields, ("Age", str(age))] if age or not from_origin else plan.fields
        return Respond(plan.status, fields, handling, entry.divisible)

    def _send(self) -> Step:
        delivery = self._delivery
        assert delivery
        if delivery.is_complete:
            return self._end()
        is_recent = self.now - self._looked < HOLDINGS_SECONDS
        try:
            orders = delivery.plan(self._ahead(), self._fetchers() if is_recent else ())
        except ChangedError as error:
            return self.failed(None, error)
        if orders is None:
            return self._look(self._resume)
        if orders:
            self._then = self._send
            return Open(orders, [])
        step = delivery.next()
        self._then = partial(self._was_sent, step.length or 0 if isinstance(step, Send) else 0)
        return step

    def _was_sent(self, length: int) -> Step:
        self._advance(length)
        return self._send()

    def _advance(self, sent: int) -> None:
        assert self._delivery
        self._delivery.advance(sent)
        self._sent += sent
        self._failures = 0

    def _resume(self) -> Step:
        assert self._delivery
        self._delivery.coverage = self._coverage(self._delivery.coverage.entry)
        self.streams = self._delivery.streams
        return self._send()

    def _ahead(self) -> int:
        if self.frugal:
            return 0
        if not self._has_gaps:
            return HELD_AHEAD
        rate = self._sent / max(self.now - self._began, self._delay, 1e-3)
        return int(min(max(2 * rate * self._delay, LEAST_GAP_AHEAD), MOST_GAP_AHEAD))

    def _fetchers(self) -> list[Source]:
        return [cell for cell in self._cells if not self._is_cut_off(cell)] or self._cells

    def _version_in_range(self, stream: Stream) -> str | None:
        return self._version_in(stream.cell) if stream.cell in self._holdings else None

    # Failing

    def _restart(self, error: FetchError) -> Step:
        self._restarts += 1
        if self._restarts > MOST_RESTARTS:
            return self._end(error)
        self.streams = set()
        if isinstance(error, OriginError):
            return self._pause(PAUSE_SECONDS * 2**self._restarts, self.start)
        return self.start()

    def _pause(self, seconds: float, then: Callable[[], Step]) -> Step:
        self._then = then
        return Pause(seconds)

    def _end(self, error: FetchError | None = None) -> Step:
        self.state = State.ENDED
        self.streams = set()
        return End(error)

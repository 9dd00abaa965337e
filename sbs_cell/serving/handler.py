"""Serves users' requests as one shared cache made of the cells in range. Cells and gateways both run it.

For each request, the handler looks at what the cells hold, and decides between a hit, a revalidation and a
miss. `gather` then builds the body, and `resume` continues it if it breaks off.
"""

import asyncio
import secrets
import time
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from urllib.parse import quote

from multidict import CIMultiDict

from sbs_cell.cell import Cell
from sbs_cell.http import fields, freshness, rules
from sbs_cell.http.entry import Entry
from sbs_cell.http.messages import Request
from sbs_cell.http.responses import Outline, outline
from sbs_cell.recent import Recent
from sbs_cell.serving.cells_in_range import CellsInRange
from sbs_cell.serving.gather import GatheredBody, first_gap
from sbs_cell.serving.resume import Response, ResumingBody
from sbs_cell.source import Body, CellLostError, Chain, ChangedError, Fetched, FetchError, OriginError, Source

MOST_TRIES = 3  # Attempts at one request, before any byte is sent.
MOST_INVALIDATED = 20_000
MOST_REFRESHES = 64  # The most revalidations that run in the background at once.
_NOT_PLAIN = tuple(rules.CONDITIONS | rules.RANGE_FIELDS)


def pseudonym(name: str) -> str:
    """Return a cell's name as an HTTP token, for Via and Cache-Status."""
    return f"sbs-{quote(name, safe='')}"


class Handler:
    """Turns requests into responses.

    `cells` are all the cells that it may use. If a request names no cells in range, all of them are.
    """

    def __init__(self, name: str, cells: Sequence[Source]) -> None:
        self._name = pseudonym(name)
        self._cells = cells
        self._alone = cells[0] if len(cells) == 1 and isinstance(cells[0], Cell) else None
        self._boundary = secrets.token_hex(16)
        # When each target last changed. A cell that was down at the time missed the invalidation.
        self._invalidated: Recent[str, float] = Recent(MOST_INVALIDATED)
        self._refreshes: dict[str, asyncio.Task[None]] = {}
        self._invalidations: set[asyncio.Task[None]] = set()

    async def close(self) -> None:
        for task in self._refreshes.values():
            task.cancel()
        await asyncio.gather(*self._refreshes.values(), *self._invalidations, return_exceptions=True)

    async def respond(
        self, request: Request, in_range: Sequence[Source] | None, upload: Body | None
    ) -> Response:
        """Return the response to a request. Raises `FetchError` if the user can only be sent an error."""
        in_range = in_range or self._cells
        if request.method in ("OPTIONS", "TRACE") and request.headers.get("Max-Forwards") == "0":
            return Response(
                204 if request.method == "OPTIONS" else 405, [("Allow", "GET, HEAD, OPTIONS")], Chain()
            )
        if upload or rules.bypasses(request):
            return await self._forward(CellsInRange(request, in_range, self._cells), upload)
        if self._alone and (hit := self._plain_hit(self._alone, request)):
            return hit
        again = partial(self._try_until_started, request, in_range)
        response = await again()
        return Response(response.status, response.fields, ResumingBody(response, again))

    def refusal(self, error: FetchError) -> Response:
        text = f"{error}\n".encode()
        head = [("Content-Type", "text/plain; charset=utf-8"), ("Content-Length", str(len(text)))]
        head += [("Cache-Control", "no-store"), ("X-Content-Type-Options", "nosniff")]
        return Response(error.status, head, Chain([text]))

    def note_change(self, target: str) -> None:
        self._invalidated.put(target, time.time())

    def _plain_hit(self, cell: Cell, request: Request) -> Response | None:
        """Serve a simple hit as `_try` would, at half the cost, since a lone cell has nothing to gather."""
        if request.method != "GET" or request.target in self._invalidated:
            return None
        if any(map(request.headers.__contains__, _NOT_PLAIN)) or not (
            hit := cell.hit(request, now := time.time())
        ):
            return None
        entry, data = hit
        plan = outline(entry, request, self._boundary)
        head = [*plan.fields, ("Age", str(int(entry.freshness.age(now))))]
        handling = f"hit; ttl={int(entry.freshness.remaining(now))}"
        return Response(plan.status, self._signed(head, handling), Chain([data]))

    async def _try_until_started(self, request: Request, in_range: Sequence[Source]) -> Response:
        refetch = False
        for _ in range(MOST_TRIES - 1):
            nearby = CellsInRange(request, in_range, self._cells)
            try:
                return await self._try(nearby, refetch)
            except ChangedError:
                refetch = True
                await _invalidate(nearby.cells, [request.target])
            except CellLostError:
                if not any(cell.reachable for cell in self._cells):
                    break
        return await self._try(CellsInRange(request, in_range, self._cells), refetch)

    async def _try(self, nearby: CellsInRange, refetch: bool) -> Response:
        request = nearby.request
        entry = await nearby.look()
        if entry is None or refetch:
            _check_may_forward(request)
            return await self._from_fetched(nearby, await nearby.ask(refetch, None), "miss")
        if entry.freshness.received < self._invalidated.get(request.target, 0.0):
            entry = rules.invalidated(entry)
        now = time.time()
        plan = outline(entry, request, self._boundary)
        gap = first_gap(nearby, entry, plan.spans)
        fresh = freshness.reusable(entry.freshness, request, now)
        if gap is None and (fresh or self._refreshes_meanwhile(nearby, entry, now)):
            return await self._from_entry(
                nearby, entry, plan, f"hit; ttl={int(entry.freshness.remaining(now))}"
            )
        _check_may_forward(request)
        # Fetching a gap in the first chunk reveals a change before any byte is sent. A later gap would reveal
        # it too late, so that case is revalidated first.
        if fresh and gap == 0 and entry.divisible:
            return await self._from_entry(nearby, entry, plan, "fwd=partial")
        reason = "partial" if fresh else "request" if entry.freshness.remaining(now) > 0 else "stale"
        return await self._revalidate(nearby, entry, plan, reason, complete=gap is None)

    async def _revalidate(
        self, nearby: CellsInRange, entry: Entry, plan: Outline, reason: str, complete: bool
    ) -> Response:
        def will_do(disconnected: bool) -> bool:
            if reason == "partial":  # It is fresh, and the user may want no more than is held.
                return entry.divisible
            return complete and freshness.reusable_on_error(
                entry.freshness, nearby.request, time.time(), disconnected
            )

        try:
            fetched = await nearby.ask(True, entry if complete or entry.divisible else None)
        except OriginError as error:
            if not will_do(disconnected=True):
                raise OriginError(str(error), 504) from None
            return await self._from_entry(nearby, entry, plan, f"fwd={reason}; detail=origin-unreachable")
        status = fetched.head.status
        if status in rules.ORIGIN_FAULTS and will_do(disconnected=False):
            fetched.body.close()
            return await self._from_entry(nearby, entry, plan, f"fwd={reason}; fwd-status={status}")
        return await self._from_fetched(nearby, fetched, reason)

    async def _from_fetched(self, nearby: CellsInRange, fetched: Fetched, reason: str) -> Response:
        head = fetched.head
        handling = f"fwd={reason}; fwd-status={head.status}" + "; stored" * head.stored
        if head.entry is None:
            return Response(head.status, self._signed(head.fields, handling), fetched.body)
        if head.end == 0 and head.status != 304:  # Another user's request brought it.
            await nearby.look()
        return await self._from_entry(
            nearby, head.entry, outline(head.entry, nearby.request, self._boundary), handling, fetched
        )

    async def _from_entry(
        self, nearby: CellsInRange, entry: Entry, plan: Outline, handling: str, lead: Fetched | None = None
    ) -> Response:
        age = int(entry.freshness.age(time.time()))
        head = self._signed([*plan.fields, ("Age", str(age))] if age or not lead else plan.fields, handling)
        if lead and plan.parts is None:
            return Response(plan.status, head, lead.body)
        body = GatheredBody(nearby, entry, plan.parts or [], lead)
        try:
            first = await body.start()
        except BaseException:
            body.close()
            raise
        return Response(plan.status, head, Chain([*first, body]), entry.divisible)

    async def _forward(self, nearby: CellsInRange, upload: Body | None) -> Response:
        await nearby.look()  # This finds a cell that is alive.
        try:
            fetched = await nearby.forward(upload)
        except BaseException:
            if nearby.request.method not in rules.SAFE_METHODS:  # The origin may have acted all the same.
                self._invalidate_everywhere([nearby.request.target])
            raise
        try:
            if fetched.head.invalidated:
                await asyncio.shield(self._invalidate_everywhere(fetched.head.invalidated))
        except BaseException:
            fetched.body.close()
            raise
        reason = "bypass" if nearby.request.method in ("GET", "HEAD") else "method"
        head = self._signed(fetched.head.fields, f"fwd={reason}; fwd-status={fetched.head.status}")
        return Response(fetched.head.status, head, fetched.body)

    def _invalidate_everywhere(self, targets: list[str]) -> asyncio.Task[None]:
        for target in targets:
            self.note_change(target)
        task = asyncio.create_task(_invalidate([cell for cell in self._cells if cell.reachable], targets))
        self._invalidations.add(task)
        task.add_done_callback(self._invalidations.discard)
        return task

    def _refreshes_meanwhile(self, nearby: CellsInRange, entry: Entry, now: float) -> bool:
        """Start revalidating a stale entry, if it may be served while that goes on."""
        request = nearby.request
        if not freshness.reusable_while_revalidating(entry.freshness, request, now):
            return False
        if request.target not in self._refreshes:
            if len(self._refreshes) >= MOST_REFRESHES:
                return False
            plain = fields.without(request.headers.items(), rules.CONDITIONS | rules.RANGE_FIELDS)
            task = asyncio.create_task(
                _refresh(CellsInRange(Request("GET", request.target, CIMultiDict(plain)), nearby.cells))
            )
            task.add_done_callback(lambda _: self._refreshes.pop(request.target))
            self._refreshes[request.target] = task
        return True

    def _signed(self, head: fields.Pairs, handling: str) -> fields.Pairs:
        return [*head, ("Via", f"1.1 {self._name}"), ("Cache-Status", f"{self._name}; {handling}")]


def _check_may_forward(request: Request) -> None:
    if "only-if-cached" in request.directives:
        raise FetchError("it is not cached, and the request said only-if-cached", 504)


async def _invalidate(cells: Sequence[Source], targets: list[str]) -> None:
    await asyncio.gather(*(cell.invalidate(targets) for cell in cells), return_exceptions=True)


async def _refresh(nearby: CellsInRange) -> None:
    with suppress(FetchError):
        fetched = await nearby.ask(True, await nearby.look())
        try:
            # Stripes of a divisible object are fetched when somebody wants them.
            while fetched.head.entry and not fetched.head.entry.divisible and await fetched.body.read():
                pass
        finally:
            fetched.body.close()

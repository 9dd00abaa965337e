"""Answering users as one shared cache, over whichever cells are in range. Cells and gateways both run it."""

import asyncio
import secrets
import time
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from urllib.parse import quote

from multidict import CIMultiDict

from sbs_cell.cell import Cell
from sbs_cell.http import fields, rules
from sbs_cell.http.entry import Entry
from sbs_cell.http.responses import Outline, outline
from sbs_cell.http.rules import Request
from sbs_cell.recent import Recent
from sbs_cell.serving.cells_in_range import Reach
from sbs_cell.serving.gather import Gathering, first_gap
from sbs_cell.serving.resume import Answer, Mending
from sbs_cell.source import Body, CellLostError, Chain, ChangedError, FetchError, OriginError, Reply, Source

MOST_TRIES = 3  # At one request, before a byte is sent.
MOST_INVALIDATED = 20_000
MOST_REFRESHES = 64  # In the background at once.
_NOT_PLAIN = tuple(rules.CONDITIONS | rules.RANGE_FIELDS)


def pseudonym(name: str) -> str:
    """A cell's name as a token, for Via and Cache-Status."""
    return f"sbs-{quote(name, safe='')}"


class Front:
    """`cells` are all that it may use. A request names those in range, or has them all."""

    def __init__(self, name: str, cells: Sequence[Source]) -> None:
        self._name = pseudonym(name)
        self._cells = cells
        self._alone = cells[0] if len(cells) == 1 and isinstance(cells[0], Cell) else None
        self._boundary = secrets.token_hex(16)
        # When each target last changed, since a cell that was down at the time has not heard.
        self._invalidated: Recent[str, float] = Recent(MOST_INVALIDATED)
        self._refreshes: dict[str, asyncio.Task[None]] = {}
        self._invalidations: set[asyncio.Task[None]] = set()

    async def close(self) -> None:
        for task in self._refreshes.values():
            task.cancel()
        await asyncio.gather(*self._refreshes.values(), *self._invalidations, return_exceptions=True)

    async def answer(
        self, request: Request, in_range: Sequence[Source] | None, upload: Body | None
    ) -> Answer:
        """Raises `FetchError` if there is nothing to tell the user but that."""
        in_range = in_range or self._cells
        if request.method in ("OPTIONS", "TRACE") and request.headers.get("Max-Forwards") == "0":
            return Answer(
                204 if request.method == "OPTIONS" else 405, [("Allow", "GET, HEAD, OPTIONS")], Chain()
            )
        if upload or rules.bypasses(request):
            return await self._forward(Reach(request, in_range, self._cells), upload)
        if self._alone and (hit := self._plain_hit(self._alone, request)):
            return hit
        again = partial(self._try_until_started, request, in_range)
        answer = await again()
        return Answer(answer.status, answer.fields, Mending(answer, again))

    def refusal(self, error: FetchError) -> Answer:
        text = f"{error}\n".encode()
        head = [("Content-Type", "text/plain; charset=utf-8"), ("Content-Length", str(len(text)))]
        head += [("Cache-Control", "no-store"), ("X-Content-Type-Options", "nosniff")]
        return Answer(error.status, head, Chain([text]))

    def note_change(self, target: str) -> None:
        self._invalidated.put(target, time.time())

    def _plain_hit(self, cell: Cell, request: Request) -> Answer | None:
        """What `_try` would answer, at half the cost: with no neighbour there is nothing to gather."""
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
        return Answer(plan.status, self._signed(head, handling), Chain([data]))

    async def _try_until_started(self, request: Request, in_range: Sequence[Source]) -> Answer:
        refetch = False
        for _ in range(MOST_TRIES - 1):
            reach = Reach(request, in_range, self._cells)
            try:
                return await self._try(reach, refetch)
            except ChangedError:
                refetch = True
                await _invalidate(reach.cells, [request.target])
            except CellLostError:
                if not any(cell.reachable for cell in self._cells):
                    break
        return await self._try(Reach(request, in_range, self._cells), refetch)

    async def _try(self, reach: Reach, refetch: bool) -> Answer:
        request = reach.request
        entry = await reach.look()
        if entry is None or refetch:
            _check_may_forward(request)
            return await self._from_reply(reach, await reach.ask(refetch, None), "miss")
        if entry.freshness.received < self._invalidated.get(request.target, 0.0):
            entry = rules.invalidated(entry)
        now = time.time()
        plan = outline(entry, request, self._boundary)
        gap = first_gap(reach, entry, plan.spans)
        fresh = rules.reusable(entry, request, now)
        if gap is None and (fresh or self._refreshes_meanwhile(reach, entry, now)):
            return await self._from_entry(
                reach, entry, plan, f"hit; ttl={int(entry.freshness.remaining(now))}"
            )
        _check_may_forward(request)
        # Fetching a gap in the first chunk shows a change before any byte is sent. A later gap would not.
        if fresh and gap == 0 and entry.divisible:
            return await self._from_entry(reach, entry, plan, "fwd=partial")
        reason = "partial" if fresh else "request" if entry.freshness.remaining(now) > 0 else "stale"
        return await self._revalidate(reach, entry, plan, reason, complete=gap is None)

    async def _revalidate(
        self, reach: Reach, entry: Entry, plan: Outline, reason: str, complete: bool
    ) -> Answer:
        def will_do(disconnected: bool) -> bool:
            if reason == "partial":  # It is fresh, and the user may want no more than is held.
                return entry.divisible
            return complete and rules.reusable_on_error(entry, reach.request, time.time(), disconnected)

        try:
            reply = await reach.ask(True, entry if complete or entry.divisible else None)
        except OriginError as error:
            if not will_do(disconnected=True):
                raise OriginError(str(error), 504) from None
            return await self._from_entry(reach, entry, plan, f"fwd={reason}; detail=origin-unreachable")
        status = reply.head.status
        if status in rules.ORIGIN_FAULTS and will_do(disconnected=False):
            reply.body.close()
            return await self._from_entry(reach, entry, plan, f"fwd={reason}; fwd-status={status}")
        return await self._from_reply(reach, reply, reason)

    async def _from_reply(self, reach: Reach, reply: Reply, reason: str) -> Answer:
        head = reply.head
        handling = f"fwd={reason}; fwd-status={head.status}" + "; stored" * head.stored
        if head.entry is None:
            return Answer(head.status, self._signed(head.fields, handling), reply.body)
        if head.end == 0 and head.status != 304:  # Another user's request brought it.
            await reach.look()
        return await self._from_entry(
            reach, head.entry, outline(head.entry, reach.request, self._boundary), handling, reply
        )

    async def _from_entry(
        self, reach: Reach, entry: Entry, plan: Outline, handling: str, lead: Reply | None = None
    ) -> Answer:
        age = int(entry.freshness.age(time.time()))
        head = self._signed([*plan.fields, ("Age", str(age))] if age or not lead else plan.fields, handling)
        if lead and plan.parts is None:
            return Answer(plan.status, head, lead.body)
        body = Gathering(reach, entry, plan.parts or [], lead)
        try:
            first = await body.start()
        except BaseException:
            body.close()
            raise
        return Answer(plan.status, head, Chain([*first, body]), entry.divisible)

    async def _forward(self, reach: Reach, upload: Body | None) -> Answer:
        await reach.look()  # It finds a cell that is alive.
        try:
            reply = await reach.forward(upload)
        except BaseException:
            if reach.request.method not in rules.SAFE_METHODS:  # The origin may have acted all the same.
                self._invalidate_everywhere([reach.request.target])
            raise
        try:
            if reply.head.invalidated:
                await asyncio.shield(self._invalidate_everywhere(reply.head.invalidated))
        except BaseException:
            reply.body.close()
            raise
        reason = "bypass" if reach.request.method in ("GET", "HEAD") else "method"
        head = self._signed(reply.head.fields, f"fwd={reason}; fwd-status={reply.head.status}")
        return Answer(reply.head.status, head, reply.body)

    def _invalidate_everywhere(self, targets: list[str]) -> asyncio.Task[None]:
        for target in targets:
            self.note_change(target)
        task = asyncio.create_task(_invalidate([cell for cell in self._cells if cell.reachable], targets))
        self._invalidations.add(task)
        task.add_done_callback(self._invalidations.discard)
        return task

    def _refreshes_meanwhile(self, reach: Reach, entry: Entry, now: float) -> bool:
        """Start revalidating a stale entry, if it may be served while that goes on."""
        request = reach.request
        if not rules.reusable_while_revalidating(entry, request, now):
            return False
        if request.target not in self._refreshes:
            if len(self._refreshes) >= MOST_REFRESHES:
                return False
            plain = fields.without(request.headers.items(), rules.CONDITIONS | rules.RANGE_FIELDS)
            task = asyncio.create_task(
                _refresh(Reach(Request("GET", request.target, CIMultiDict(plain)), reach.cells))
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


async def _refresh(reach: Reach) -> None:
    with suppress(FetchError):
        reply = await reach.ask(True, await reach.look())
        try:
            # Stripes of a divisible object are fetched when somebody wants them.
            while reply.head.entry and not reply.head.entry.divisible and await reply.body.read():
                pass
        finally:
            reply.body.close()

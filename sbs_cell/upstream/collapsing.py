"""Request collapsing: users who miss on the same target at the same time share one request to the origin.

A cell comes here when a target is unknown or needs revalidation. It sends the user's own request, and carries
out the `verdict` on the response. If that may be stored, `downloads` takes over its body.
"""

import asyncio
import secrets
import time
from contextlib import closing, suppress
from dataclasses import dataclass, field

from sbs_cell.exchange import verdict
from sbs_cell.exchange.verdict import Admitted, Passed, Renewed
from sbs_cell.http import fields, freshness, ranges, rules, variants
from sbs_cell.http.entry import Entry
from sbs_cell.http.messages import Request
from sbs_cell.recent import Recent
from sbs_cell.source import (
    Body,
    Fetched,
    FetchedHead,
    FetchError,
    FetchOptions,
    OriginError,
    UnreachableError,
)
from sbs_cell.storage.store import Store
from sbs_cell.upstream.downloads import Downloads
from sbs_cell.upstream.origin import Origin

MOST_REMEMBERED = 20_000  # Targets, in each of the two lists below.
MOST_FOR_A_RANGE = (
    2**25
)  # An indivisible object that is larger than this is not fetched whole for its ranges.
MOST_IN_BACKGROUND = 8


@dataclass(eq=False)
class _PendingRequest:
    """A request that is waiting for the origin's response, which brings an `entry` or is `passed` on.

    It becomes `void` if its target is purged or changed meanwhile, and then its response is not stored.
    """

    request: Request
    void: bool = False
    entry: Entry | None = None
    passed: bool = False
    failure: OriginError | None = None
    answered: asyncio.Event = field(default_factory=asyncio.Event)


class RequestCollapser:
    """Sends cacheable requests to the origin, and makes later ones for the same target wait for the first."""

    def __init__(self, store: Store, origin: Origin, downloads: Downloads) -> None:
        self._store = store
        self._origin = origin
        self._downloads = downloads
        self._open: dict[str, list[_PendingRequest]] = {}
        self._uncacheable: Recent[str, None] = Recent(MOST_REMEMBERED)  # Nobody waits for these.
        self._ranged_once: Recent[str, None] = Recent(MOST_REMEMBERED)
        self._background: dict[str, asyncio.Task[None]] = {}

    async def close(self) -> None:
        for task in self._background.values():
            task.cancel()
        await asyncio.gather(*self._background.values(), return_exceptions=True)

    def void(self, target: str) -> None:
        """Keep the responses to this target's pending requests from being stored."""
        for pending in self._open.get(target, ()):
            pending.void = True

    async def ask(self, request: Request, options: FetchOptions) -> Fetched:
        since = time.time()
        if not rules.is_exclusive(request) and (shared := await self._share(request, options, since)):
            return shared
        pending = _PendingRequest(request)
        others = self._open.setdefault(request.target, [])
        others.append(pending)
        try:
            return await self._forward(pending, options, since)
        except OriginError as error:
            pending.passed = True
            if isinstance(error, UnreachableError) or error.status == 504:  # Others would fare no better.
                pending.failure = error
            raise
        finally:
            others.remove(pending)
            if not others:
                del self._open[request.target]
            pending.answered.set()

    async def _share(self, request: Request, options: FetchOptions, since: float) -> Fetched | None:
        """Return the response to another user's request, if this user may share it (RFC 9111, section 4).

        If the first proves to be for its user alone, all who waited for it go on together.
        """
        last: _PendingRequest | None = None
        while True:
            stored = await self._store.select(request)
            if joined := self._join(request):
                return joined
            is_new = stored and (not options.insist or stored.freshness.received >= since)
            if stored and is_new and _is_reusable(stored, request):
                return Fetched(FetchedHead(stored.status, entry=stored, stored=True))
            if (stored and not _is_ever_reused(stored)) or request.target in self._uncacheable:
                return None
            ahead = [
                each for each in self._open.get(request.target, ()) if not rules.is_exclusive(each.request)
            ]
            if last and (last.passed or (last.entry and variants.matches(last.entry, request))):
                return None
            if last and last.entry:  # It was another variant, so wait only for a request like this one.
                vary = last.entry.vary
                ours = variants.variant_of(vary, request.headers)
                ahead = [each for each in ahead if variants.variant_of(vary, each.request.headers) == ours]
            if not ahead:
                return None
            last = ahead[0]
            await last.answered.wait()
            if last.failure:
                raise last.failure.again()

    def _join(self, request: Request) -> Fetched | None:
        """Follow a download of the whole object, if it has the first byte and is near what the user wants."""
        specs = ranges.parse(request.headers.get("Range")) or [(0, None)]
        for transfer in self._downloads.of(request.target):
            entry = transfer.entry
            is_whole = (transfer.floor, transfer.end) == (0, entry.length) or entry.length is None
            first, last = specs[0]
            start = (entry.length or 0) - (last or 0) if first is None else first
            is_ready = transfer.keeps and transfer.is_open and transfer.is_sound and not transfer.floor
            suits = variants.matches(entry, request) and _is_reusable(entry, request)
            if is_ready and is_whole and suits and start <= transfer.horizon:
                head = FetchedHead(entry.status, entry=entry, end=entry.length, stored=True)
                return Fetched(head, transfer.follow(0, entry.length))
        return None

    async def _forward(self, pending: _PendingRequest, options: FetchOptions, since: float) -> Fetched:
        request = pending.request
        stored = await self._store.select(request)
        conditions = []
        # An entry that came after the handler looked is worth revalidating too.
        if stored and (
            stored.version == options.validate or not options.insist or stored.freshness.received >= since
        ):
            conditions = rules.validators(stored)
        joins = not options.whole and not self._downloads.gaps.is_wary(request.target)
        while True:
            with self._downloads.backhaul:
                dropped = rules.CONDITIONS if conditions else frozenset()
                response, body = await self._origin.send(request, dropped, conditions)
            try:
                found = verdict.of_own_request(
                    request, response, stored, bool(conditions), secrets.token_hex(), joins
                )
                if isinstance(found, Admitted):
                    return await self._admit(pending, response.status, found, options, body)
                if isinstance(found, Passed):
                    await self._pass(pending, found, options)
                    return Fetched(FetchedHead(response.status, fields.pairs(response.headers)), body)
            except BaseException:
                body.close()
                raise
            body.close()
            if found:
                return await self._renew(pending, found)
            conditions = []

    async def _renew(self, pending: _PendingRequest, found: Renewed) -> Fetched:
        pending.entry = found.entry
        await self._store.variants(pending.request.target)  # After this, `put` does not wait for the disk.
        if stored := found.keeps and not pending.void:
            await self._store.put(found.entry)
        elif found.forgets:
            await self._forget(pending.request)
        return Fetched(FetchedHead(304, entry=found.entry, stored=stored))

    async def _admit(
        self, pending: _PendingRequest, status: int, found: Admitted, options: FetchOptions, body: Body
    ) -> Fetched:
        request = pending.request
        pending.entry = entry = found.entry
        self._uncacheable.pop(request.target, None)
        await self._store.variants(request.target)
        # If each download of an indivisible object replaced the one before, none might ever finish.
        second = not entry.divisible and any(
            other.keeps
            and not other.entry.divisible
            and other.is_sound
            and variants.matches(other.entry, request)
            and _is_reusable(other.entry, request)
            for other in self._downloads.of(entry.target)
        )
        if keeps := not pending.void and not second:
            await self._store.put(entry, request)
        transfer = self._downloads.take_over(entry, found.part, options.ring, body)
        transfer.keeps = keeps
        return Fetched(
            FetchedHead(status, [], entry, *found.part, stored=keeps), transfer.follow(*found.part)
        )

    async def _pass(self, pending: _PendingRequest, found: Passed, options: FetchOptions) -> None:
        pending.passed = True
        request = pending.request
        if found.uncacheable:
            self._uncacheable.put(request.target, None)
        if found.forgets:
            await self._forget(request)
        if found.entry and _is_ever_reused(found.entry):
            self._follow_up(request, found.entry, options)

    def _follow_up(self, request: Request, entry: Entry, options: FetchOptions) -> None:
        """Make an object cacheable whose ranges could not be stored, once it is asked for a second time.

        A small one whose parts cannot be joined is fetched whole. Of any other, the head is enough.
        """
        target = request.target
        if target not in self._ranged_once:
            self._ranged_once.put(target, None)
            return
        if (
            target in self._background
            or self._downloads.of(target)
            or len(self._background) >= MOST_IN_BACKGROUND
        ):
            return
        wanted = rules.plain(request)
        if entry.divisible or entry.length is None:
            wanted = rules.plain(request, ranges.request_field((0, 1)))
        elif entry.length > min(MOST_FOR_A_RANGE, self._store.disk.capacity / 2):
            return
        self._background[target] = task = asyncio.create_task(self._fetch_for_nobody(wanted, options))
        task.add_done_callback(lambda _: self._background.pop(target))

    async def _fetch_for_nobody(self, request: Request, options: FetchOptions) -> None:
        with suppress(FetchError):
            fetched = await self.ask(request, FetchOptions(True, None, options.ring, options.whole))
            with closing(fetched.body):
                while fetched.head.entry and await fetched.body.read():
                    pass
        self._ranged_once.pop(request.target, None)

    async def _forget(self, request: Request) -> None:
        await self._store.revise(
            request.target, lambda known: [old for old in known if not variants.matches(old, request)]
        )


def _is_reusable(entry: Entry, request: Request) -> bool:
    return not request.signed and freshness.reusable(entry.freshness, request, time.time())


def _is_ever_reused(entry: Entry) -> bool:
    return bool(entry.freshness.lifetime) and not entry.freshness.always_validate

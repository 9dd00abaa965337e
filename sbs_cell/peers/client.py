"""A cell across the network, as a `Source` for handlers and as a `Peer` for other cells.

However the cell fails, the caller gets `CellLostError` after a bounded wait.
"""

import asyncio
import math
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from msgspec.structs import replace
from yarl import URL

from sbs_agent.fleet.file import Site
from sbs_cell.http import fields
from sbs_cell.http.entry import Entry
from sbs_cell.http.messages import Request
from sbs_cell.peers import protocol
from sbs_cell.peers.channel import first_window
from sbs_cell.peers.connections import Blame, Connection, PeerConnections
from sbs_cell.peers.protocol import Call, Forwarded, Reply, lead_of, on_our_clock
from sbs_cell.peers.v1.client import OldCell
from sbs_cell.placement.stripes import SMALL_BYTES
from sbs_cell.source import (
    Body,
    CellLostError,
    Chain,
    Early,
    Fetched,
    FetchError,
    FetchOptions,
    Heard,
    Holding,
    Order,
    Parcel,
    Purge,
)

RETRY_SECONDS = 0.5  # Between two tries of a cell that is lost.
MOST_CONNECTIONS = 3
BUSY_CALLS = 4  # Once every connection has this many calls, another is opened, so that new calls queue less.
HEARD_SECONDS, MOST_HEARD = 0.05, 32  # Counts are sent in batches, which cost far less for each.
OLD_SECONDS = 10.0  # A cell that spoke version 1 is asked again after this long, since it may be upgraded.
_MALFORMED = "does not answer as a cell does"


class PeerClient:
    """After a user's call fails, the cell is not `reachable` until it replies to a ping in the background."""

    def __init__(self, site: Site, shared: PeerConnections) -> None:
        self.name = site.name
        self.offset = site.offset
        self.url = URL(site.url)
        self.reachable = True
        self._shared = shared
        self._connections: list[Connection] = []
        self._connecting: asyncio.Task[object] | None = None
        self._refusal = ""  # Why the last try to connect failed.
        self._old = OldCell(partial(shared.connect_v1, self.url), shared.in_background, self._lost)
        self._old_until = -math.inf
        self._heard: list[Heard] = []
        self._retired = False

    async def look(self, request: Request, early: Early | None = None) -> tuple[Holding, Body]:
        forwarded = self._forwarded(request)
        if not (connection := await self._connection(self._lost)):
            return await self._old.look(forwarded), Chain()
        if early and not self._shared.memory.can_spare(early.most):
            early = replace(early, most=SMALL_BYTES)
        window = max(early.most // len(early.offsets), SMALL_BYTES) if early else 0
        call = partial(protocol.Look, request=forwarded, early=early)
        reply, body = await connection.call(call, window, self._lost)
        if not (holding := reply.holding):
            body.close()
            raise self._lost(_MALFORMED)
        if lead := lead_of(reply.clock):
            entry = holding.entry and on_our_clock(holding.entry, lead)
            holding = replace(holding, entry=entry, purged=holding.purged and holding.purged - lead)
        return holding, body

    async def ask(self, request: Request, options: FetchOptions, upload: Body | None = None) -> Fetched:
        forwarded = self._forwarded(request)
        if not (connection := await self._connection(self._lost)):
            return await self._old.ask(forwarded, options, upload)
        call = partial(protocol.Ask, request=forwarded, options=options, uploads=bool(upload))
        reply, body = await connection.call(call, first_window(self._shared.memory), self._lost, upload)
        if not (head := reply.head):
            body.close()
            raise self._lost(_MALFORMED)
        return Fetched(
            replace(head, entry=head.entry and on_our_clock(head.entry, lead_of(reply.clock))), body
        )

    async def read(self, request: Request, order: Order) -> Body:
        forwarded = self._forwarded(request)
        if not (connection := await self._connection(self._lost)):
            return await self._old.read(forwarded, order)
        call = partial(protocol.Read, request=forwarded, order=order)
        return (await connection.call(call, first_window(self._shared.memory), self._lost))[1]

    def hear(self, heard: Heard) -> None:
        if self._is_old():
            self._old.hear(heard)
            return
        self._heard.append(heard)
        if len(self._heard) == 1:
            asyncio.get_running_loop().call_later(HEARD_SECONDS, self._send_heard)
        elif len(self._heard) >= MOST_HEARD:
            self._send_heard()

    async def invalidate(self, targets: list[str]) -> None:
        if connection := await self._connection(self._lost):
            await _reply_to(connection, partial(protocol.Invalidate, targets=targets), self._lost)
        else:
            await self._old.invalidate(targets)

    async def purge(self, target: str, host: str | None, token: str, purge_id: str) -> bool:
        if not (connection := await self._connection(self._lost)):
            return await self._old.purge(target, token)
        call = partial(protocol.PurgeTarget, target=target, host=host, token=token, purge_id=purge_id)
        return (await _reply_to(connection, call, self._lost)).found

    async def take(self, parcel: Parcel) -> None:
        await _reply_to(await self._current(), partial(protocol.Take, parcel=parcel), self._error)

    async def give(self, parcel: Parcel) -> tuple[Entry, Body]:
        call = partial(protocol.Give, parcel=parcel)
        reply, body = await (await self._current()).call(call, first_window(self._shared.memory), self._error)
        if not reply.entry:
            body.close()
            raise self._error(_MALFORMED)
        return on_our_clock(reply.entry, lead_of(reply.clock)), body

    async def purges(self, cursor: str) -> tuple[list[Purge], str]:
        reply = await _reply_to(
            await self._current(), partial(protocol.ListPurges, cursor=cursor), self._error
        )
        lead = lead_of(reply.clock)
        return [replace(purge, when=purge.when - lead) for purge in reply.purges], reply.cursor

    async def answers(self) -> bool:
        """Ask whether the cell takes work. This leaves a connection open for the next call."""
        with suppress(FetchError):
            if connection := await self._connection(self._error):
                await _reply_to(connection, protocol.Ping, self._error)
            else:
                await self._old.look(Forwarded("GET", "/", []))
            return True
        return False

    def retire(self) -> None:
        """Close the connections once their calls have ended, because the fleet no longer has this address."""
        self._retired = True
        self._old.close_idle()
        for connection in self._connections:
            connection.retired = True

    def _forwarded(self, request: Request) -> Forwarded:
        return Forwarded(
            request.method, request.target, [*fields.pairs(request.headers), ("Via", self._shared.via)]
        )

    def _is_old(self) -> bool:
        return time.monotonic() < self._old_until

    async def _connection(self, blame: Blame) -> Connection | None:
        """Return the connection with the fewest calls, or None if the cell speaks version 1."""
        if best := self._least_loaded():
            if best.load >= BUSY_CALLS and len(self._connections) < MOST_CONNECTIONS:
                self._start_connecting()
            return best
        if not self._is_old():
            await asyncio.wait([self._start_connecting()])
        if not (best := self._least_loaded()) and not self._is_old():
            raise blame(self._refusal or "does not answer")
        return best

    async def _current(self) -> Connection:
        """Return a connection for a call that no user waits for, and that version 1 does not have."""
        if connection := await self._connection(self._error):
            return connection
        raise self._error("runs an earlier release")

    def _least_loaded(self) -> Connection | None:
        self._connections = [each for each in self._connections if each.is_open]
        return min(self._connections, key=lambda each: each.load, default=None)

    def _start_connecting(self) -> asyncio.Task[object]:
        self._connecting = self._connecting or self._shared.in_background(self._connect())
        return self._connecting

    async def _connect(self) -> None:
        self._refusal = ""
        try:
            made = await self._shared.connect(self.url)
            if isinstance(made, Connection):
                self._old.close_idle()
                self._connections.append(made)
                made.retired = self._retired
            else:
                self._old_until = time.monotonic() + OLD_SECONDS
                self._old.give_back(made, reusable=True)
        except CellLostError as error:
            self._refusal = str(error)
        finally:
            self._connecting = None

    def _send_heard(self) -> None:
        heard, self._heard = self._heard, []
        if heard and (connection := self._least_loaded()):
            connection.channel.post(protocol.Hear(0, heard))

    def _error(self, reason: str) -> CellLostError:
        return CellLostError(f"the cell {self.name!r} {reason}")

    def _lost(self, reason: str) -> CellLostError:
        """Mark the cell unreachable, start checking for its return, and return the error to raise."""
        error = self._error(reason)
        self._old.close_idle()
        if self.reachable:
            self.reachable = False
            self._shared.monitor.warn("lost_cells", str(error))
            self._shared.in_background(self._wait_for_return())
        return error

    async def _wait_for_return(self) -> None:
        while not self.reachable and not self._retired:
            await asyncio.sleep(RETRY_SECONDS)
            self.reachable = await self.answers()


async def _reply_to(connection: Connection, make: Callable[[int, int], Call], blame: Blame) -> Reply:
    reply, body = await connection.call(make, 0, blame)
    body.close()
    return reply

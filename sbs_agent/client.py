"""A blocking client that times out, reconnects and resends safely."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import msgspec

from sbs_agent.control.observations import (
    Announcement,
    Counts,
    Decision,
    Estimate,
    Query,
    Report,
    Requests,
    Share,
    Tick,
)
from sbs_agent.errors import InputError
from sbs_agent.files import PathLike, read_limited
from sbs_agent.ids import ContentId
from sbs_agent.tables import Tables
from sbs_agent.wire import codec
from sbs_agent.wire.connection import Connection, Reply, check_timeout
from sbs_agent.wire.messages import DEFAULT_ENDPOINT, Message, Rollback, Status, Swap


class Client:
    """Talks to one agent. Its methods are those of `Controller`, with the same values.

    Messages that change the agent are numbered, so it applies each once however often it is sent. Every
    method raises `InputError` if the agent refuses, and then nothing has changed; or `NoAnswerError` if it
    stays silent, and then the message may or may not have been applied.

    Args:
        endpoint: `tcp://HOST:PORT` or `ipc://PATH`.
        timeout: Seconds to wait for each try.
        retries: Tries after the first, or None to resend for ever.
        on_resend: Is told the count of resends of the message so far.
        key: This client's .key_secret file, for CURVE.
        server_key: The agent's .key file, for CURVE.

    Example:
        with Client("tcp://127.0.0.1:5570") as client:
            decision = client.tick(Tick(seq=1, time=0, dt=60, storage=Storage(capacity=5e9)))
    """

    def __init__(
        self,
        endpoint: str = DEFAULT_ENDPOINT,
        *,
        timeout: float = 2.0,
        retries: int | None = 2,
        on_resend: Callable[[int], None] | None = None,
        key: PathLike | None = None,
        server_key: PathLike | None = None,
    ) -> None:
        if retries is not None and retries < 0:
            raise InputError("`retries` must be 0 or more, or None")
        self._timeout = check_timeout(timeout)
        self._retries = retries
        self._on_resend = on_resend
        self._connection = Connection(endpoint, key, server_key)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the socket. Leaving a `with` block does the same."""
        self._connection.socket.close()

    def observe(self, requests: Requests) -> None:
        """Count requests that the cell heard."""
        self._ask(requests)

    def report(self, report: Report) -> None:
        """Give the state of the cell to an agent that decides on its own clock."""
        self._ask(report)

    def tick(self, tick: Tick) -> Decision:
        """Report the cell's state, and get the fractions to discard and prefetch in the next `dt` seconds.

        Raises:
            InputError: With `code` "stale_seq" if `seq` is older than the last, or "no_storage" if the
                storage is partial and the agent, perhaps restarted, has had no full report.
        """
        return msgspec.convert(self._ask(tick), Decision)

    def query(self, ids: Sequence[ContentId]) -> Estimate:
        """The popularity of these contents, as shares of all requests."""
        return msgspec.convert(self._ask(Query(ids)), Estimate)

    def share(self, limit: int = 1000) -> Counts:
        """The cell's requests since this was last asked, for at most `limit` contents."""
        return msgspec.convert(self._ask(Share(limit)), Counts)

    def observe_fleet(self, counts: Counts) -> None:
        """Give the agent the sum of what all cells shared."""
        self._ask(counts)

    def expect(self, announcement: Announcement) -> None:
        """Announce demand that no request has shown yet."""
        self._ask(announcement)

    def status(self) -> dict[str, Any]:
        """The agent's tables, saving, counters and limits, under the keys in docs/reference/protocol.md."""
        return self._ask(Status())

    def swap(self, tables: Tables | PathLike) -> str:
        """Make these tables the active ones, and return their digest. `status` has any `warnings`."""
        data = tables.data if isinstance(tables, Tables) else read_limited(tables, codec.MAX_MESSAGE_BYTES)
        return str(self._ask(Swap(data))["tables"])

    def rollback(self) -> str:
        """Go back to the tables before the last swap, and return their digest."""
        return str(self._ask(Rollback())["tables"])

    def _ask(self, message: Message) -> Reply:
        data = self._connection.encode(message)
        tries = 1
        while not self._is_answered(data):
            if self._retries is not None and tries > self._retries:
                raise self._connection.silence(self._timeout * tries)
            if self._on_resend:
                self._on_resend(tries)
            tries += 1
        return self._connection.receive()

    def _is_answered(self, data: bytes) -> bool:
        answered = False
        try:
            self._connection.send(data)
            answered = bool(self._connection.socket.poll(max(round(1000 * self._timeout), 1)))
        finally:
            if not answered:
                self._connection.reset()
        return answered

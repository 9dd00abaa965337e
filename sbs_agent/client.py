"""A blocking client that times out, reconnects and resends safely."""

import itertools
import secrets
from collections.abc import Callable, Sequence
from typing import Any, Self

import msgspec
import zmq

from sbs_agent import endpoints, keys
from sbs_agent.control.observations import (
    ContentId,
    Counts,
    Decision,
    Estimate,
    Query,
    Report,
    Requests,
    Share,
    Tick,
)
from sbs_agent.errors import InputError, NoAnswerError
from sbs_agent.files import PathLike, read_limited
from sbs_agent.tables import Tables
from sbs_agent.wire import codec
from sbs_agent.wire.messages import DEFAULT_ENDPOINT, Message, Rollback, Status, Swap


class Client:
    """Talks to one agent. A refusal raises `InputError`, and silence `NoAnswerError`.

    Messages that change the agent are numbered, so it applies each once however often it is sent.
    `retries=None` resends for ever; `on_resend` is told the count of resends of the message so far.
    `key` is this client's .key_secret file and `server_key` the agent's .key file.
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
        if (key is None) != (server_key is None):
            raise InputError("CURVE needs both this client's key and the server key")
        if not 0 < timeout <= 1e6:
            raise InputError("`timeout` must be above 0 and at most 1,000,000 seconds")
        if retries is not None and retries < 0:
            raise InputError("`retries` must be 0 or more, or None")
        self._endpoint, self._timeout = endpoints.check(endpoint), timeout
        self._retries, self._on_resend = retries, on_resend
        self._keys = (*keys.key_pair(key), keys.public_key(server_key)) if key and server_key else None
        self._sender, self._numbers = secrets.token_hex(8), itertools.count(1)
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context.instance()
        self._socket = self._connect()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._socket.close()

    def observe(self, requests: Requests) -> None:
        self._ask(requests)

    def report(self, report: Report) -> None:
        self._ask(report)

    def tick(self, tick: Tick) -> Decision:
        return msgspec.convert(self._ask(tick), Decision)

    def query(self, ids: Sequence[ContentId]) -> Estimate:
        return msgspec.convert(self._ask(Query(ids)), Estimate)

    def share(self, limit: int = 1000) -> Counts:
        """The cell's requests since this was last asked, for at most `limit` contents."""
        return msgspec.convert(self._ask(Share(limit)), Counts)

    def observe_fleet(self, counts: Counts) -> None:
        """Give the agent the sum of what all cells shared."""
        self._ask(counts)

    def status(self) -> dict[str, Any]:
        return self._ask(Status())

    def swap(self, tables: Tables | PathLike) -> str:
        """Make these tables the active ones, and return their digest."""
        data = tables.data if isinstance(tables, Tables) else read_limited(tables, codec.MAX_MESSAGE_BYTES)
        return str(self._ask(Swap(data))["tables"])

    def rollback(self) -> str:
        return str(self._ask(Rollback())["tables"])

    def _connect(self) -> zmq.Socket[bytes]:
        socket = self._context.socket(zmq.DEALER)
        socket.linger = 0
        socket.rcvtimeo = socket.sndtimeo = max(round(1000 * self._timeout), 1)
        if self._keys:
            socket.curve_publickey, socket.curve_secretkey, socket.curve_serverkey = self._keys
        try:
            socket.connect(endpoints.prepare(socket, self._endpoint))
        except zmq.ZMQError as error:
            socket.close()
            raise InputError(f"cannot connect to {self._endpoint}: {error.strerror}") from None
        return socket

    def _ask(self, message: Message) -> dict[str, Any]:
        if isinstance(message, Query | Status):  # Numbered, each poll would take a sender's place.
            data = codec.encode_message(message)
        else:
            data = codec.encode_message(message, sender=self._sender, number=next(self._numbers))
        tries = 1
        while (answer := self._exchange(data)) is None:
            if self._retries is not None and tries > self._retries:
                raise NoAnswerError(
                    f"no answer from {self._endpoint} in {self._timeout * tries:g} s: "
                    "is the agent running, with these keys?"
                )
            if self._on_resend:
                self._on_resend(tries)
            tries += 1
        return self._open_reply(answer)

    def _open_reply(self, answer: bytes) -> dict[str, Any]:
        try:
            reply: dict[str, Any] = msgspec.msgpack.decode(answer, type=dict[str, Any])
            refusal = None if reply.pop("ok") else InputError(reply["message"], reply["code"])
            del reply["v"], reply["type"]
        except (msgspec.DecodeError, KeyError):
            raise NoAnswerError(f"what answers at {self._endpoint} is not an agent") from None
        if refusal:
            raise refusal
        return reply

    def _exchange(self, data: bytes) -> bytes | None:
        answer = None
        try:
            self._socket.send(data)
            answer = self._socket.recv()
        except zmq.Again:
            pass
        finally:
            if answer is None:  # A late answer must not pass for that of the next message.
                self._socket.close()
                self._socket = self._connect()
        return answer

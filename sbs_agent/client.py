"""A blocking client that times out, reconnects and resends safely."""

import itertools
import secrets
from collections.abc import Sequence
from typing import Any, Self

import msgspec
import zmq

from sbs_agent import endpoints, keys
from sbs_agent.control.observations import ContentId, Decision, Estimate, Query, Report, Requests, Tick
from sbs_agent.errors import InputError, NoAnswerError
from sbs_agent.files import PathLike, read_limited
from sbs_agent.tables import Tables
from sbs_agent.wire import codec
from sbs_agent.wire.messages import DEFAULT_ENDPOINT, Message, Rollback, Status, Swap


class Client:
    """Talks to one agent. A refusal raises `InputError`, and silence `NoAnswerError`.

    Each message is numbered, so the agent applies it once however often it is sent. `key` is this client's
    .key_secret file and `server_key` the agent's .key file.
    """

    def __init__(
        self,
        endpoint: str = DEFAULT_ENDPOINT,
        *,
        timeout: float = 2.0,
        retries: int = 2,
        key: PathLike | None = None,
        server_key: PathLike | None = None,
    ) -> None:
        if (key is None) != (server_key is None):
            raise InputError("CURVE needs both this client's key and the server key")
        if not 0 < timeout <= 1e6:
            raise InputError("`timeout` must be above 0 and at most 1,000,000 seconds")
        self._endpoint, self._timeout, self._retries = endpoints.check(endpoint), timeout, retries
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
        data = codec.encode_message(message, sender=self._sender, number=next(self._numbers))
        for _ in range(self._retries + 1):
            if answer := self._exchange(data):
                reply: dict[str, Any] = msgspec.msgpack.decode(answer)
                if not reply.pop("ok"):
                    raise InputError(reply["message"], reply["code"])
                del reply["v"], reply["type"]
                return reply
        waited = f"{self._timeout * (self._retries + 1):g} s"
        raise NoAnswerError(
            f"no answer from {self._endpoint} in {waited}: is the agent running, with these keys?"
        )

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

"""The client's side of a ZeroMQ connection to an agent."""

import itertools
import secrets
from typing import Any

import msgspec
import zmq
from zmq.utils.monitor import recv_monitor_message

from sbs_agent.control.observations import Query
from sbs_agent.errors import InputError, NoAnswerError
from sbs_agent.files import PathLike
from sbs_agent.wire import codec, endpoints, keys
from sbs_agent.wire.messages import Check, Message, Status

Reply = dict[str, Any]


class Connection:
    """A connection to one agent, on which one message at a time waits for its reply.

    For CURVE encryption, `key` is this side's .key_secret file, and `server_key` is the agent's .key file.
    Only a connection that `watches` can tell that it `has_dropped`.
    """

    def __init__(
        self,
        endpoint: str,
        key: PathLike | None,
        server_key: PathLike | None,
        context: "zmq.Context[zmq.Socket[bytes]] | None" = None,
        watches: bool = False,
    ) -> None:
        if (key is None) != (server_key is None):
            raise InputError("CURVE needs both this client's key and the server key")
        self.endpoint = endpoints.check(endpoint)
        self._keys = (*keys.key_pair(key), keys.public_key(server_key)) if key and server_key else None
        self._sender = secrets.token_hex(8)
        self._numbers = itertools.count(1)
        self._context = context or zmq.Context.instance()
        self._watches = watches
        self._events: zmq.Socket[bytes] | None = None
        self._is_down = False
        self.socket = self._connect()

    def has_dropped(self) -> bool:
        """Whether the agent has closed the connection, as it does by dying, and there is no new one yet."""
        while self._events and self._events.poll(0):
            self._is_down = recv_monitor_message(self._events)["event"] == zmq.EVENT_DISCONNECTED
        return self._is_down

    def close(self) -> None:
        if self._events:
            self.socket.disable_monitor()
            self._events.close(linger=0)
        self._events = None
        self._is_down = False
        self.socket.close()

    def encode(self, message: Message) -> bytes:
        """Encode a message. One that changes the agent is numbered, so that a resend is not applied twice."""
        # Polls are not numbered, as each would take a place among the senders that the agent remembers.
        if isinstance(message, Query | Status | Check):
            return codec.encode_message(message)
        return codec.encode_message(message, sender=self._sender, number=next(self._numbers))

    def send(self, data: bytes) -> None:
        """Send without blocking. The message waits in the socket until the agent is reachable."""
        self.socket.send(data, zmq.DONTWAIT)

    def receive(self) -> Reply:
        """Return the reply that has arrived. Raises `InputError` if the agent refused the message."""
        try:
            reply: Reply = msgspec.msgpack.decode(self.socket.recv(zmq.DONTWAIT), type=Reply)
            refusal = None if reply.pop("ok") else InputError(reply["message"], reply["code"])
            del reply["v"], reply["type"]
        except (msgspec.DecodeError, KeyError):
            raise NoAnswerError(f"what answers at {self.endpoint} is not an agent") from None
        if refusal:
            raise refusal
        return reply

    def reset(self) -> None:
        """Give up on a reply. The socket is replaced, so that a late reply cannot pass for the next one."""
        self.close()
        self.socket = self._connect()

    def silence(self, seconds: float) -> NoAnswerError:
        """Make the error to raise when no reply has come in this many seconds."""
        return NoAnswerError(
            f"no answer from {self.endpoint} in {seconds:g} s: is the agent running, with these keys?"
        )

    def _connect(self) -> "zmq.Socket[bytes]":
        socket = self._context.socket(zmq.DEALER)
        socket.linger = 0
        if self._keys:
            socket.curve_publickey, socket.curve_secretkey, socket.curve_serverkey = self._keys
        if self._watches:
            address = f"inproc://events-{secrets.token_hex(8)}"
            self._events = socket.get_monitor_socket(zmq.EVENT_CONNECTED | zmq.EVENT_DISCONNECTED, address)
        try:
            socket.connect(endpoints.prepare(socket, self.endpoint))
        except zmq.ZMQError as error:
            socket.close()
            raise InputError(f"cannot connect to {self.endpoint}: {error.strerror}") from None
        return socket


def check_timeout(seconds: float) -> float:
    if not 0 < seconds <= 1e6:
        raise InputError("`timeout` must be above 0 and at most 1,000,000 seconds")
    return seconds

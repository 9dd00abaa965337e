"""ZeroMQ sockets on the event loop, all under the same limits and keys."""

import asyncio
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

import zmq
from zmq.utils.monitor import parse_monitor_message

from sbs_agent.errors import InputError
from sbs_agent.service import locks
from sbs_agent.service.monitor import Monitor
from sbs_agent.service.options import Options
from sbs_agent.wire import endpoints, keys
from sbs_agent.wire.codec import MAX_MESSAGE_BYTES

RECEIVE_QUEUE, SEND_QUEUE = 100, 1000  # Messages for each peer.
LARGE_REPLY_BYTES, UNREAD_BYTES = 2**15, 2**25  # So the smaller ones come to no more in a full queue.
TURN_SECONDS = 0.001
MAX_FRAMES = 8
RESUBSCRIBE_SECONDS = 0.5
ZAP_DOMAIN = "sbs-agent"
# Plain integers, because arithmetic on enums is slow.
_LAST, _MORE, _READABLE = int(zmq.DONTWAIT), int(zmq.DONTWAIT | zmq.SNDMORE), int(zmq.POLLIN)

Handler = Callable[[list[zmq.Frame]], None]


class Channel:
    """One socket. Messages go to `handle` in short turns, so a flood cannot hold the loop.

    Nothing is awaited: a message is taken only when it is handled, and cannot be lost to a cancellation.
    """

    def __init__(self, socket: zmq.Socket[bytes], handle: Handler) -> None:
        self.socket = socket
        self._handle = handle
        self._loop = asyncio.get_running_loop()
        self._reading = True
        self._turn_due = False
        self._unsent: list[tuple[zmq.MessageTracker, bytes, int]] = []
        self._descriptor = int(socket.fd)
        self._loop.add_reader(self._descriptor, self._on_readable)
        self.wake()

    def reply(self, address: list[bytes], message: bytes) -> bool:
        """As `send`, within a limit on the bytes that a peer leaves unread. libzmq counts only messages."""
        if len(message) < LARGE_REPLY_BYTES:
            return self.send([*address, message])
        self._unsent = [each for each in self._unsent if not each[0].done]
        if sum(size for _, peer, size in self._unsent if peer == address[0]) > UNREAD_BYTES:
            return False
        frame = zmq.Frame(message, track=True, copy=False)
        assert frame.tracker
        self._unsent.append((frame.tracker, address[0], len(message)))
        return self.send([*address, frame])

    def send(self, frames: Sequence[bytes | zmq.Frame]) -> bool:
        """Whether the message was queued. It never waits for a peer."""
        try:
            for frame in frames[:-1]:
                self.socket.send(frame, _MORE)
            self.socket.send(frames[-1], _LAST)
        except zmq.ZMQError as error:
            if error.errno not in (zmq.EAGAIN, zmq.EHOSTUNREACH):
                raise
            return False
        finally:
            self.wake()
        return True

    def stop_reading(self) -> None:
        self._reading = False
        self._loop.remove_reader(self._descriptor)

    def close(self) -> None:
        self.stop_reading()
        self.socket.close()

    def wake(self) -> None:
        """Look for messages soon. The descriptor is edge-triggered, and any call may use up the edge."""
        if not self._turn_due:
            self._turn_due = True
            self._loop.call_soon(self._take_turn)

    def _on_readable(self) -> None:
        if not self._turn_due:
            self._take_turn()

    def _take_turn(self) -> None:
        self._turn_due = False
        deadline = time.monotonic() + TURN_SECONDS
        while self._reading and int(self.socket.get(zmq.EVENTS)) & _READABLE:
            if time.monotonic() > deadline:
                return self.wake()
            frames = [frame := self.socket.recv(zmq.DONTWAIT, copy=False)]
            while frame.more:
                frame = self.socket.recv(zmq.DONTWAIT, copy=False)
                frames[MAX_FRAMES - 1 :] = [frame]
            self._handle(frames)
        return None


class Sockets:
    """Opens an agent's sockets. `stack` closes them before the authenticator stops."""

    def __init__(self, options: Options, monitor: Monitor, stack: ExitStack) -> None:
        self._stack = stack
        self._monitor = monitor
        self._channels: list[Channel] = []
        self._key_pair = keys.key_pair(options.key) if options.key else None
        self._admins = keys.public_keys(options.admin_keys)
        self._listed = keys.public_keys(options.client_keys) | self._admins
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        stack.callback(self._context.term)
        if self._key_pair:
            from zmq.auth.thread import ThreadAuthenticator

            authenticator = ThreadAuthenticator(self._context)
            authenticator.start()
            stack.callback(authenticator.stop)
            authenticator.configure_curve_callback(ZAP_DOMAIN, self)

    def callback(self, _domain: str, key: bytes) -> bool:
        """Whether to admit a client. The authenticator calls this by name."""
        self._monitor.counters["refused_keys"] += key not in self._listed
        return key in self._listed

    def is_admin(self, frame: zmq.Frame) -> bool:
        return not self._key_pair or str(frame.get("User-Id")).encode() in self._admins

    def stop_reading(self) -> None:
        for channel in self._channels:
            channel.stop_reading()

    def serve(self, endpoint: str, handle: Handler) -> Channel:
        return self._bind(zmq.ROUTER, {zmq.ROUTER_MANDATORY: 1}, endpoint, handle)

    def publish(self, endpoint: str, handle: Handler) -> Channel:
        return self._bind(zmq.XPUB, {zmq.XPUB_NODROP: 1, zmq.XPUB_VERBOSER: 1}, endpoint, handle)

    def subscribe(self, endpoint: str, handle: Handler) -> None:
        channel = self._open(zmq.SUB, {zmq.SUBSCRIBE: b""}, handle)
        socket = channel.socket
        self._keep_connected(channel, endpoint)
        try:
            socket.connect(endpoints.prepare(socket, endpoint))
        except zmq.ZMQError as error:
            raise InputError(f"cannot subscribe to {endpoint}: {error.strerror}") from None

    def _keep_connected(self, channel: Channel, endpoint: str) -> None:
        """libzmq reconnects by itself, except after an oversize frame or a handshake of the wrong kind."""
        socket = channel.socket
        timer: asyncio.TimerHandle | None = None

        def reconnect() -> None:
            if socket.closed:
                return
            self._monitor.counters["resubscriptions"] += 1
            with suppress(zmq.ZMQError):
                socket.disconnect(endpoints.prepare(socket, endpoint))
            socket.connect(endpoints.prepare(socket, endpoint))
            channel.wake()

        def on_event(frames: list[zmq.Frame]) -> None:
            nonlocal timer
            if timer:
                timer.cancel()
            if parse_monitor_message([frame.bytes for frame in frames])["event"] == zmq.EVENT_DISCONNECTED:
                timer = asyncio.get_running_loop().call_later(RESUBSCRIBE_SECONDS, reconnect)

        events = socket.get_monitor_socket(zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED)
        events.linger = 0
        self._stack.callback(Channel(events, on_event).close)
        self._stack.callback(socket.disable_monitor)

    def _bind(self, kind: int, options: dict[int, int | bytes], endpoint: str, handle: Handler) -> Channel:
        on_disk = endpoint.startswith("ipc://") and not endpoint.startswith("ipc://@")
        path = Path(endpoint.removeprefix("ipc://"))
        if on_disk:
            self._stack.enter_context(locks.socket_path(path))
        channel = self._open(kind, options, handle)
        try:
            channel.socket.bind(endpoints.prepare(channel.socket, endpoint))
        except zmq.ZMQError as error:
            raise InputError(f"cannot bind {endpoint}: {zmq.strerror(error.errno or 0)}") from None
        if on_disk:
            path.chmod(0o660)
        return channel

    def _open(self, kind: int, options: dict[int, int | bytes], handle: Handler) -> Channel:
        socket = self._context.socket(kind)
        channel = Channel(socket, handle)
        self._channels.append(channel)
        self._stack.callback(channel.close)
        socket.linger = 200  # Long enough for the last replies, short enough for a prompt stop.
        socket.rcvhwm = RECEIVE_QUEUE
        socket.sndhwm = SEND_QUEUE
        # libzmq drops the peer unanswered past this, so leave room to answer a message just too large.
        socket.maxmsgsize = 2 * MAX_MESSAGE_BYTES
        socket.tcp_keepalive = 1
        socket.tcp_keepalive_idle = 30
        for option, value in options.items():
            socket.set(option, value)
        if self._key_pair:
            socket.curve_server = True
            socket.curve_publickey, socket.curve_secretkey = self._key_pair
            socket.zap_domain = ZAP_DOMAIN.encode()
            socket.zap_enforce_domain = True
        return channel

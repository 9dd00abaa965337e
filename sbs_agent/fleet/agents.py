"""Asking many agents at once, so that a dead one delays no other."""

import resource
import time
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import zmq

from sbs_agent.errors import InputError, NoAnswerError
from sbs_agent.wire.connection import Connection, Reply, check_timeout
from sbs_agent.wire.messages import Message

Failure = InputError | NoAnswerError
RepliesByAgent = dict[str, Reply | Failure]
CHECK_SECONDS = 0.05  # While no answer comes, connections are looked at this often.


class Agents:
    """The agents at `endpoints`, by name. `server_key` is one .key file for all, or a folder of NAME.key.

    With `watches`, nobody waits for an agent that has closed its connection.
    """

    def __init__(
        self,
        endpoints: Mapping[str, str],
        timeout: float,
        tries: int = 2,
        key: Path | None = None,
        server_key: Path | None = None,
        watches: bool = False,
    ) -> None:
        self.timeout = check_timeout(timeout)
        self._tries = tries
        allow_many_files()
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._context.max_sockets = (
            4 * (1 + 2 * watches) * len(endpoints) + 64
        )  # Closed ones linger for a moment.
        self._connections: dict[str, Connection] = {}
        self._sent_at: dict[str, float] = {}
        try:
            for name, endpoint in endpoints.items():
                own = server_key / f"{name}.key" if server_key and server_key.is_dir() else server_key
                self._connections[name] = Connection(endpoint, key, own, self._context, watches)
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        for connection in self._connections.values():
            connection.close()
        self._context.destroy()

    @property
    def names(self) -> list[str]:
        return list(self._connections)

    def ask_all(self, message: Message, names: Iterable[str] | None = None) -> RepliesByAgent:
        return self.ask(dict.fromkeys(self._connections if names is None else names, message))

    def ask(self, messages: Mapping[str, Message]) -> RepliesByAgent:
        """Each agent's reply, refusal or silence, in the order given."""
        unanswered = {name: self._connections[name].encode(message) for name, message in messages.items()}
        answers: RepliesByAgent = {}
        for _ in range(self._tries):
            for name, data in unanswered.items():
                self._send(name, data)
            answers |= self._collect(unanswered, self.timeout)
            unanswered = {name: data for name, data in unanswered.items() if name not in answers}
        answers |= {name: self._connections[name].silence(self.timeout * self._tries) for name in unanswered}
        return {name: answers[name] for name in messages}

    def probe(self, names: Collection[str], message: Message) -> RepliesByAgent:
        """Keep a message before each of these agents, and return what answers have come. It never waits."""
        answers = self._collect([name for name in names if name in self._sent_at], 0.0)
        for name in names:
            if (
                name not in answers
                and time.monotonic() - self._sent_at.get(name, -self.timeout) >= self.timeout
            ):
                self._send(name, self._connections[name].encode(message))
        return answers

    def forget(self, names: Iterable[str]) -> None:
        """Call off what these agents were asked, so that it is not delivered when they come back."""
        for name in names:
            if self._sent_at.pop(name, None) is not None:
                self._connections[name].reset()

    def _send(self, name: str, data: bytes) -> None:
        self.forget([name])
        self._connections[name].send(data)
        self._sent_at[name] = time.monotonic()

    def _collect(self, names: Iterable[str], seconds: float) -> RepliesByAgent:
        """Wait while answers keep coming, and for so many seconds after the last."""
        waiting: dict[Any, str] = {self._connections[name].socket: name for name in names}
        answers: RepliesByAgent = {}
        deadline = time.monotonic() + seconds
        while waiting:
            left = max(min(deadline - time.monotonic(), CHECK_SECONDS), 0.0)
            if ready := zmq.zmq_poll([(each, zmq.POLLIN) for each in waiting], round(1000 * left)):
                deadline = time.monotonic() + seconds
            elif not left:
                break
            else:
                for socket, name in list(waiting.items()):
                    if self._connections[name].has_dropped():
                        answers[name] = NoAnswerError(
                            f"{name} closed the connection: is it running, with these keys?"
                        )
                        self.forget([waiting.pop(socket)])
            for socket, _ in ready:
                name = waiting.pop(socket)
                del self._sent_at[name]
                try:
                    answers[name] = self._connections[name].receive()
                except (InputError, NoAnswerError) as failure:
                    answers[name] = failure
        if seconds:
            self.forget(waiting.values())
        return answers


def replies(answers: RepliesByAgent) -> dict[str, Reply]:
    return {name: answer for name, answer in answers.items() if isinstance(answer, dict)}


def failures(answers: RepliesByAgent) -> dict[str, Failure]:
    return {name: answer for name, answer in answers.items() if not isinstance(answer, dict)}


def allow_many_files() -> None:
    """Each connection takes descriptors, and the usual soft limit is 1,024."""
    with suppress(ValueError, OSError):
        most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))

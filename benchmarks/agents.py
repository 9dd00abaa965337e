"""A real `sbs-agent run` process to measure, and a bare socket to it."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, Self

import msgpack
import psutil
import zmq

import precompute
from sbs_agent import NoAnswerError, Tables

PROGRAM = [sys.executable, "-m", "sbs_agent"]
PATIENCE = 30  # Seconds. Only a failing run waits this long.

Fields = dict[str, Any]


@cache
def offload_tables() -> Tables:
    return precompute.solve(precompute.parse_config({"coverage": [0.2, 0.5, 0.3]}))


@contextmanager
def workspace(tables: Tables) -> Iterator[Path]:
    """A folder for one agent's tables, socket and log. Its path is short enough for ipc."""
    with tempfile.TemporaryDirectory(prefix="sbs-") as name:
        tables.save(Path(name, "tables.npz"))
        yield Path(name)


@dataclass(frozen=True)
class RunningAgent:
    process: subprocess.Popen[bytes]
    endpoint: str
    log_path: Path

    def resident_mb(self) -> float:
        return psutil.Process(self.process.pid).memory_info().rss / 1e6

    def peak_mb(self) -> float:
        """The most that was ever resident. Linux only."""
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6

    def log(self) -> list[Fields]:
        """The whole lines so far. One that is not JSON, such as a traceback's, counts as an error."""
        lines = self.log_path.read_text(errors="replace").split("\n")[:-1]
        return [json.loads(line) if line[:1] == "{" else {"level": "error", "event": line} for line in lines]

    def errors(self) -> list[Fields]:
        return [entry for entry in self.log() if entry["level"] == "error"]


@contextmanager
def running_agent(folder: Path, *flags: object, bind: str | None = None) -> Iterator[RunningAgent]:
    """Yield an agent that has started in a `workspace`, on ipc by default. It is killed on the way out."""
    bind, log_path = bind or f"ipc://{folder}/agent", folder / "log"
    line = [*PROGRAM, "run", "--tables", folder / "tables.npz", "--bind", bind, "--log-format=json", *flags]
    with log_path.open("wb") as log, subprocess.Popen(list(map(str, line)), stderr=log) as process:
        try:
            yield RunningAgent(process, _bound_endpoint(RunningAgent(process, bind, log_path)), log_path)
        finally:
            process.kill()


def _bound_endpoint(agent: RunningAgent) -> str:
    deadline = time.monotonic() + PATIENCE
    while agent.process.poll() is None and time.monotonic() < deadline:
        for entry in agent.log():
            if entry["event"] == "agent started":
                return str(entry["endpoint"])
        time.sleep(0.01)
    raise NoAnswerError(f"the agent did not start: {agent.log_path.read_text(errors='replace')[-500:]}")


def encode(kind: str, **fields: Any) -> bytes:
    return bytes(msgpack.packb({"v": 1, "type": kind, **fields}))


class Wire:
    """A client that never resends, so that it cannot hide a lost message."""

    def __init__(self, endpoint: str) -> None:
        self.socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.DEALER)
        self.socket.set(zmq.LINGER, 0)
        self.socket.set(zmq.RCVTIMEO, 1000 * PATIENCE)
        self.socket.set(zmq.SNDTIMEO, 1000 * PATIENCE)
        self.socket.connect(endpoint)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.socket.close()

    def send(self, kind: str, **fields: Any) -> None:
        self.socket.send(encode(kind, **fields))

    def receive(self) -> Fields:
        try:
            return dict(msgpack.unpackb(self.socket.recv()))
        except zmq.Again:
            raise NoAnswerError(f"the agent gave no answer in {PATIENCE} s") from None

    def ask(self, kind: str, **fields: Any) -> Fields:
        self.send(kind, **fields)
        return self.receive()

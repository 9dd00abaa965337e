"""A tick's round trip to a real agent, beside a bare echo."""

import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import msgpack
import numpy as np

from benchmarks.agents import Wire, encode, offload_tables, running_agent, workspace
from benchmarks.speed.row import Row, at_most

ROUNDS = 10  # The contenders take turns, so that each meets the same load on the host.
BATCH = 10_000


class Cell:
    """Zipf requests over `tracked` contents, and a disk that carries out the decisions."""

    def __init__(self, stack: ExitStack, tracked: int, requests: int, room: int) -> None:
        folder = stack.enter_context(workspace(offload_tables()))
        self.agent = stack.enter_context(running_agent(folder, "--max-tracked", tracked))
        self._wire = stack.enter_context(Wire(self.agent.endpoint))
        self._requests, self._room, self._seq = requests, room, 0
        self._rng, self._cumulative = np.random.default_rng(0), np.cumsum(np.arange(1.0, tracked + 1) ** -0.8)
        self._held: dict[int, float] = {}
        for start in range(0, tracked, BATCH):
            self._wire.ask("requests", ids=list(range(start, min(start + BATCH, tracked))))
            self.tick()
        for _ in range(30):
            self.tick()
        if self._wire.ask("status")["tracked"] != tracked:
            raise RuntimeError(f"the agent does not track {tracked} contents")

    def tick(self) -> float:
        draws = self._cumulative.searchsorted(self._rng.random(self._requests) * self._cumulative[-1])
        counts, held = Counter(draws.tolist()), self._held
        missed = [count * (1 - min(2 * held.get(name, 0), 1)) for name, count in counts.items()]
        requests = {"ids": list(counts), "counts": list(counts.values()), "missed": missed}
        storage = {"capacity": self._room, "ids": list(held), "held": list(held.values())}
        self._seq += 1
        started = time.perf_counter()
        reply = self._wire.ask(
            "tick", seq=self._seq, time=self._seq, dt=1, requests=requests, storage=storage
        )
        elapsed = time.perf_counter() - started
        for part, sign in (("discard", -1), ("prefetch", 1)):
            for name, fraction in zip(reply[part]["ids"], reply[part]["fractions"], strict=True):
                if (level := held.pop(name, 0) + sign * fraction) > 1e-9:
                    held[name] = level
        return elapsed


@contextmanager
def _echo() -> Iterator[Wire]:
    with workspace(offload_tables()) as folder:
        line = [sys.executable, "-P", str(Path(__file__).with_name("echo.py")), f"ipc://{folder}/echo"]
        with subprocess.Popen(line) as process, Wire(line[-1]) as wire:
            try:
                wire.ask("tick")
                yield wire
            finally:
                process.kill()


def _echo_once(wire: Wire) -> float:
    started = time.perf_counter()
    wire.socket.send(encode("tick", seq=1))
    msgpack.unpackb(wire.socket.recv())
    return time.perf_counter() - started


def rows() -> Iterator[Row]:
    with ExitStack() as stack:
        wire = stack.enter_context(_echo())
        sizes = (1000, 100, 50), (10**5, 100, 50), (10**5, 10**4, 1000), (10**6, 10**4, 1000)
        cells = [Cell(stack, *size) for size in sizes]
        contenders: list[Callable[[], float]] = [lambda: _echo_once(wire), *(cell.tick for cell in cells)]
        turns = list(zip(contenders, (500, 200, 200, 20, 20), strict=True))
        times: list[list[float]] = [[] for _ in turns]
        for _ in range(ROUNDS):
            for record, (once, repeats) in zip(times, turns, strict=True):
                record += [1e3 * once() for _ in range(repeats)]
        memory = cells[-1].agent.peak_mb()
    echo, small, quiet, large, huge = (float(np.median(record)) for record in times)
    yield at_most("Tick: 1,000 tracked, 100 requests, room for 50", small, echo, "ms", "echo", 10)
    yield Row(
        "The same, p99",
        f"{np.percentile(times[1], 99):.3g} ms",
        f"echo: {np.percentile(times[0], 99):.3g} ms",
    )
    yield at_most("Tick: 100,000 tracked, 100 requests", quiet, small, "ms", "1,000", 3)
    yield at_most("Tick: 100,000 tracked, 10,000 requests, room for 1,000", large, echo, "ms", "echo", 150)
    yield at_most("Tick: 1,000,000 tracked", huge, large, "ms", "100,000", 10)
    yield Row("Peak memory: 1,000,000 tracked", f"{memory:.0f} MB", target="under 300 MB", met=memory < 300)

"""An idle agent, beside a process that only imports NumPy and pyzmq."""

import compileall
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import psutil

import sbs_agent
from benchmarks.agents import PROGRAM, offload_tables, workspace
from benchmarks.speed.row import Row, at_most

ROUNDS = 15
BARE = "import numpy, zmq, sys; print('ready', file=sys.stderr, flush=True); sys.stdin.read()"


def _start(line: list[str], ready: bytes) -> tuple[float, float]:
    """Milliseconds until the process logs that it is `ready`, and its resident MB then."""
    started = time.perf_counter()
    with subprocess.Popen(line, stdin=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            if not process.stderr or ready not in process.stderr.readline():
                raise RuntimeError(f"{line} did not start")
            return 1e3 * (time.perf_counter() - started), psutil.Process(process.pid).memory_info().rss / 1e6
        finally:
            process.kill()


def rows() -> Iterator[Row]:
    compileall.compile_dir(Path(sbs_agent.__file__).parent, quiet=1)  # As an installation does.
    with workspace(offload_tables()) as folder:
        agent = [*PROGRAM, "run", "--tables", f"{folder}/tables.npz", "--bind", f"ipc://{folder}/agent"]
        runs = [
            (*_start(agent, b"agent started"), *_start([sys.executable, "-c", BARE], b"ready"))
            for _ in range(ROUNDS)
        ]
    start, memory, bare_start, bare_memory = map(statistics.median, zip(*runs, strict=True))
    yield at_most("Agent at rest: memory", memory, bare_memory, "MB", "NumPy and pyzmq", 2)
    yield at_most("Agent at rest: start-up", start, bare_start, "ms", "NumPy and pyzmq", 2)

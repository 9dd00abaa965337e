"""Whole commands: `estimate` beside one replay of a long log, and a sweep on two cores beside one."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import msgspec
import numpy as np

from benchmarks.speed.loads import CONTENTS, dense_layout
from benchmarks.speed.row import Row, at_most

LINES = 1_000_000


def _write_log(path: Path, lines: int) -> None:
    """A day of Zipf requests from a thousand clients, for contents of 0.3 to 2 MB."""
    rng = np.random.default_rng(0)
    weights = np.arange(1.0, CONTENTS + 1) ** -0.8
    sizes = rng.integers(300_000, 2_000_000, CONTENTS).tolist()
    contents = rng.choice(CONTENTS, lines, p=weights / weights.sum()).tolist()
    clients = rng.integers(1000, size=lines).tolist()
    with path.open("w") as file:
        file.write("time,content,client,size\n")
        for row, (content, client) in enumerate(zip(contents, clients, strict=True)):
            file.write(f"{row * 86_400 // lines},/video/{content}.ts,{client},{sizes[content]}\n")


def _emulate(folder: str, *arguments: str) -> tuple[float, float]:
    """Seconds and peak MB. The peak is polled, since `getrusage` would count this process's."""
    line = [sys.executable, "-m", "sbs_emulator", *arguments, "--layout", "layout.json", "--json"]
    started = time.perf_counter()
    with subprocess.Popen(line, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        peak = 0.0
        while process.poll() is None:
            peak = max(peak, _peak_mb(process.pid))
            time.sleep(0.1)
    if process.returncode:
        raise RuntimeError(f"sbs-emulate {arguments[0]} failed")
    return time.perf_counter() - started, peak


def _peak_mb(pid: int) -> float:
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return sum(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) * 1024 / 1e6


def rows() -> Iterator[Row]:
    layout = dense_layout()
    with tempfile.TemporaryDirectory() as folder:
        spots = msgspec.json.encode({"cells": layout.cells, "spots": layout.spots})
        Path(folder, "layout.json").write_bytes(spots)
        _write_log(Path(folder, "long.csv"), LINES)
        _write_log(Path(folder, "short.csv"), LINES // 10)
        replay, _ = _emulate(folder, "replay", "long.csv", "--policy", "mfg", "--capacity", "100MB")
        estimate, peak = _emulate(folder, "estimate", "long.csv", "--capacity", "100MB")
        yield at_most(f"`estimate`: {LINES:,} lines, 16 cells", estimate, replay, "s", "`replay`", 3)
        _, short_peak = _emulate(folder, "estimate", "short.csv", "--capacity", "100MB")
        yield at_most("Its peak memory", peak, short_peak, "MB", "a tenth of the lines", 1.25)
        sweep = ["replay", "--policy", "mfg", "--seeds", "4", "--intervals", "500", "--jobs"]
        one, two = (_emulate(folder, *sweep, jobs)[0] for jobs in "12")
    figures = f"{two:.1f} s", f"1 core: {one:.1f} s", f"{one / two:.2f} times faster"
    yield Row("A sweep of 4 seeds on 2 cores", *figures, "at least 1.7 times", one / two >= 1.7)

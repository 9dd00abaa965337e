"""Timing, and a process of its own for whatever has its memory measured."""

import multiprocessing
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import TypeVar

Result = TypeVar("Result")


def timed(work: Callable[[], Result], rounds: int = 1) -> tuple[float, Result]:
    """The median seconds, and the last result."""
    seconds = []
    for _ in range(rounds):
        started = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - started)
    return statistics.median(seconds), result


def in_fresh_process(work: Callable[..., Result], *arguments: object) -> Result:
    # A spawned process would inherit this one's peak memory in `getrusage`.
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as fresh:
        return fresh.submit(work, *arguments).result()

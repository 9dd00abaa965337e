"""An ordered map over independent tasks: in this process, in a local pool, or on a Dask cluster."""

import asyncio
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor, as_completed
from contextlib import closing
from functools import partial
from multiprocessing.connection import Connection
from types import ModuleType
from typing import TypeVar

from threadpoolctl import threadpool_limits

from sbs_agent.errors import InputError, NoAnswerError, require_extra
from sbs_agent.ui.console import Progress

CONNECT_SECONDS = 3.0
WORKER_WAIT_SECONDS = 60.0

Task = TypeVar("Task")
Output = TypeVar("Output")


def ordered_map(
    function: Callable[[Task], Output],
    tasks: Sequence[Task],
    *,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> list[Output]:
    """Return `[function(task) for task in tasks]`; the first failure stops the rest and is raised.

    Each call has one BLAS thread, so results do not depend on where it ran. Unless the map runs in this
    process, `function`, the tasks and the results must pickle.
    """
    if jobs < 1:
        raise InputError(f"`jobs` must be 1 or more, not {jobs}")
    if scheduler is not None and jobs > 1:
        raise InputError("give `jobs` or `scheduler`, not both: a cluster has its own workers")
    call = partial(_on_one_thread, function)
    if scheduler is not None:
        finished = _on_cluster(call, tasks, scheduler)
    elif min(jobs, len(tasks)) > 1:
        finished = _in_pool(call, tasks, min(jobs, len(tasks)))
    else:
        finished = ((index, call(task)) for index, task in enumerate(tasks))
    results: dict[int, Output] = {}
    report = progress or (lambda done, total: None)
    report(0, len(tasks))
    with closing(finished):
        for index, result in finished:
            results[index] = result
            report(len(results), len(tasks))
    return [results[index] for index in range(len(tasks))]


def _on_one_thread(function: Callable[[Task], Output], task: Task) -> Output:
    with threadpool_limits(1):
        return function(task)


def _in_pool(
    call: Callable[[Task], Output], tasks: Sequence[Task], jobs: int
) -> Generator[tuple[int, Output], None, None]:
    # A fork saves each worker its imports, but could inherit a lock that another thread holds.
    may_fork = sys.platform == "linux" and threading.active_count() == 1
    context = multiprocessing.get_context("fork") if may_fork else multiprocessing.get_context("spawn")
    lifeline, parent_end = context.Pipe(duplex=False)
    pool = ProcessPoolExecutor(jobs, context, initializer=_end_with_parent, initargs=(lifeline, parent_end))
    # The pipe closes first, so after a failure the pool does not wait for tasks that are still running.
    with pool, lifeline, parent_end:
        futures = {pool.submit(call, task): index for index, task in enumerate(tasks)}
        for future in as_completed(futures):
            yield futures[future], future.result()
        pool.shutdown()


def _end_with_parent(lifeline: Connection, parent_end: Connection) -> None:
    def watch() -> None:
        lifeline.poll(None)
        os._exit(1)

    parent_end.close()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=watch, daemon=True).start()


def _on_cluster(
    call: Callable[[Task], Output], tasks: Sequence[Task], address: str
) -> Generator[tuple[int, Output], None, None]:
    distributed = require_extra("distributed", "cluster", "a Dask scheduler")
    if not address.strip():
        raise InputError("the scheduler's address is empty")
    with ThreadPoolExecutor(1) as thread:  # The caller's thread may be running an event loop already.
        thread.submit(asyncio.run, _greet(distributed, address)).result()
    with distributed.Client(address, set_as_default=False) as client:
        try:
            client.wait_for_workers(1, timeout=WORKER_WAIT_SECONDS)
        except TimeoutError:
            raise NoAnswerError(f"no worker joined {address} in {WORKER_WAIT_SECONDS:g} s") from None
        # Bound to its call, a task is opaque to Dask, which would look inside tuples and lists.
        futures = {client.submit(partial(call, task), pure=False): index for index, task in enumerate(tasks)}
        for future in distributed.as_completed(futures, loop=client.loop):
            yield futures[future], future.result()


async def _greet(distributed: ModuleType, address: str) -> None:
    """Dask's client would wait forever on a port that accepts and stays silent, as its dashboard's does."""
    security = distributed.Security().get_connection_args("client")
    try:
        async with (
            asyncio.timeout(CONNECT_SECONDS),
            distributed.rpc(address, connection_args=security) as peer,
        ):
            await peer.identity()
    except (ValueError, TypeError) as error:
        raise InputError(
            f"cannot use {address!r} as a scheduler's address (tcp://HOST:8786): {error}"
        ) from None
    except OSError:
        raise InputError(f"no Dask scheduler answered at {address} in {CONNECT_SECONDS:g} s") from None

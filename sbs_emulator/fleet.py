"""Real agent processes, one for each cell."""

import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from sbs_agent import Client, NoAnswerError, Tables

STOP_SECONDS = 5


@contextmanager
def running_agents(tables: Tables, cells: int, flags: Sequence[str] = ()) -> Iterator[list[Client]]:
    """Yield a client for each agent. However the block ends, no process outlives it."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="sbs-")))
        tables.save(folder / "tables.npz")
        log = stack.enter_context((folder / "log").open("ab"))
        processes: list[subprocess.Popen[bytes]] = []
        stack.callback(_stop, processes)
        clients = []
        for cell in range(cells):
            endpoint = f"ipc://{folder}/{cell}"
            clients.append(stack.enter_context(Client(endpoint, timeout=10 + cells)))
            command = [sys.executable, "-P", "-m", "sbs_agent", "run", "--tables", str(folder / "tables.npz")]
            command += ["--bind", endpoint, *flags]
            with _signals_deferred():
                processes.append(subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log))
        try:
            yield clients
        except NoAnswerError as error:
            last_words = (folder / "log").read_text(errors="replace")[-500:]
            raise NoAnswerError(f"{error} The agents' log ends: {last_words}") from None


@contextmanager
def _signals_deferred() -> Iterator[None]:
    """An exception from a signal in the middle of Popen would lose the child. A mask would be inherited."""
    caught: list[int] = []
    on_main_thread = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP) if on_main_thread else ()
    handlers = {number: signal.signal(number, lambda seen, _: caught.append(seen)) for number in numbers}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if caught:
            signal.raise_signal(caught[0])


def _stop(processes: list[subprocess.Popen[bytes]]) -> None:
    try:
        for process in processes:
            process.terminate()
        for process in processes:
            process.wait(STOP_SECONDS)
    finally:  # An agent hung, or Ctrl-C was pressed again.
        for process in processes:
            process.kill()
            process.wait()

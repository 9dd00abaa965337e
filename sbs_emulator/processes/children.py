"""Starts child processes, such as agents and cells, and stops them all when the `with` block ends."""

import signal
import subprocess
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Self

STOP_SECONDS = 10


class Processes:
    """Runs this project's modules as named child processes.

    They all write to the file `log`, or by default to our own standard output and standard error.
    """

    def __init__(self, log: Path | None = None) -> None:
        self._log = log
        self._commands: dict[str, list[str]] = {}
        self.running: dict[str, subprocess.Popen[bytes]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        try:
            for process in self.running.values():
                process.terminate()
            for process in self.running.values():
                process.wait(STOP_SECONDS)
        finally:  # Kill what is left, in case a process hung or Ctrl-C was pressed again.
            for name in self.running:
                self.kill(name)

    def start(self, name: str, module: str, arguments: Sequence[object]) -> None:
        self._commands[name] = [sys.executable, "-P", "-m", module, *map(str, arguments)]
        self.restart(name)

    def restart(self, name: str) -> None:
        """Start a process again as it was first started."""
        if name in self.running:
            self.kill(name)
        with self._log.open("ab") if self._log else nullcontext() as log, _signals_deferred():
            self.running[name] = subprocess.Popen(
                self._commands[name], stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )

    def kill(self, name: str) -> None:
        self.running[name].kill()
        self.running[name].wait()

    def last_words(self) -> str:
        """Return the end of the log, for an error message."""
        return self._log.read_bytes()[-500:].decode(errors="replace") if self._log else ""


@contextmanager
def _signals_deferred() -> Iterator[None]:
    """Delay SIGINT, SIGTERM and SIGHUP until the block ends.

    If a signal raised an exception in the middle of `Popen`, we would lose track of the child. A signal mask
    would not do, because the child would inherit it.
    """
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

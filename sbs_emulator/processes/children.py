"""Child processes that never outlive their parent's block."""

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
    """Runs this project's modules under names. All write to one log, by default our standard error."""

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
        finally:  # One hung, or Ctrl-C was pressed again.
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
        return self._log.read_bytes()[-500:].decode(errors="replace") if self._log else ""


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

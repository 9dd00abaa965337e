"""Starts a real agent process for each cell, so that the emulator can drive controllers over ZeroMQ."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from sbs_agent import Client, NoAnswerError, Tables
from sbs_emulator.processes.children import Processes


@contextmanager
def running_agents(tables: Tables, cells: int, flags: Sequence[str] = ()) -> Iterator[list[Client]]:
    """Yield a client for each agent. However the block ends, no process outlives it."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="sbs-")))
        tables.save(folder / "tables.npz")
        processes = stack.enter_context(Processes(folder / "log"))
        clients = []
        for cell in range(cells):
            endpoint = f"ipc://{folder}/{cell}"
            clients.append(stack.enter_context(Client(endpoint, timeout=10 + cells)))
            arguments = ["run", "--tables", folder / "tables.npz", "--bind", endpoint, *flags]
            processes.start(str(cell), "sbs_agent", arguments)
        try:
            yield clients
        except NoAnswerError as error:
            raise NoAnswerError(f"{error} The agents' log ends: {processes.last_words()}") from None

"""An agent as a whole process: logging set-up and signals, which an embedded agent leaves alone."""

import asyncio
import signal
import sys
from collections.abc import Callable, MutableMapping
from contextlib import suppress
from typing import Any

import structlog

from sbs_agent.errors import InputError
from sbs_agent.service.agent import Agent
from sbs_agent.ui.console import printable


def configure_logs(as_json: bool) -> None:
    rendering: list[Any] = [_escape, structlog.dev.ConsoleRenderer(colors=sys.stderr.isatty())]
    structlog.configure(
        processors=[
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="iso"),
            structlog.processors.format_exc_info,
            *([structlog.processors.JSONRenderer()] if as_json else rendering),
            _write,
        ]
    )


def _escape(_logger: Any, _method: str, event: MutableMapping[str, Any]) -> dict[str, Any]:
    return {
        key: printable(value) if isinstance(value, str) and key != "exception" else value
        for key, value in event.items()
    }


def _write(_logger: Any, _method: str, line: Any) -> Any:
    with suppress(OSError):  # A full disk or a closed pipe must not stop the decisions.
        print(line, file=sys.stderr, flush=True)
    raise structlog.DropEvent


class Signals:
    """Catches SIGTERM, SIGINT and SIGHUP from now on, so that one sent during start-up is not lost."""

    def __init__(self) -> None:
        self._stop = asyncio.Event()
        self._hangup = asyncio.Event()
        events = {signal.SIGTERM: self._stop, signal.SIGINT: self._stop, signal.SIGHUP: self._hangup}
        for number, event in events.items():
            asyncio.get_running_loop().add_signal_handler(number, event.set)

    async def wait(self, agent: Agent | None = None, reload: Callable[[], None] = lambda: None) -> None:
        """Wait for SIGTERM or SIGINT, or raise if the agent fails.

        SIGHUP calls `reload` and reloads the tables.
        """
        works = [self._stop.wait(), self._reload(agent, reload), *([agent.serve_forever()] if agent else [])]
        done, pending = await asyncio.wait(
            map(asyncio.create_task, works), return_when=asyncio.FIRST_COMPLETED
        )
        for task in pending:
            task.cancel()
        done.pop().result()

    async def _reload(self, agent: Agent | None, reload: Callable[[], None]) -> None:
        while await self._hangup.wait():
            self._hangup.clear()
            reload()
            if agent:
                with suppress(InputError):  # Logged, and shown in the status.
                    await agent.reload()


async def serve(agent: Agent) -> None:
    signals = Signals()
    async with agent:
        await signals.wait(agent)
    if agent.lost_state:
        sys.exit(1)

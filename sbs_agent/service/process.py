"""An agent as a whole process: logging set-up and signals, which an embedded agent leaves alone."""

import asyncio
import signal
import sys
from collections.abc import MutableMapping
from contextlib import suppress
from typing import Any

import structlog

from sbs_agent.console import printable
from sbs_agent.errors import InputError
from sbs_agent.service.agent import Agent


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


async def serve(agent: Agent) -> None:
    """Run until SIGTERM or SIGINT. SIGHUP reloads the tables."""
    loop, stop, hangup = asyncio.get_running_loop(), asyncio.Event(), asyncio.Event()
    for number, event in ((signal.SIGTERM, stop), (signal.SIGINT, stop), (signal.SIGHUP, hangup)):
        loop.add_signal_handler(number, event.set)

    async def reload_on_hangup() -> None:
        while await hangup.wait():
            hangup.clear()
            with suppress(InputError):  # Logged, and shown in the status.
                await agent.reload()

    async with agent:
        tasks = [
            asyncio.create_task(work) for work in (stop.wait(), reload_on_hangup(), agent.serve_forever())
        ]
        done, pending = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        for task in pending:
            task.cancel()
    done.pop().result()

"""The commands that operate running agents: one, several or a whole fleet."""

import asyncio
import sys
from collections import Counter, defaultdict
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from sbs_agent import units
from sbs_agent.errors import InputError
from sbs_agent.files import read_limited
from sbs_agent.fleet.agents import Agents, RepliesByAgent, failures, replies
from sbs_agent.fleet.file import Fleet
from sbs_agent.fleet.overview import status_table
from sbs_agent.fleet.rollout import FleetSwap, Rollout
from sbs_agent.service import process
from sbs_agent.tables import Tables
from sbs_agent.ui import console
from sbs_agent.ui.console import JsonFlag, LogFormat, seconds_option
from sbs_agent.wire import endpoints
from sbs_agent.wire.codec import MAX_MESSAGE_BYTES
from sbs_agent.wire.connection import Reply
from sbs_agent.wire.messages import DEFAULT_ENDPOINT, Message, Rollback, Status, Swap

TRIES = 3

Connect = Annotated[
    list[str] | None,
    Option(metavar="ENDPOINT", help=f"An agent's address; may be repeated.  [default: {DEFAULT_ENDPOINT}]"),
]
FleetFile = Annotated[
    Path | None, Option("--fleet", help="Ask every agent in this fleet file, from `sbs-precompute plan`.")
]
Key = Annotated[
    Path | None, Option(help="This program's .key_secret file from `sbs-agent keygen`, to encrypt messages.")
]
ServerKey = Annotated[Path | None, Option(help="The agents' .key file, or a folder with NAME.key for each.")]
Timeout = Annotated[float, seconds_option("How long to wait for an agent, on each of three tries.")]


def status(
    connect: Connect = None,
    key: Key = None,
    server_key: ServerKey = None,
    timeout: Timeout = 1.0,
    as_json: JsonFlag = False,
    fleet: FleetFile = None,
) -> None:
    """Show what agents are doing and saving."""
    with _agents(connect, fleet, timeout, key, server_key) as agents:
        if _is_one(connect, fleet):
            return console.print_result(_ask_one(agents, Status()), as_json)
        answers = agents.ask_all(Status())
    if as_json:
        console.print_json({"cells": _as_json(answers)})
    else:
        console.print_table(status_table(answers), words_last=True)
    return _exit_if_failed({name: str(failure) for name, failure in failures(answers).items()})


def swap(
    file: Annotated[Path, Argument(help="The table file, from `sbs-precompute solve`.")],
    connect: Connect = None,
    key: Key = None,
    server_key: ServerKey = None,
    timeout: Timeout = 3.0,
    as_json: JsonFlag = False,
    fleet: FleetFile = None,
    force: Annotated[bool, Option("--force", help="Swap a fleet although agents warn against it.")] = False,
    canary: Annotated[
        int,
        Option(
            min=0, metavar="N", help="Try the tables on so many cells first, and roll back if they save less."
        ),
    ] = 0,
    canary_ticks: Annotated[
        int,
        Option(min=10, help="With --canary, the fewest decisions to watch before the swap, and after it."),
    ] = 30,
) -> None:
    """Send agents new tables. In a fleet, all check the file before any takes it."""
    with _agents(connect, fleet, timeout, key, server_key) as agents:
        if _is_one(connect, fleet) and not canary:
            return _show_change(_ask_one(agents, Swap(read_limited(file, MAX_MESSAGE_BYTES))), as_json)
        rollout = FleetSwap(agents, Tables.load(file), console.say).run(force, canary, canary_ticks)
    _warn_once_each(rollout.warnings)
    if as_json:
        console.print_json(asdict(rollout))
    else:
        print(console.printable(_story(rollout, len(agents.names))))
    _exit_if_failed(rollout.failed)
    if rollout.rolled_back:
        raise Exit(1)
    return None


def rollback(
    connect: Connect = None,
    key: Key = None,
    server_key: ServerKey = None,
    timeout: Timeout = 3.0,
    as_json: JsonFlag = False,
    fleet: FleetFile = None,
) -> None:
    """Return agents to their previous tables."""
    with _agents(connect, fleet, timeout, key, server_key) as agents:
        if _is_one(connect, fleet):
            return _show_change(_ask_one(agents, Rollback()), as_json)
        answers = agents.ask_all(Rollback())
    _warn_once_each({name: reply.get("warnings", []) for name, reply in replies(answers).items()})
    if as_json:
        console.print_json({"cells": _as_json(answers)})
    else:
        names = defaultdict(list)
        for name, reply in replies(answers).items():
            names[reply["tables"]].append(name)
        for digest, group in names.items():
            listed = f": {', '.join(group)}" if len(names) > 1 else "."
            print(
                console.printable(f"{len(group)} of {len(answers)} cells are back on {digest[:12]}{listed}")
            )
    return _exit_if_failed({name: str(failure) for name, failure in failures(answers).items()})


def hub(
    fleet: Annotated[Path, Option(help="The fleet file, from `sbs-precompute plan`.")],
    listen: Annotated[str, Option(metavar="HOST:PORT", help="Where to show the page.")] = "127.0.0.1:8070",
    interval: Annotated[float, seconds_option("The time between two exchanges with the agents.")] = 2.0,
    key: Key = None,
    server_key: ServerKey = None,
    timeout: Annotated[
        float, seconds_option("How long an agent may be silent before it counts as dead.")
    ] = 2.0,
    log_format: Annotated[LogFormat, Option(help="Write logs for people, or as JSON.")] = LogFormat.console,
) -> None:
    """Share popularity among a fleet's agents, and show their state.

    The state is on a web page at --listen. The hub runs until SIGTERM or Ctrl-C.
    """
    from sbs_agent.fleet import page  # An agent loads no HTTP server.
    from sbs_agent.fleet.hub import Hub

    units.check_interval("--interval", interval)
    known = Fleet.load(fleet)
    (host, port) = endpoints.host_and_port("--listen", listen)
    process.configure_logs(log_format is LogFormat.json)
    with Agents(known.endpoints, timeout, 1, key, server_key) as agents:
        asyncio.run(page.serve(Hub(agents), known, host, port, interval))


def _agents(
    connect: list[str] | None, fleet: Path | None, timeout: float, key: Path | None, server_key: Path | None
) -> Agents:
    if connect and fleet:
        raise InputError("give --fleet or --connect, not both")
    listed = connect or [DEFAULT_ENDPOINT]
    return Agents(
        Fleet.load(fleet).endpoints if fleet else dict(zip(listed, listed, strict=True)),
        timeout,
        TRIES,
        key,
        server_key,
    )


def _is_one(connect: list[str] | None, fleet: Path | None) -> bool:
    return not fleet and len(connect or ()) <= 1


def _ask_one(agents: Agents, message: Message) -> Reply:
    (answer,) = agents.ask_all(message).values()
    if not isinstance(answer, dict):
        raise answer
    return answer


def _show_change(reply: Reply, as_json: bool) -> None:
    for warning in reply.get("warnings", ()):
        console.warn(warning)
    console.print_result(reply if as_json else {"tables": reply["tables"]}, as_json)


def _as_json(answers: RepliesByAgent) -> dict[str, Reply]:
    return {
        name: answer if isinstance(answer, dict) else {"error": str(answer)}
        for name, answer in answers.items()
    }


def _warn_once_each(warnings: dict[str, list[str]]) -> None:
    for words, count in Counter(words for listed in warnings.values() for words in listed).items():
        console.warn(f"on {count} cells, {words}")


def _story(rollout: Rollout, total: int) -> str:
    if rollout.rolled_back:
        return f"Rolled back: {rollout.rolled_back}."
    taken = sum(digest == rollout.tables for digest in rollout.cells.values())
    passed = f" The trial passed: {rollout.canary}." if rollout.canary else ""
    return f"{taken} of {total} cells are on {rollout.tables[:12]}.{passed}"


def _exit_if_failed(failed: dict[str, str]) -> None:
    sys.stdout.flush()
    for name, reason in failed.items():
        console.say(f"error: {name}: {reason}")
    if failed:
        raise Exit(1)

"""What the command-line programs share: common flags, exit statuses, printed output and the progress bar."""

import io
import json
import os
import signal
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import StrEnum
from functools import partial
from itertools import takewhile
from typing import Annotated, Any

import typer

from sbs_agent import units
from sbs_agent.control.schedule import ByHour, parse_by_hour
from sbs_agent.errors import InputError, NoAnswerError
from sbs_agent.ui.log_flags import respelt

Progress = Callable[[int, int], None]
JsonFlag = Annotated[bool, typer.Option("--json", help="Print the result as one JSON object.")]
BY_HOUR = "Give one value, or one from each time of day (UTC), as in 01:00={},06:30={}."
PriceFlag = Annotated[
    str,
    typer.Option(
        metavar="PRICE",
        help="What a prefetched byte costs, where a missed byte costs 1. At 0 the disk is filled. "
        + BY_HOUR.format(0, 1),
    ),
]
BackhaulFlag = Annotated[
    str | None,
    typer.Option(
        metavar="RATE",
        help="The most that each cell may prefetch in a second, such as 10Mbit. "
        + BY_HOUR.format("15Mbit", "1Mbit")
        + "  [default: no limit]",
    ),
]

_REDRAW_SECONDS = 0.1
_LINE_SECONDS = 10.0
_exit_statuses: list[int] = []


class LogFormat(StrEnum):
    """How a program writes its own log: as text for people, or as JSON."""

    console = "console"
    json = "json"


def seconds_option(purpose: str) -> Any:
    """Make a flag that takes a duration, such as `0.5`, `500ms` or `5m`."""

    def parse(text: str | float) -> float:
        try:
            return units.parse_duration("it", str(text))
        except InputError as error:
            raise typer.BadParameter(str(error)) from None

    words, bracket, default = purpose.partition("  [")
    unit = " In seconds, or with a unit as in 500ms or 5m."
    return typer.Option(parser=parse, metavar="TIME", help=words + unit + bracket + default)


def example(line: str) -> str:
    """The end of a command's help. The backspace keeps the line from being wrapped."""
    return f"\b\nExample:\n  {line}"


def parse_price(text: str) -> ByHour:
    return parse_by_hour("--prefetch-price", text)


def parse_backhaul(text: str | None) -> ByHour | None:
    return (
        None if text is None else parse_by_hour("--backhaul", text, partial(units.parse_rate, "--backhaul"))
    )


def command_group(purpose: str) -> typer.Typer:
    return typer.Typer(
        help=purpose,
        epilog="Every command takes -h for its flags, and --version.",
        context_settings={"help_option_names": ["-h", "--help"]},
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )


def exit_on(*numbers: int) -> None:
    """Raise `SystemExit` on these signals, so that clean-up stops children and removes partial files."""

    def leave(number: int, _frame: object) -> None:
        _exit_statuses.append(128 + number)
        sys.exit(128 + number)

    for number in numbers:
        signal.signal(number, leave)


def run(app: typer.Typer) -> None:
    """Run a program. Bad input prints one message and exits with 2, and other failures exit with 1."""
    exit_on(signal.SIGTERM, signal.SIGINT)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Ids need not fit the locale.
    if "--version" in takewhile("--".__ne__, sys.argv[1:]):
        from importlib.metadata import version

        print(f"sbs-cache {version('sbs-cache')}")
        return
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: warn(str(message))
            app(respelt(sys.argv[1:]))
    except (InputError, NoAnswerError) as error:
        print(f"error: {printable(str(error))}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)


def printable(text: str) -> str:
    """Escape the control characters in untrusted text, so that it cannot drive a terminal."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def say(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)


def warn(message: str) -> None:
    say(f"warning: {message}")


def print_result(result: dict[str, Any], as_json: bool, indent: str = "") -> None:
    """Print a result as JSON, or as lines of `name: value`."""
    if as_json:
        print_json(result)
        return
    for name, value in result.items():
        if isinstance(value, dict):
            print(f"{indent}{name}:")
            print_result(value, False, indent + "  ")
        else:
            shown = "; ".join(value) or None if isinstance(value, list) else value
            print(printable(f"{indent}{name}: {'none' if shown is None else shown}"))


def print_json(result: Any) -> None:
    print(json.dumps(result, allow_nan=False))


def print_table(rows: list[list[str]], words_last: bool = False) -> None:
    """Print aligned columns; the first row is the heading."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    if words_last:
        widths[-1] = 0
    for first, *rest in cells:
        print("  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]).rstrip())


@contextmanager
def progress_bar(label: str, *, pulsing: bool = False) -> Iterator[Progress]:
    """Yield a function of (done, total) that shows progress on standard error.

    It draws a bar on a terminal. Anywhere else it writes a line now and then.
    """
    from rich import console, progress  # A running agent draws no bar, and need not pay for the import.

    screen = console.Console(stderr=True)
    # Only a pulsing bar gets a thread to redraw it. The others have none, so that a process pool can fork
    # safely while they are shown.
    bar = progress.Progress(
        console=screen, auto_refresh=pulsing, transient=True, disable=not screen.is_terminal
    )
    with bar:
        task = bar.add_task(label, total=None)
        next_draw = 0.0
        next_line = time.monotonic() + _LINE_SECONDS

        def advance(done: int, total: int) -> None:
            nonlocal next_draw, next_line
            if _exit_statuses:  # Exit again: Python drops a signal's SystemExit if it lands in a finaliser.
                sys.exit(_exit_statuses[0])
            bar.update(task, completed=done, total=total or None)
            if (now := time.monotonic()) >= next_draw:
                next_draw = now + _REDRAW_SECONDS
                bar.refresh()
                if not screen.is_terminal and now >= next_line:
                    next_line = now + _LINE_SECONDS
                    say(f"{label}: {done:,}" + (f" of {total:,}" if total else " so far"))

        yield advance

"""What the readers are told and what they give back."""

from dataclasses import asdict, dataclass, field
from typing import NamedTuple

MAX_EXAMPLES = 5
MAX_WARNINGS = 20


class Request(NamedTuple):
    """One request. `time` is in seconds and `size` in bytes; None stands for unknown."""

    time: float | None
    content: int | str
    client: int | str | None
    size: float | None


class Record(NamedTuple):
    """A request with all that its line shows. None stands for unknown.

    `size` is the whole content's and `sent` is what this request moved, both in bytes.
    `partial` marks a 206, and `start` is its first byte. Unless `size_is_stated`, the size is only what a
    reply carried, which falls short if the download was aborted.
    """

    time: float | None
    content: int | str
    client: int | str | None
    size: float | None
    sent: float | None
    partial: bool = False
    start: int | None = None
    cell: str | None = None
    host: str = ""
    size_is_stated: bool = False


@dataclass(frozen=True)
class Columns:
    """Where each value is: a column's name or 1-based number, or a JSON key. None tries common names.

    `pattern` is an nginx `log_format` or an Apache `LogFormat`, whose variables are then the columns.
    """

    time: str | None = None
    content: str | None = None
    client: str | None = None
    size: str | None = None
    cell: str | None = None
    status: str | None = None
    method: str | None = None
    pattern: str | None = None


def choices(columns: Columns) -> dict[str, str]:
    """The columns that were chosen, by role."""
    return {role: at for role, at in asdict(columns).items() if at is not None and role != "pattern"}


@dataclass
class Skipped:
    """The `count` of unreadable lines, and the first few as (line number, reason).

    Apart from those, `ignored` counts sound lines that ask for no content, such as a POST or a 404,
    and `late` counts requests that were kept but were too far out of order to keep their time.
    `warnings` say where the reading may be wrong. `advice` shows the first unreadable line, and what to do.
    """

    count: int = 0
    examples: list[tuple[int, str]] = field(default_factory=list)
    ignored: int = 0
    late: int = 0
    warnings: list[str] = field(default_factory=list)
    advice: str = ""

    def warn(self, message: str) -> None:
        if message not in self.warnings and len(self.warnings) < MAX_WARNINGS:
            self.warnings.append(message)

    def add(self, line: int, reason: str) -> None:
        self.count += 1
        if len(self.examples) < MAX_EXAMPLES:
            self.examples.append((line, reason))

    def describe(self) -> str:
        """One line for the user; empty if every line was taken as it stood."""
        examples = "; ".join(f"line {line}: {reason}" for line, reason in self.examples)
        parts = (
            (self.count, "skipped {} unreadable line{}", f" ({examples})"),
            (self.ignored, "ignored {} line{}", " with no successful GET by a client"),
            (self.late, "moved {} request{}", " from far out of order to a later time"),
        )
        counts = "; ".join(text.format(f"{n:,}", "s" * (n > 1)) + rest for n, text, rest in parts if n)
        return f"{counts}. {self.advice}" if self.advice else counts


class UnreadableError(Exception):
    """One line cannot be read; the message is the reason."""


class OpenQuoteError(UnreadableError):
    """The line ends inside a quoted cell, which the next line may close."""


class AmbiguousError(Exception):
    """A value has two readings. Skipping such lines would bias the trace, so reading stops."""


def quoted(value: str, most: int = 40) -> str:
    """Users' text, short and inert enough for a message."""
    return repr(value if len(value) <= most else value[:most] + "...")


def advice_on(number: int, line: str, columns: Columns) -> str:
    """Show a line that cannot be read, and say what to do about it."""
    cure = (
        "If the server has a format of its own, give its log_format or LogFormat as --pattern"
        if columns.pattern is None
        else "Check that --pattern is the format of this log"
    )
    return f"Line {number} reads {quoted(line, 300)}. {cure}"

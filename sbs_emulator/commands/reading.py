"""Shows progress while a command reads logs, and then tells the user how the logs were understood."""

from collections.abc import Iterator
from datetime import UTC, datetime

from sbs_agent import units
from sbs_agent.feeds.logs import Logs
from sbs_agent.feeds.records import Record
from sbs_agent.ui import console
from sbs_emulator.scenario import Scenario

_LINES_A_STEP = 2**14


class WatchedLogs:
    """Logs that report progress while `progress` is set.

    They report no total, because the number of lines is not known during the first pass.
    """

    def __init__(self, logs: Logs) -> None:
        self.logs = logs
        self.progress: console.Progress | None = None

    def __iter__(self) -> Iterator[Record]:
        return self._watched(self.progress) if self.progress else iter(self.logs)

    def _watched(self, progress: console.Progress) -> Iterator[Record]:
        for row, record in enumerate(self.logs):
            if row % _LINES_A_STEP == 0:
                progress(row, 0)
            yield record


def understood(source: object, scenario: Scenario) -> tuple[list[str], list[str]]:
    """Return lines that describe the logs and how they are used, and a list of warnings.

    Call it only after the logs have been read to the end.
    """
    if (logs := _logs_in(source)) is None:
        return [], []
    survey = scenario.survey
    moved = f"moved {units.format_size(survey.bytes)}" if survey.has_sizes else "have no sizes"
    lines = [
        *logs.describe(),
        f"{survey.requests:,} requests {moved}, {_span(scenario)}.",
        scenario.seating.describe(survey.clients),
        *(f"Assumed: {text}." for text in _gaps(logs, scenario)),
    ]
    return lines, [*logs.warnings(), *_guesses(scenario)]


def assumed(source: object, scenario: Scenario) -> list[str]:
    """Return a sentence for each thing that the scores depend on and the logs do not say."""
    if (logs := _logs_in(source)) is None:
        return []
    return [f"{text[0].upper()}{text[1:]}." for text in (*_gaps(logs, scenario), *_guesses(scenario))]


def _logs_in(source: object) -> Logs | None:
    logs = source.logs if isinstance(source, WatchedLogs) else source
    return logs if isinstance(logs, Logs) else None


def _gaps(logs: Logs, scenario: Scenario) -> Iterator[str]:
    """What the logs lack altogether."""
    yield from logs.assumptions()
    if not scenario.survey.has_sizes:
        yield "the log gives no sizes, so all contents are taken to be equally large"
    if not (scenario.survey.clients or scenario.survey.cells) and scenario.layout.cells > 1:
        yield "the log names no clients, so each request is taken to come from a new user at a random place"


def _guesses(scenario: Scenario) -> Iterator[str]:
    """What only some of their lines lack."""
    survey = scenario.survey
    if survey.guessed_ranges:
        yield (
            f"{survey.guessed_ranges:,} partial responses name no range: each client is taken to read "
            "a content in order, from its start"
        )
    if scenario.unsized:
        yield f"{scenario.unsized:,} of {len(survey.sizes):,} contents have no size and count as 1 byte"


def say_what_was_read(source: object, scenario: Scenario) -> tuple[list[str], list[str]]:
    lines, warnings = understood(source, scenario)
    for line in lines:
        console.say(line)
    for warning in warnings:
        console.warn(warning)
    return lines, warnings


def _span(scenario: Scenario) -> str:
    if not scenario.timed:
        return "with no times"
    length = units.format_duration(scenario.dt * scenario.intervals)
    if not 1e8 < scenario.start < 1e11:  # Not a date of this era.
        return f"over {length}"
    return f"over {length} from {datetime.fromtimestamp(scenario.start, UTC):%Y-%m-%d %H:%M} UTC"

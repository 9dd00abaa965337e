"""Telling the text formats apart by a file's first lines."""

from sbs_agent.feeds.formats.base import TextFormat
from sbs_agent.feeds.formats.common_log import CommonLog
from sbs_agent.feeds.formats.header import find_table
from sbs_agent.feeds.formats.json_lines import JsonDocument, JsonLines, depth_of_entries
from sbs_agent.feeds.formats.pattern.lines import PatternLog
from sbs_agent.feeds.formats.positional import PositionalLog
from sbs_agent.feeds.formats.vendors import VENDORS
from sbs_agent.feeds.formats.w3c import find_w3c
from sbs_agent.feeds.formats.wrapped import Wrapped, after_prefix, inside_json
from sbs_agent.feeds.records import Columns, UnreadableError


def check(columns: Columns) -> None:
    """Refuse a pattern that cannot be used, before any line has come."""
    if columns.pattern is not None:
        PatternLog(columns.pattern, columns)


def detect(head: list[str], columns: Columns) -> tuple[TextFormat, int]:
    """The format and the index of its first record. UnreadableError says why there is none."""
    lines = [line for line in head if line.strip()]
    if not lines:
        raise UnreadableError("it is empty")
    if columns.pattern is not None:
        return _by_pattern(PatternLog(columns.pattern, columns), lines), 0
    if (depth := depth_of_entries(lines, columns)) is not None:
        return JsonDocument(columns, lines, depth), 0
    if w3c := find_w3c(head, columns):
        return w3c
    for unwrap in (inside_json, after_prefix):
        log, votes = _likeliest([inner for line in lines if (inner := unwrap(line))], columns)
        if 2 * votes >= len(lines) and (columns == Columns() or isinstance(log, JsonLines)):
            return Wrapped(unwrap, log), 0
    log, votes = _likeliest(lines, columns)
    if 2 * votes < len(lines):
        try:
            return find_table(head, columns)
        except UnreadableError:
            if not votes:
                if any("\0" in line for line in lines):
                    raise UnreadableError("it is binary, but not in oracleGeneral format") from None
                raise
    if columns != Columns() and not isinstance(log, JsonLines):
        raise UnreadableError(f"the {log.name} format has no columns to choose")
    return log, 0


def _by_pattern(log: PatternLog, lines: list[str]) -> TextFormat:
    for unwrap in (inside_json, after_prefix):
        votes = sum(log.recognises(inner) for line in lines if (inner := unwrap(line)))
        if 2 * votes >= len(lines):
            return Wrapped(unwrap, log)
    return log


def _likeliest(lines: list[str], columns: Columns) -> tuple[TextFormat, int]:
    """The log format that most lines are in, and how many are."""
    logs = [JsonLines(columns, lines), *(PositionalLog(each) for each in VENDORS if each.line), CommonLog()]
    return max(((log, sum(map(log.recognises, lines))) for log in logs), key=lambda pair: pair[1])

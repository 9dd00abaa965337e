"""Telling the text formats apart by a file's first lines."""

from sbs_agent.feeds.formats.base import TextFormat
from sbs_agent.feeds.formats.common_log import CommonLog
from sbs_agent.feeds.formats.header import find_table
from sbs_agent.feeds.formats.json_lines import JsonLines
from sbs_agent.feeds.formats.positional import PATTERNS, PositionalLog
from sbs_agent.feeds.formats.w3c import find_w3c
from sbs_agent.feeds.formats.wrapped import Wrapped, after_prefix, inside_json
from sbs_agent.feeds.records import Columns, UnreadableError


def detect(head: list[str], columns: Columns) -> tuple[TextFormat, int]:
    """The format and the index of its first record. UnreadableError says why there is none."""
    lines = [line for line in head if line.strip()]
    if not lines:
        raise UnreadableError("it is empty")
    if lines[0].replace(" ", "")[:2] in ("[", "[{", "{"):
        raise UnreadableError("it is one JSON document: write one object a line, as `jq -c '.[]'` does")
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


def _likeliest(lines: list[str], columns: Columns) -> tuple[TextFormat, int]:
    """The log format that most lines are in, and how many are."""
    logs = [JsonLines(columns, lines), *map(PositionalLog, PATTERNS), CommonLog()]
    return max(((log, sum(map(log.recognises, lines))) for log in logs), key=lambda pair: pair[1])

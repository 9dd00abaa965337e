"""Telling the text formats apart by a file's first lines."""

from sbs_agent.feeds.formats.base import TextFormat
from sbs_agent.feeds.formats.common_log import CommonLog
from sbs_agent.feeds.formats.header import find_table
from sbs_agent.feeds.formats.json_lines import JsonLines
from sbs_agent.feeds.formats.squid import Squid
from sbs_agent.feeds.records import Columns, UnreadableError


def detect(head: list[str], columns: Columns) -> tuple[TextFormat, int]:
    """The format and the index of its first record. UnreadableError says why there is none."""
    lines = [line for line in head if line.strip()]
    if not lines:
        raise UnreadableError("it is empty")
    logs: list[CommonLog | Squid | JsonLines] = [JsonLines(columns), Squid(), CommonLog()]
    votes = [sum(map(log.recognises, lines)) for log in logs]
    if lines[0].replace(" ", "")[:2] in ("[", "[{", "{"):
        raise UnreadableError("it is one JSON document: write one object a line, as `jq -c '.[]'` does")
    if 2 * max(votes) < len(lines):
        try:
            return find_table(head, columns)
        except UnreadableError:
            if not any(votes):
                if any("\0" in line for line in lines):
                    raise UnreadableError("it is binary, but not in oracleGeneral format") from None
                raise
    log = logs[votes.index(max(votes))]
    if columns != Columns() and not isinstance(log, JsonLines):
        raise UnreadableError(f"the {log.name} format has no columns to choose")
    return log, 0

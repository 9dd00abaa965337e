"""The W3C extended log format, which CloudFront and IIS write.

Such a log is a table whose columns are named in a `#Fields:` line. This module finds that line, and
`delimited` then reads the rows. What each name means is in `vendors`.
"""

from sbs_agent.feeds.formats.delimited import W3C_FIELDS, Delimited, w3c_names
from sbs_agent.feeds.formats.header import MAX_TITLE_LINES, split_rows
from sbs_agent.feeds.records import Columns


def find_w3c(head: list[str], columns: Columns) -> tuple[Delimited, int] | None:
    """The W3C extended format names its fields with spaces between, even where its rows have tabs."""
    at = next((at for at, line in enumerate(head[:MAX_TITLE_LINES]) if line.startswith(W3C_FIELDS)), None)
    if at is None:
        return None
    lines = [line for line in head[at:] if not line.startswith("#")]
    separator = "\t" if any("\t" in line for line in lines) else " "
    return Delimited(
        separator, w3c_names(head[at]), columns, [*split_rows(lines, separator).values()]
    ), at + 1

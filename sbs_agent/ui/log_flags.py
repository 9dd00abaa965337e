"""The flags of every command that reads access logs.

They live here rather than in `feeds`, because that package is slow to import.
"""

from collections.abc import Sequence
from typing import Annotated

from typer import Option

_COLUMN = "The name, or the number from 1, of the column with the {}.  [default: found by its name]"
TimeColumn = Annotated[str | None, Option(metavar="COLUMN", help=_COLUMN.format("time"))]
ContentColumn = Annotated[str | None, Option(metavar="COLUMN", help=_COLUMN.format("URL or content id"))]
ClientColumn = Annotated[str | None, Option(metavar="COLUMN", help=_COLUMN.format("client's address or id"))]
SizeColumn = Annotated[str | None, Option(metavar="COLUMN", help=_COLUMN.format("size in bytes"))]
StatusColumn = Annotated[str | None, Option(metavar="COLUMN", help=_COLUMN.format("HTTP status"))]
MethodColumn = Annotated[str | None, Option(metavar="COLUMN", help=_COLUMN.format("HTTP method"))]
CellColumn = Annotated[str | None, Option(metavar="COLUMN", help=_COLUMN.format("cell's name"))]
PatternFlag = Annotated[
    str | None,
    Option(
        metavar="FORMAT",
        help="The nginx log_format or Apache LogFormat that wrote the log, in single quotes.  "
        "[default: a known format is recognised]",
    ),
]
IgnoreQueryFlag = Annotated[
    bool, Option("--ignore-query", help="Leave the query out of a content's name, as for signed URLs.")
]
IgnoreParameterFlag = Annotated[
    str | None, Option("--ignore-parameter", metavar="A,B", help="Leave out only these query parameters.")
]
CellPerFileFlag = Annotated[
    bool, Option("--cell-per-file", help="Each log is one cell's, named by the file up to its first dot.")
]


def ignored(query: bool, parameters: str | None) -> Sequence[str] | bool:
    """Combine `--ignore-query` and `--ignore-parameter` into one `ignore_query` argument."""
    return query or tuple((parameters or "").replace(",", " ").split()) or False


def respelt(arguments: Sequence[str]) -> list[str]:
    """Rewrite `--ignore-query=a,b` as `--ignore-parameter=a,b`, because a flag's value cannot be optional."""
    return [
        word.replace("query", "parameter", 1) if word.startswith("--ignore-query=") else word
        for word in arguments
    ]

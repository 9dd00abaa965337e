"""Several logs as one stream of records in time order."""

import heapq
from collections.abc import Iterator, Sequence
from pathlib import Path

from sbs_agent.feeds.records import Columns, Record
from sbs_agent.feeds.trace import Trace


class Logs:
    def __init__(
        self,
        paths: Sequence[Path],
        columns: Columns = Columns(),  # noqa: B008 - it is frozen
        *,
        ignore_query: Sequence[str] | bool = False,
        cell_per_file: bool = False,
    ) -> None:
        self._traces = [Trace(path, columns) for path in paths]
        self._cell_per_file = cell_per_file

    def __iter__(self) -> Iterator[Record]:
        return iter(heapq.merge(*map(self._records, self._traces), key=lambda record: record.time or 0))

    def _records(self, trace: Trace) -> Iterator[Record]:
        cell = Path(trace.path).name.partition(".")[0] if self._cell_per_file else None
        return (Record(*request, request.size, cell=cell) for request in trace)

    def describe(self) -> list[str]:
        return [f"{trace.path}: {trace.format}" for trace in self._traces]

    def warnings(self) -> list[str]:
        return [problems for trace in self._traces if (problems := trace.skipped.describe())]

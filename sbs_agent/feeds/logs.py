"""Several logs as one stream of records in time order."""

import heapq
import os
from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import chain
from pathlib import Path

from sbs_agent.errors import InputError
from sbs_agent.feeds.names import IgnoredQuery, Names
from sbs_agent.feeds.reader import NoRequestsError
from sbs_agent.feeds.records import Columns, Record
from sbs_agent.feeds.trace import Trace

_MOST_DESCRIBED = 10


class Logs:
    """Reads the files anew at each pass. A file is open only while the pass is within its times.

    With `cell_per_file`, a file's name up to its first dot is the cell of its requests.
    """

    def __init__(
        self,
        paths: Sequence[Path],
        columns: Columns = Columns(),  # noqa: B008 - it is frozen
        *,
        ignore_query: IgnoredQuery = False,
        cell_per_file: bool = False,
    ) -> None:
        real = [os.path.realpath(path) for path in paths]
        if twice := next((path for at, path in enumerate(paths) if real[at] in real[:at]), None):
            raise InputError(f"{twice} is given twice")
        self._traces = [Trace(path, columns) for path in paths]
        self._ignore_query = ignore_query
        self._cell_per_file = cell_per_file
        self._starts: list[tuple[float | None, Trace]] = []
        self._empty: list[str] = []
        self._on_names: list[str] | None = None

    def __iter__(self) -> Iterator[Record]:
        names = Names(self._ignore_query)
        if len(self._traces) == 1:
            yield from self._records(self._traces[0], names)
        elif all(start is None for start, _ in self._surveyed()):
            for _, trace in self._starts:
                yield from self._records(trace, names)
        else:
            yield from self._merged(names)
        if self._on_names is None:
            self._on_names = list(names.warnings())

    def describe(self) -> list[str]:
        """For each file, what the last whole pass took from it."""
        lines = [
            f"{trace.path}: {trace.reading}. Kept {trace.kept:,} requests"
            + (f"; {dropped}." if (dropped := trace.skipped.describe()) else ", and dropped no line.")
            for trace in self._traces
            if trace.kept
        ]
        if rest := [trace for trace in self._traces if trace.kept][_MOST_DESCRIBED:]:
            kept = sum(t.kept for t in rest)
            dropped_lines = sum(t.skipped.count + t.skipped.ignored for t in rest)
            lines[_MOST_DESCRIBED:] = [f"{len(rest):,} more files: kept {kept:,}, dropped {dropped_lines:,}."]
        return lines

    def assumptions(self) -> list[str]:
        return list(dict.fromkeys(text for trace in self._traces for text in trace.assumptions()))

    def warnings(self) -> list[str]:
        found = [*self._empty, *(self._on_names or ())]
        for trace in self._traces:
            found += trace.skipped.warnings
            if trace.skipped.count or trace.skipped.late:
                found.append(f"{trace.path}: {trace.skipped.describe()}")
        return list(dict.fromkeys(found))

    def _records(self, trace: Trace, names: Names) -> Iterator[Record]:
        records = chain.from_iterable(trace.blocks(names))
        if not self._cell_per_file:
            return records
        cell = Path(trace.path).name.partition(".")[0]
        return (record._replace(cell=cell) for record in records)

    def _surveyed(self) -> list[tuple[float | None, Trace]]:
        """Each file that has requests, with the time of its first, oldest first."""
        if not self._starts:
            starts = []
            self._empty = []
            for trace in self._traces:
                try:
                    with closing(trace.blocks(Names())) as blocks:
                        starts.append((next(blocks)[0].time, trace))
                except NoRequestsError as error:  # Rotation leaves such files.
                    self._empty.append(str(error))
            if not starts:
                raise InputError("; ".join(self._empty[:3]) or "no log is given")
            untimed = [trace.path for start, trace in starts if start is None]
            if 0 < len(untimed) < len(starts):
                raise InputError(f"{untimed[0]} has no times, so it cannot be merged with logs that have")
            self._starts = sorted(starts, key=lambda pair: pair[0] or 0)
        return self._starts

    def _merged(self, names: Names) -> Iterator[Record]:
        # A file that is not yet open waits in the heap under the time of its first request.
        heap: list[tuple[float | None, int, Record | None, Iterator[Record]]] = [
            (start, number, None, self._records(trace, names))
            for number, (start, trace) in enumerate(self._starts)
        ]
        while heap:
            _, number, record, rest = heap[0]
            if record:
                yield record
            if following := next(rest, None):
                heapq.heapreplace(heap, (following.time, number, following, rest))
            else:
                heapq.heappop(heap)

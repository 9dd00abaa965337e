"""From one file's bytes to blocks of requests, in the file's order, counting what is left out."""

from collections import deque
from collections.abc import Iterable, Iterator
from itertools import chain, islice

from sbs_agent.errors import InputError
from sbs_agent.feeds.detection import check, detect
from sbs_agent.feeds.formats import oracle_general
from sbs_agent.feeds.formats.base import TextFormat
from sbs_agent.feeds.lines import LineSplitter
from sbs_agent.feeds.records import (
    AmbiguousError,
    Columns,
    OpenQuoteError,
    Record,
    Skipped,
    UnreadableError,
    advice_on,
)
from sbs_agent.feeds.sources import unpacked

_HEAD_LINES = 200
_HEAD_LINES_IF_SLOW = 12
_HEAD_CHARACTERS = 2**20
_MAX_LINES_IN_CELL = 20
_BLOCKS_ALWAYS_CHECKED = 100
_LINES_BEFORE_VERDICT = 1000


class NoRequestsError(InputError):
    """A file is sound, but asks for no content."""


class Reader:
    """Reads a file, or the files that a log rotates through. An empty block says that input has paused."""

    def __init__(self, name: str, columns: Columns, skipped: Skipped) -> None:
        check(columns)
        self.format = ""
        self._name = name
        self._columns = columns
        self._skipped = skipped
        self._last_format: TextFormat | None = None
        self._requests = 0
        self._unreadable_before = skipped.count
        self._ignored_before = skipped.ignored

    @property
    def shows_status(self) -> bool:
        return self._last_format is not None and self._last_format.shows_status

    def describe(self) -> str:
        return self._last_format.describe() if self._last_format else self.format

    def read_all(self, chunks: Iterator[bytes]) -> Iterator[list[Record]]:
        """Read a trace that ends, and refuse it if it gave nothing or was mostly unreadable."""
        yield from self.read(chunks)
        self._refuse_if_unreadable(after=0)
        if not self._requests:
            raise NoRequestsError(
                f"{self._name} holds no requests: {self._skipped.describe() or 'it has no records'}"
            )

    def read(self, chunks: Iterator[bytes], history: bytes = b"") -> Iterator[list[Record]]:
        """`history` is earlier lines of the same file, which only show its format."""
        chunks = unpacked(chunks, self._name, oracle_general.RECORD_SIZE) if not history else chunks
        head = history
        while not head:
            if (chunk := next(chunks, None)) is None:
                return
            head = chunk
            if not head:
                yield []
        if not history:
            chunks = chain([head], chunks)
        if oracle_general.recognises(head):
            if history or self._columns != Columns():
                raise InputError(f"{self._name} is in oracleGeneral format, which has no lines or columns")
            self.format = oracle_general.NAME
            blocks = oracle_general.read(chunks, self._skipped)
        else:
            splitter = LineSplitter(head, self._name, self._skipped.warn)
            blocks = self._read_text(splitter.feed(history), _lines(splitter, chunks))
        for number, block in enumerate(blocks):
            if self._last_format and (number < _BLOCKS_ALWAYS_CHECKED or number.bit_count() == 1):
                for warning in self._last_format.warnings():
                    self._skipped.warn(warning)
            self._requests += len(block)
            self._refuse_if_unreadable(after=_LINES_BEFORE_VERDICT)
            yield block

    def _read_text(self, history: list[str], blocks: Iterator[list[str]]) -> Iterator[list[Record]]:
        head = list(history)
        blank_lines = 0
        found = None
        for lines in blocks:
            if lines and not head and not "".join(lines).strip():
                blank_lines += len(lines)
                continue
            head += lines
            if len(head) >= _HEAD_LINES or sum(map(len, head)) > _HEAD_CHARACTERS:
                break
            if not lines:
                if (found := self._detect_early(head)) or len(head) >= _HEAD_LINES_IF_SLOW:
                    break
                yield []
        if not "".join(head).strip():
            return
        try:
            text_format, start = found or self._detect(head)
        except UnreadableError as error:
            number, line = next((at, line) for at, line in enumerate(head, blank_lines + 1) if line.strip())
            advice = advice_on(number, line, self._columns)
            raise InputError(f"cannot read {self._name}: {error}. {advice}") from None
        self._last_format = text_format
        self.format = text_format.name
        start = max(start, len(history))
        first_number = blank_lines + start - len(history) + 1
        yield from self._parse(text_format, chain([head[start:]], blocks), first_number)

    def _detect(self, head: list[str]) -> tuple[TextFormat, int]:
        try:
            return detect(head[:_HEAD_LINES], self._columns)
        except UnreadableError:
            if self._last_format is None:
                raise
            return self._last_format, 0  # A rotated table need not repeat its header.

    def _detect_early(self, head: list[str]) -> tuple[TextFormat, int] | None:
        """Slow input cannot wait for a full sample: one record will do."""
        try:
            text_format, start = self._detect(head)
        except UnreadableError:
            return None
        return (text_format, start) if "".join(head[start:]).strip() else None

    def _parse(self, form: TextFormat, blocks: Iterable[list[str]], number: int) -> Iterator[list[Record]]:
        waiting: deque[tuple[int, str]] = deque()
        for lines in blocks:
            if not waiting and (clean := form.parse_clean(lines)):
                yield clean
            elif not lines:
                yield []
            elif waiting or any(lines):
                waiting.extend(form.entries(enumerate(lines, number)))
                if requests := list(self._parse_each(form, waiting, final=False)):
                    yield requests
                self._refuse_if_unreadable(after=_LINES_BEFORE_VERDICT)
            number += len(lines)
        waiting.extend(form.unfinished())
        yield list(self._parse_each(form, waiting, final=True))

    def _parse_each(self, form: TextFormat, lines: deque[tuple[int, str]], final: bool) -> Iterator[Record]:
        """Use up `lines`, but for a record whose quoted cell may go on in lines that are yet to come."""
        while lines:
            number, line = lines[0]
            length = 1
            try:
                if not form.passes_over(line):
                    request, length = _parse_record(form, lines)
                    if request:
                        yield request
                    else:
                        self._skipped.ignored += 1
            except UnreadableError as error:
                if isinstance(error, OpenQuoteError) and not final and len(lines) < _MAX_LINES_IN_CELL:
                    return
                self._skipped.advice = self._skipped.advice or advice_on(number, line, self._columns)
                self._skipped.add(number, str(error))
            except AmbiguousError as error:
                raise InputError(f"{self._name}, line {number}: {error}") from None
            for _ in range(length):
                lines.popleft()

    def _refuse_if_unreadable(self, after: int) -> None:
        unreadable = self._skipped.count - self._unreadable_before
        readable = self._requests + self._skipped.ignored - self._ignored_before
        if unreadable > readable and unreadable + readable >= after:
            raise InputError(
                f"{self._name} is mostly unreadable as {self.format}: {self._skipped.describe()}"
            )


def _lines(splitter: LineSplitter, chunks: Iterable[bytes]) -> Iterator[list[str]]:
    for chunk in chunks:
        if (lines := splitter.feed(chunk)) or not chunk:
            yield lines
    if last := splitter.finish():
        yield last


def _parse_record(form: TextFormat, lines: deque[tuple[int, str]]) -> tuple[Record | None, int]:
    """The request that starts at the first line, and the number of lines that it takes."""
    record = lines[0][1]
    try:
        return form.parse(record), 1
    except OpenQuoteError:
        for length, (_, line) in enumerate(islice(lines, 1, _MAX_LINES_IN_CELL), 2):
            record += "\n" + line
            if line.count('"') % 2:
                return form.parse(record), length
        raise

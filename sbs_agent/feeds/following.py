"""Following a log as it grows, is renamed away or is cut short."""

import glob
import os
from collections.abc import Generator, Iterator
from contextlib import suppress
from time import monotonic, sleep

from sbs_agent.errors import InputError
from sbs_agent.feeds.reader import Reader
from sbs_agent.feeds.records import Record
from sbs_agent.feeds.sources import CHUNK_SIZE, PAUSE_SECONDS, open_file

LINGER_SECONDS = 5.0  # A server's workers reopen their log one by one.
_MARK_SIZE = 1024


class Tail:
    """One file that is, or was, at the log's path."""

    def __init__(self, path: str, reader: Reader, from_end: bool = False) -> None:
        self._path = path
        self._file = open_file(path)
        self._identity = os.fstat(self._file.fileno())
        self._offset = 0
        self._mark = b""
        self._last_use = monotonic()
        self._truncated = self._retired = False
        history = self._skip_to_end() if from_end else b""
        self.blocks = reader.read(self._chunks(), history)

    def is_replaced(self) -> bool:
        """Whether the log goes on elsewhere. Until a new file has data, the writer may not know of it."""
        try:
            status = os.stat(self._path)
        except FileNotFoundError:
            return False
        return status.st_size > 0 and (self._truncated or not os.path.samestat(status, self._identity))

    def retire(self) -> None:
        self._retired, self._last_use = True, monotonic()

    def close(self) -> None:
        self._file.close()

    def _chunks(self) -> Iterator[bytes]:
        while (chunk := self._read(self._file.fileno())) is not None:
            if chunk:
                self._last_use = monotonic()
            elif self._retired and monotonic() - self._last_use > LINGER_SECONDS:
                return
            yield chunk
        self._truncated = True
        yield from self._rest_of_copy()

    def _read(self, descriptor: int) -> bytes | None:
        """The next bytes, or None if those last read are gone: size alone misses a file that regrew."""
        data = os.pread(descriptor, len(self._mark) + CHUNK_SIZE, self._offset - len(self._mark))
        if not data.startswith(self._mark):
            return None
        chunk = data[len(self._mark) :]
        self._offset = self._offset + len(chunk)
        self._mark = data[-_MARK_SIZE:]
        return chunk

    def _rest_of_copy(self) -> Iterator[bytes]:
        """logrotate's copytruncate leaves what was still unread in a copy beside the log."""
        for path in filter(os.path.isfile, sorted(glob.glob(glob.escape(self._path) + "[.-]*"))):
            with suppress(OSError), open(path, "rb") as copy:
                if os.fstat(copy.fileno()).st_mtime_ns < self._identity.st_mtime_ns:
                    continue  # An earlier rotation may start with the same lines.
                while chunk := self._read(copy.fileno()):
                    yield chunk
                if chunk is not None:
                    return

    def _skip_to_end(self) -> bytes:
        """Move past the last whole line, and return the first lines, which show the format."""
        descriptor = self._file.fileno()
        start = max(0, self._identity.st_size - CHUNK_SIZE) // 2 * 2
        last = _whole_lines(os.pread(descriptor, self._identity.st_size - start, start))
        self._offset = start + len(last)
        self._mark = last[-_MARK_SIZE:]
        return _whole_lines(os.pread(descriptor, min(CHUNK_SIZE, self._offset), 0))


def _whole_lines(data: bytes) -> bytes:
    end = max(data.rfind(b"\n"), data.rfind(b"\r")) + 1
    splits_utf_16 = end % 2 == 1 and data[end : end + 1] == b"\0"
    return data[: end + splits_utf_16]


def follow_log(path: str, reader: Reader, first: Tail) -> Generator[list[Record], None, None]:
    """Blocks of requests for ever, those of older files first."""
    newest = first
    tails = [first]
    try:
        while True:
            for tail in list(tails):
                for block in tail.blocks:
                    if not block:
                        break
                    yield block
                else:
                    tail.close()
                    tails.remove(tail)
            if newest.is_replaced():
                newest.retire()
                newest = Tail(path, reader)
                tails.append(newest)
            else:
                sleep(PAUSE_SECONDS)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    finally:
        for tail in tails:
            tail.close()

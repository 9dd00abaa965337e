"""Cutting chunks of bytes into lines of text."""

import re
from collections.abc import Callable

from sbs_agent.errors import InputError
from sbs_agent.text import Decoder

MAX_LINE_LENGTH = 2**20
_HOLE = re.compile("\0{2,}")


class LineSplitter:
    """Holds a half-written line until its end comes. Lines end in LF, CRLF or CR."""

    def __init__(self, head: bytes, name: str, warn: Callable[[str], None]) -> None:
        self._decoder = Decoder(head, name, warn)
        self._name = name
        self._rest = ""
        self._after_cr = False
        self._count = 0

    def feed(self, chunk: bytes) -> list[str]:
        text = self._decoder.decode(chunk)
        if not text:
            return []
        after_cr = self._after_cr
        self._after_cr = text.endswith("\r")
        if after_cr:
            text = text.removeprefix("\n")
        text = text.replace("\r\n", "\n").replace("\r", "\n")
        # Files that were joined keep their byte-order marks; a crash or a truncation can leave zeros.
        text = (self._rest + text).replace("\ufeff", "")
        if "\0\0" in text:
            text = _HOLE.sub("\0", text)
        *lines, self._rest = text.split("\n")
        if len(lines[0] if lines else self._rest) > MAX_LINE_LENGTH:
            limit = f"the limit of {MAX_LINE_LENGTH:,} characters"
            cure = ". Write one JSON object a line, as `jq -c '.[]'` does" * text.startswith("[{")
            raise InputError(f"{self._name}, line {self._count + 1}: longer than {limit}{cure}", "too_large")
        self._count += len(lines)
        return [line.strip("\0") for line in lines] if "\0" in text else lines

    def finish(self) -> list[str]:
        last = (self._rest + self._decoder.decode(b"", final=True)).strip("\0\x1a")
        return [last] if last else []

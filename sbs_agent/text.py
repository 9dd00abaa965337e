"""Decoding text files as people save them."""

import codecs
import re
import warnings
from collections.abc import Callable

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BREAKS = re.compile(rb'[\s",;]')


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "backslashreplace"), error.end


codecs.register_error("sbs-windows-1252", _as_windows_1252)


class Decoder:
    """For a file that starts with `head`: UTF-16 or UTF-32, else UTF-8 with Windows-1252 for stray bytes."""

    def __init__(self, head: bytes, name: str, warn: Callable[[str], None]) -> None:
        encoding = next((name for mark, name in _MARKS if head.startswith(mark)), None)
        sample = head[:512]
        for zeros, others, guess in ((1, 0, "utf-16-le"), (0, 1, "utf-16-be")):
            if sample[zeros::2].count(0) > 0.4 * len(sample) and not sample[others::2].count(0):
                encoding = encoding or guess
        self._decoder = codecs.getincrementaldecoder(encoding or "utf-8-sig")(
            "replace" if encoding else "strict"
        )
        self._name = name
        self._warn = warn

    def decode(self, data: bytes, final: bool = False) -> str:
        state = self._decoder.getstate()
        try:
            return self._decoder.decode(data, final)
        except UnicodeDecodeError as error:
            before = _BREAKS.split(error.object[max(0, error.start - 20) : error.start])[-1]
            after = _BREAKS.split(error.object[error.start : error.end + 20])[0]
            example = (before + after).decode("cp1252", "replace")
            self._warn(
                f"{self._name} is not UTF-8, and is read as Windows-1252: if {example!r} is misspelt, "
                "convert the file to UTF-8"
            )
            self._decoder.setstate(state)
            self._decoder.errors = "sbs-windows-1252"
            return self._decoder.decode(data, final)


def decode(data: bytes, name: object = "the file") -> str:
    """A whole small file as text, with every line ending in LF."""
    text = Decoder(data, str(name), warnings.warn).decode(data, final=True)
    return text.replace("\r\n", "\n").replace("\r", "\n")

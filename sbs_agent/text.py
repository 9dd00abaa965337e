"""Decoding text files as people save them."""

import codecs

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "backslashreplace"), error.end


codecs.register_error("sbs-windows-1252", _as_windows_1252)


def decoder_for(head: bytes) -> codecs.IncrementalDecoder:
    """A decoder for a file that starts so: UTF-16 or UTF-32, else UTF-8 with Windows-1252 for stray bytes."""
    encoding = next((name for mark, name in _MARKS if head.startswith(mark)), None)
    sample = head[:512]
    for zeros, others, name in ((1, 0, "utf-16-le"), (0, 1, "utf-16-be")):
        if sample[zeros::2].count(0) > 0.4 * len(sample) and not sample[others::2].count(0):
            encoding = encoding or name
    if encoding:
        return codecs.getincrementaldecoder(encoding)("replace")
    return codecs.getincrementaldecoder("utf-8-sig")("sbs-windows-1252")


def decode(data: bytes) -> str:
    """A whole small file as text, with every line ending in LF."""
    return decoder_for(data).decode(data, final=True).replace("\r\n", "\n").replace("\r", "\n")

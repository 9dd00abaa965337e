"""Reduces a request line or a URL to its target, which is the path and query.

A host is never fetched from. At most it selects one of the origins that the operator listed.
"""

import re
from urllib.parse import quote

RESERVED = "/.sbs/"  # Paths that start with this are the fleet's own.
_ABSOLUTE = re.compile(r"https?://([^/?#]*)", re.IGNORECASE)
_TARGET = re.compile(r'/[!"$-~]*')
_VISIBLE = "".join(map(chr, range(0x21, 0x7F)))


def target_of(text: str) -> str | None:
    """Return the target in a request line or a URL, or None if it has no path.

    Anything that is not visible ASCII is percent-encoded.
    """
    if is_target(text):
        return text
    if authority := _ABSOLUTE.match(text):
        text = "/" + text[authority.end() :].removeprefix("/")
    target = quote(text.partition("#")[0], safe=_VISIBLE, errors="surrogateescape")
    return target if is_target(target) else None


def host_of(text: str) -> str | None:
    """Return the host and port in a URL, or None if it is only a path."""
    authority = _ABSOLUTE.match(text)
    return authority[1].rpartition("@")[2] if authority else None


def is_target(text: str) -> bool:
    return bool(_TARGET.fullmatch(text))

"""Reduces a request line or a URL to its target, which is the path and query.

The host is ignored, because a cell has only one origin.
"""

import re
from urllib.parse import quote

_ABSOLUTE = re.compile(r"https?://[^/?#]*", re.IGNORECASE)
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


def is_target(text: str) -> bool:
    return bool(_TARGET.fullmatch(text))

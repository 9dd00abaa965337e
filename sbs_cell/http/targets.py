"""Request targets. Only a path and query ever count: the host is always the origin."""

import re
from urllib.parse import quote

_ABSOLUTE = re.compile(r"https?://[^/?#]*", re.IGNORECASE)
_TARGET = re.compile(r'/[!"$-~]*')
_VISIBLE = "".join(map(chr, range(0x21, 0x7F)))


def target_of(text: str) -> str | None:
    """The target in a request line or a URL, with what is not visible ASCII escaped.

    None if it has no path.
    """
    if is_target(text):
        return text
    if authority := _ABSOLUTE.match(text):
        text = "/" + text[authority.end() :].removeprefix("/")
    target = quote(text.partition("#")[0], safe=_VISIBLE, errors="surrogateescape")
    return target if is_target(target) else None


def is_target(text: str) -> bool:
    return bool(_TARGET.fullmatch(text))

"""What the values of each variable look like, as regular expressions.

The text between variables is not always enough to split a line. A time or a user agent has spaces in it, and
an IPv6 address has colons. The shapes of the variables around it show where such a value ends.
"""

import re

from sbs_agent.errors import InputError
from sbs_agent.feeds.formats.pattern.syntax import TIME_PART, Variable

_ANY = r"(?:\\.|[^\\]|\\$)*?"  # An escaped quote does not end a value.
_WORD = r"\S*?"
_NUMBER = r"\d*|-"
_HOSTS = ("host", "http_host", "server_name")
_PATHS = ("uri", "document_uri", "request_uri")
_SHAPES = {
    "time_local": r"\d\d/\w{3}/\d{4}:\d\d:\d\d:\d\d [+-]\d{4}",
    "time_iso8601": r"\d{4}-\d\d-\d\dT[\d:.]{8,}(?:Z|[+-]\d\d:?\d\d)",
    "msec": r"\d+(?:\.\d+)?",
    "status": r"\d{3}|-",
    "request": r"[A-Z_-]+ \S+ HTTP/[\d.]+|-?",
    "request_method": r"[A-Za-z_-]*",
    "request_time": r"[\d.]+|-",
    "server_protocol": r"HTTP/[\d.]+|-?",
    "scheme": r"[a-z]*|-",
    "is_args": r"[?-]?",  # nginx writes a dash for some variables that are empty.
    "args_with_mark": rf"(?:\?{_WORD})?",
    "sent_http_content_range": r"bytes [\d*-]+/[\d*]+|-?",
    **dict.fromkeys(_HOSTS, r"[^\s/]*?"),
    **dict.fromkeys(("remote_addr", "request_uri", "args", "query_string"), _WORD),
    **dict.fromkeys(("body_bytes_sent", "bytes_sent", "sent_http_content_length", "request_length"), _NUMBER),
    **dict.fromkeys(("remote_port", "server_port"), _NUMBER),
}
_TIME_PARTS = {
    "Y": r"\d{4}",
    "s": r"\d+",
    "f": r"\d{6}|\d{3}",
    "z": r"[+-]\d{4}",
    **dict.fromkeys("ymdeHkIlMS", r"[ \d]?\d"),
}
# Each of these lists the servers that a request has passed, with a comma and a space between them.
_is_list = re.compile("upstream_|.*forwarded_for").match
_LIST = r"[^\s,]*(?:(?:, ?| : )[^\s,]+)*"
_is_free_text = re.compile("(sent_)?http_(?!referer$|.*_ip$|range$)").match
# These pairs may touch, since a "/" or a "?" shows where the second starts.
_MAY_TOUCH = {
    *((host, path) for host in _HOSTS for path in _PATHS),
    *((path, mark) for path in _PATHS for mark in ("is_args", "args_with_mark")),
    ("is_args", "args"),
    ("is_args", "query_string"),
}


def shape_of(variable: Variable, text_after: str, following: Variable | None) -> str:
    """Return the expression for a variable. Raises `InputError` if nothing shows where its value ends."""
    name = variable.name
    if following and not text_after:
        if (name, following.name) in _MAY_TOUCH:
            return r"[^\s/]*" if name in _HOSTS else _SHAPES["is_args"] if name == "is_args" else r'[^\s?"]*'
        if not (name.startswith(TIME_PART) and following.name.startswith(TIME_PART)):
            raise InputError(
                f"--pattern cannot be split: no text stands between {variable.as_written} and "
                f"{following.as_written} to show where one ends"
            )
    if name.startswith(TIME_PART):
        return _TIME_PARTS.get(name.removeprefix(TIME_PART), r"\w+")
    if name == "request" and text_after.startswith('"'):
        return _ANY  # Quotes make it safe to take the garbage that scanners send.
    if name in _SHAPES:
        return _SHAPES[name]
    if text_after.startswith(" ") and _is_list(name):
        return f"{_LIST}|{_ANY}"
    if text_after == " " and _is_free_text(name):
        return ".*"  # It takes all the spaces that the variables after it can spare.
    return _ANY

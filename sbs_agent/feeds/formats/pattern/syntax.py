"""Cuts an nginx `log_format` or an Apache `LogFormat` into plain text and variables.

Apache's directives are given the names of nginx's variables, so that the rest of the code knows one dialect.
They are defined at https://httpd.apache.org/docs/2.4/mod/mod_log_config.html.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

from sbs_agent.errors import InputError
from sbs_agent.feeds.records import quoted

MAX_LENGTH = 8192
MAX_VARIABLES = 200
TIME_PART = "strftime "  # With a directive's letter after it, this names one part of a date or a time.

_NGINX = re.compile(r"\$(?:\{(\w+)\}|(\w+))", re.ASCII)
_APACHE = re.compile(r"%[<>!\d,]*+(?:\{([^{}]*+)\})?[<>]?(\^t[io]|[A-Za-z%])")
_WORD = re.compile(r"""'((?:\\.|[^'\\])*+)'|"((?:\\.|[^"\\])*+)"|#[^\n]*|([^\s;]+|;)""", re.DOTALL)
_ESCAPE = re.compile(r"""\\(["'\\tn\n])""")
_DIRECTIVES = ("log_format", "logformat", "customlog")
_APACHE_NAMES = {
    "a": "remote_addr",
    "h": "remote_addr",
    "A": "server_addr",
    "b": "body_bytes_sent",
    "B": "body_bytes_sent",
    "O": "bytes_sent",
    "D": "request_time",
    "T": "request_time",
    "H": "server_protocol",
    "m": "request_method",
    "p": "server_port",
    "q": "args_with_mark",
    "r": "request",
    "s": "status",
    "u": "remote_user",
    "U": "uri",
    "v": "server_name",
    "V": "host",
}
_APACHE_HEADERS = {"i": "http_", "o": "sent_http_"}
_TIME_WORDS = {"sec": "s", "msec": "s", "usec": "s", "msec_frac": "f", "usec_frac": "f"}
_SHORTHANDS = {"%F": "%Y-%m-%d", "%T": "%H:%M:%S", "%R": "%H:%M", "%D": "%m/%d/%y", "%r": "%I:%M:%S %p"}


class Variable(NamedTuple):
    name: str
    as_written: str


Piece = str | Variable


def parse(pattern: str) -> list[Piece]:
    """Return text and variables in turn. The list starts and ends with text, which may be empty."""
    if len(pattern) > MAX_LENGTH:
        raise InputError(f"--pattern is longer than the limit of {MAX_LENGTH:,} characters")
    text = _ESCAPE.sub(_unescaped, _format_in(pattern.strip())).strip()
    is_nginx = len(_NGINX.findall(text)) >= len(_APACHE.findall(text))
    pieces: list[Piece] = [""]
    for piece in _nginx(text) if is_nginx else _apache(text):
        if isinstance(piece, Variable):
            pieces += [piece, ""]
        else:
            pieces[-1] = f"{pieces[-1]}{piece}"
    if len(pieces) == 1:
        raise InputError(
            f"--pattern {quoted(pattern)} has no variable such as $request or %r. "
            "Put it in single quotes, so that the shell leaves each $ alone"
        )
    if len(pieces) // 2 > MAX_VARIABLES:
        raise InputError(f"--pattern has more than the limit of {MAX_VARIABLES} variables")
    if "\n" in text:
        raise InputError("--pattern has a line break in it, but a request must be one line of the log")
    return pieces


def _format_in(pattern: str) -> str:
    """Take the format out of a whole directive, or out of the quotes that it has in a config file."""
    words = [word for word in _WORD.finditer(pattern) if word.lastindex and word[0] != "\\"]
    texts = [word[word.lastindex or 0] for word in words]
    bare = [word[3] for word in words if word[3] not in (None, ";")]
    keyword = texts[0].lower() if bare and words[0][3] else ""
    if keyword == "log_format":  # Its name comes first, and then perhaps a way of escaping.
        end = next((at for at, word in enumerate(words) if word[0] == ";"), None)
        return "".join(text for text in texts[2:end] if not text.startswith("escape="))
    if keyword in _DIRECTIVES:
        return next((text for text in texts[1:] if _APACHE.search(text)), "")
    if keyword.startswith(("log-format", "log_format")) and keyword.endswith(":"):  # A key in a YAML file.
        return _format_in(pattern[words[0].end() :].strip())
    strings = [text for word, text in zip(words, texts, strict=True) if not word[3]]
    if not strings or any(re.search(r"[$%]", word) or not word[0].isalpha() for word in bare):
        return pattern
    # A bare format may itself be a row of quoted variables, as in `"$remote_addr" "$request"`.
    is_config = pattern.endswith(";") or "\n" in pattern or (pattern[0] in "'\"" and len(strings) == 1)
    has_own_spaces = pattern[0] == "'" and any(text != text.strip() for text in strings)
    return "".join(strings) if is_config or has_own_spaces else pattern


def _unescaped(match: re.Match[str]) -> str:
    return {"t": "\t", "n": "\n", "\n": ""}.get(match[1], match[1])


def _nginx(text: str) -> Iterator[Piece]:
    end = 0
    for match in _NGINX.finditer(text):
        yield text[end : match.start()]
        yield Variable((match[1] or match[2]).lower(), match[0])
        end = match.end()
    yield text[end:]


def _apache(text: str) -> Iterator[Piece]:
    end = 0
    for match in _APACHE.finditer(text):
        yield text[end : match.start()]
        end = match.end()
        argument, letter = match.groups("")
        if letter == "%":
            yield "%"
        elif letter == "t":
            yield from _time(re.sub("^(begin|end):?", "", argument), match[0])
        elif letter in _APACHE_HEADERS:
            yield Variable(_APACHE_HEADERS[letter] + argument.lower().replace("-", "_"), match[0])
        elif argument and letter in "enC":  # These keep their own names, so that a column flag can pick them.
            yield Variable(argument.lower(), match[0])
        else:
            yield Variable(_APACHE_NAMES.get(letter, "unused"), match[0])
    yield text[end:]


def _time(layout: str, as_written: str) -> Iterator[Piece]:
    if not layout:
        yield from ("[", Variable("time_local", as_written), "]")
    elif layout in _TIME_WORDS:
        yield Variable(TIME_PART + _TIME_WORDS[layout], as_written)
    else:
        whole = re.sub("%.", lambda match: _SHORTHANDS.get(match[0], match[0]), layout)
        for at, part in enumerate(re.split("%[-_0^]?(.)", whole)):
            yield Variable(TIME_PART + part, as_written) if at % 2 and part != "%" else part

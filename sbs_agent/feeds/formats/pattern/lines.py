"""Matches the lines of a log against a pattern.

The matching is done by RE2, which takes time in proportion to a line's length, whatever the pattern.
"""

from bisect import bisect_left
from dataclasses import replace
from typing import Any

from sbs_agent.errors import InputError
from sbs_agent.feeds.formats import field_names, web
from sbs_agent.feeds.formats.base import TextFormat
from sbs_agent.feeds.formats.fields import Fields
from sbs_agent.feeds.formats.pattern.shapes import shape_of
from sbs_agent.feeds.formats.pattern.syntax import TIME_PART, Variable, parse
from sbs_agent.feeds.records import MAX_EXAMPLES, Columns, Record, UnreadableError, choices, quoted

# Other logs use these names for what we want, but nginx means something else by them.
_MISLEADING = ("content_length", "request_time", "request_id", "args_with_mark")


class PatternLog(TextFormat):
    """Raises `InputError` if the pattern cannot be used."""

    name = "pattern"

    def __init__(self, pattern: str, columns: Columns) -> None:
        pieces = parse(pattern)
        self._texts = [piece for piece in pieces if isinstance(piece, str)]
        self._variables = [piece for piece in pieces if isinstance(piece, Variable)]
        self._shapes = list(map(shape_of, self._variables, self._texts[1:], [*self._variables[1:], None]))
        names = [variable.name for variable in self._variables]
        roles = _roles(names, columns)
        time_parts = [at for at, name in enumerate(names) if name.startswith(TIME_PART)]
        self._captured = sorted({*roles.values(), *(() if "time" in roles else time_parts)})
        captured = [names[at] for at in self._captured]
        self._letters = {name[-1]: place for place, name in enumerate(captured) if name.startswith(TIME_PART)}
        if self._letters and not ("s" in self._letters or {"Y", "y"} & self._letters.keys()):
            raise InputError("the time in --pattern has no year, so requests cannot be put in order")
        if "args_with_mark" in captured:
            captured[captured.index("args_with_mark")] = "args"
        chosen: dict[str, Any] = {role: names[roles[role]] for role in choices(columns)}
        self._fields = Fields([*captured, *["time"] * bool(self._letters)], replace(columns, **chosen), [])
        self._match = self._compile(len(names), end=r"\s*$").match
        self._failures = 0

    @property
    def shows_status(self) -> bool:
        return "status" in self._fields.at

    def recognises(self, line: str) -> bool:
        return bool(self._match(line.encode(errors="replace")))

    def parse(self, line: str) -> Record | None:
        data = line.encode(errors="replace")
        if not (match := self._match(data)):
            raise UnreadableError(self._why_not(data))
        values = [value.decode(errors="replace") for value in match.groups()]
        if "\\" in line:
            values = list(map(web.unescape, values))
        if self._letters:
            values.append(_moment({letter: values[place].strip() for letter, place in self._letters.items()}))
        record = self._fields.record(values)
        sent = self._fields.at.get("sent")
        if record and sent is not None and values[sent] == "-":  # Apache's way to write 0.
            return record._replace(sent=0.0)
        return record

    def describe(self) -> str:
        return f"--pattern, with {self._fields.describe()}"

    def _compile(self, variables: int, end: str = "") -> Any:
        """Compile the pattern up to the end of the text that follows so many variables."""
        import re2  # Few logs need it.

        expression = re2.escape(self._texts[0])
        for at in range(variables):
            opening = "(" if at in self._captured else "(?:"
            expression += f"{opening}{self._shapes[at]}){re2.escape(self._texts[at + 1])}"
        options = re2.Options()
        options.encoding = re2.Options.Encoding.LATIN1  # Bytes, so that no line can be invalid.
        options.log_errors = False
        return re2.compile((expression + end).encode(errors="replace"), options)

    def _why_not(self, line: bytes) -> str:
        self._failures += 1
        if self._failures > MAX_EXAMPLES:  # Later reasons are seldom shown.
            return "it does not fit --pattern"
        count = len(self._variables)
        fitting = bisect_left(range(count + 1), True, key=lambda n: not self._compile(n).match(line))
        if fitting > count:
            return "it goes on past the end of --pattern"
        place = self._variables[fitting - 1].as_written if fitting else quoted(self._texts[0])
        return f"it stops fitting --pattern at or before {place}"


def _roles(names: list[str], columns: Columns) -> dict[str, int]:
    """Return the position of the variable that holds each role."""
    hidden = set(_MISLEADING) - {choice.lstrip("$") for choice in choices(columns).values()}
    if "request" in names and "request_method" not in names:
        hidden.add("request_uri")  # The request line has the method as well.
    roles = field_names.locate(["" if name in hidden else name for name in names], columns)
    if "args_with_mark" in names:
        roles.setdefault("query", names.index("args_with_mark"))
    if "content" not in roles and columns.content is None:
        raise InputError(
            "--pattern does not say what was asked for: it needs $request, $request_uri, $uri, %r or %U, "
            "or --content-column with the name of another variable"
        )
    if missing := field_names.missing_role(roles, columns):
        raise InputError(f"--pattern has no variable {missing}")
    return roles


def _moment(parts: dict[str, str]) -> str:
    """Join the parts of a time, given by their strftime letters, into a form that `Times` reads."""

    def first(letters: str, otherwise: str = "") -> str:
        return next((parts[letter] for letter in letters if letter in parts), otherwise)

    fraction = f".{parts['f']}" if "f" in parts else ""
    if "s" in parts:
        return parts["s"] + fraction
    date = f"{first('Y') or '20' + first('y')}/{first('mbBh', '1')}/{first('de', '1')}"
    clock = f"{first('HkIl', '0')}:{first('M', '00')}:{first('S', '00')}{fraction}"
    return f"{date} {clock}{first('pP') if first('Il') else ''} {first('z')}".strip()

"""Named values, the columns of a table or the keys of a JSON object, and the request that they make."""

from collections.abc import Sequence

from sbs_agent.feeds.formats import field_names, web
from sbs_agent.feeds.records import Columns, Record, UnreadableError, quoted
from sbs_agent.feeds.times import Times, is_date, match_bare_clock
from sbs_agent.feeds.values import BLANKS, Numbers, client_id, content_id

_INDEPENDENT = {"time", "content", "client", "size", "sent", "cell"}
_WHOLE_SIZES = ("objectsize", "objsize", "filesize")  # Also on a line that moved only a part.
# What an `edge` field holds when a client asked. Any other line repeats that request inside the CDN.
_FROM_A_CLIENT = {"true", "1", "eyeball", *(blank.lower() for blank in BLANKS)}
_FEWEST_TO_JUDGE = 50


class Fields:
    """Makes requests from rows of values that stand in the order of `names`."""

    def __init__(
        self, names: Sequence[str], columns: Columns, samples: field_names.Rows, usual_mark: str | None = "."
    ) -> None:
        samples = [row for row in samples if len(row) == len(names)]
        self._names = names
        self.at = field_names.locate(names, columns, samples)
        if missing := field_names.missing_role(self.at, columns):
            raise UnreadableError(f"no key or column {missing}")
        name = {role: field_names.simplified(names[at]) for role, at in self.at.items()}
        rows = [self._by_role(row) for row in samples]
        contents = [row["content"] for row in rows]
        self._has_request_line = name["content"] == "request" or any(" HTTP/" in text for text in contents)
        self._ids_never_repeat = (
            name["content"] == "id" and len(set(contents)) == len(rows) >= _FEWEST_TO_JUDGE
        )
        amounts = ("time", "size", "sent")
        self.numbers = Numbers((row.get(role, "") for row in rows for role in amounts), usual_mark)
        self.units = {
            role: field_names.unit(role, names[self.at[role]]) if role in name else 1 for role in amounts
        }
        self.times = Times(map(_time_in, rows), self.numbers, self.units["time"])
        self._has_only_dates = bool(rows) and all(is_date(_time_in(row)) for row in rows)
        self._size_is_whole = any(whole in name.get("size", "") for whole in _WHOLE_SIZES)
        self._size_is_stated = "size" in name and (
            self._size_is_whole or "sent" in name or "status" not in name
        )
        self.are_independent = (
            not self._has_request_line
            and self.at.keys() <= _INDEPENDENT
            and not {"size", "sent"} <= self.at.keys()
        )

    def record(self, values: Sequence[str]) -> Record | None:
        row = self._by_role(values)
        method = row.get("method", "").upper()
        content = row["content"]
        if self._has_request_line:
            method, content = web.method_and_target(content) or (method, content)
        status = _status(row.get("status", ""))
        if "status" not in row and row.get("range", "").startswith("bytes"):
            status = 206
        if not web.asks_for_content("GET" if method in BLANKS else method, status):
            return None
        if "edge" in row:
            if row["edge"].lower() not in _FROM_A_CLIENT:
                return None
        elif "shield" in row and row["shield"].lower() in ("true", "1"):
            return None
        if (query := row.get("query", "")) not in BLANKS and "?" not in content:
            content = f"{content}?{query.removeprefix('?')}"
        size = self.numbers.size(row.get("size", ""), self.units["size"])
        sent = self.numbers.size(row.get("sent", ""), self.units["sent"])
        is_stated = self._size_is_stated and (self._size_is_whole or status == 200)
        if self._size_is_whole:
            size = None if size == 0 and sent else size  # Some write 0 for a size that they do not know.
        elif status == 206 and size is not None and sent is not None:
            sent = min(sent, size)  # The size is then that of the part, without the headers.
        if sent is None and not (self._size_is_whole and status == 206):
            sent = size
        span = row.get("range", "")
        if "range_end" in row and row["range_end"].isdecimal():
            span = f"{span}-{row['range_end']}"
        forwarded = row.get("forwarded", "")
        return web.exchange(
            self.times.read(_time_in(row)),
            content_id(content),
            client_id(row.get("client", "") if forwarded in BLANKS else forwarded),
            status,
            sent,
            size=size if is_stated else None,
            span=span,
            host=row.get("host", ""),
            cell=cell_name(row.get("cell", "")),
        )

    def describe(self) -> str:
        used = ", ".join(
            f"{role} from {quoted(self._names[at]) if self._names[at] else f'column {at + 1}'}"
            for role, at in self.at.items()
        )
        unused = dict.fromkeys(
            n for names in field_names.passed_over(self._names, self.at).values() for n in names
        )
        return used + (f"; not used: {_listed([*unused])}" if unused else "")

    def warnings(self) -> list[str]:
        filled = {*self.at, *(b for a, b in (("sent", "size"), ("forwarded", "client")) if a in self.at)}
        found = [
            f"the {role} may be in {_listed(names)}, which was not used: if so, "
            + ("call it `query`" if role == "query" else f"give --{role}-column")
            for role, names in field_names.passed_over(self._names, self.at).items()
            if role not in filled
        ]
        if self._has_only_dates:
            found.append("the times are whole days: if a column has the time of day, give --time-column")
        if self._ids_never_repeat:
            found.append("'id' never repeats in the first lines: if it numbers events, give --content-column")
        return found

    def _by_role(self, values: Sequence[str]) -> dict[str, str]:
        if len(values) <= self.at["content"]:
            raise UnreadableError("no content is named")
        return {role: values[at].strip() for role, at in self.at.items() if at < len(values)}


def cell_name(text: str) -> str | None:
    return None if (name := text.strip()) in BLANKS else name


def _status(text: str) -> int:
    """A line that gives none is taken as answered in full."""
    if match := field_names.match_status(text):
        return int(match[1])
    try:
        return 200 if text in BLANKS else int(float(text.replace(",", ".")))
    except (ValueError, OverflowError):
        raise UnreadableError(f"{quoted(text)} is not an HTTP status") from None


def _listed(names: list[str]) -> str:
    return ", ".join(map(quoted, names[:12])) + " and others" * (len(names) > 12)


def _time_in(row: dict[str, str]) -> str:
    time = row.get("time", "")
    if "date" not in row:
        return time
    if clock := match_bare_clock(time):
        time = ":".join(clock.groups())
    return f"{row['date']} {time}" if ":" in time[1:3] else time

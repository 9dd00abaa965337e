"""Times, as seconds. A date that names no zone is in UTC, so a file reads the same everywhere."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime
from functools import lru_cache
from math import remainder
from statistics import median_low

from sbs_agent.feeds.records import AmbiguousError, UnreadableError, quoted
from sbs_agent.feeds.values import BLANKS, Numbers

MAX_EPOCH_SECONDS = 1e11  # The year 5138 in seconds, but 1973 in milliseconds.
_MIN_EPOCH_SECONDS = 1e8
_EPOCH_AS_SPREADSHEET_DAY = 25569
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_is_compact_date = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d([0-2]\d[0-5]\d[0-5]\d)?").fullmatch
_match_date = re.compile(
    r"""\[?(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\ )?
    (?P<a>\d{1,4}|[a-z]{3,9})(?P<mark>[-/.\ ])\ ?(?P<b>\d\d?|[a-z]{3,9})[-/.,\ ]\ ?(?P<c>\d{1,4})
    (?:[T:,\s]\s*(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>[0-6]\d(?:[.,]\d+)?))?\s?(?P<half>[ap]m)?)?
    \ ?(?:Z|UTC|GMT)?\ ?(?:(?P<sign>[+-])(?P<zone_hours>\d\d):?(?P<zone_minutes>\d\d)?)?(?:\ UTC)?\]?""",
    re.IGNORECASE | re.VERBOSE,
).fullmatch
is_clock = re.compile(
    r"(?i)\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([ap]m)? ?(Z|UTC|GMT)?([+-]\d\d(:?\d\d)?)?"
).fullmatch
# As in 093000 or 09.30.00. These could be other things, so they count only beside a date.
match_bare_clock = re.compile(r"([01]\d|2[0-3])\.?([0-5]\d)\.?([0-5]\d)").fullmatch
_match_day_number_and_clock = re.compile(r"([3-6]\d{4})(?:[.,]0+)? (\d\d?:.*)").fullmatch
_match_compact_date_and_clock = re.compile(r"(\d{4})(\d\d)(\d\d) (\d\d?:.*)").fullmatch


def is_date(text: str) -> bool:
    """Whether the text names a day, but no time of day."""
    match = _match_date(text)
    return not match["hour"] if match else len(text) == 8 and bool(_is_compact_date(text))


def is_moment(text: str) -> bool:
    """Whether the text names both a day and a time of day, as a date or as a count since 1970."""
    match = _match_date(text)
    return bool(match["hour"] if match else re.fullmatch(r"\d{9,19}([.,]\d+)?", text))


def _are_spreadsheet_days(values: list[float]) -> bool:
    """Days since 1900 give themselves away by long fractions that all come to whole seconds."""
    return any(value != round(value, 7) for value in values) and all(
        30_000 < value < 70_000 and abs(remainder(value * 86400, 1)) < 1e-3 for value in values
    )


class Times:
    """Reads one file's times. `samples` settle whether numbers are epoch times and if days come first."""

    def __init__(self, samples: Iterable[str] = (), numbers: Numbers | None = None, per_second: float = 1):
        self._numbers = numbers or Numbers()
        self._per_second = per_second
        self._day_first: bool | None = None
        self._date = lru_cache(maxsize=256)(self._read_date)  # Neighbouring lines share their second.
        values = []
        texts = [text.strip() for text in samples if text.strip()]
        self._compact = bool(texts) and all(map(_is_compact_date, texts))
        for text in texts:
            with suppress(UnreadableError, AmbiguousError):
                if (value := self._numbers.read(text)) is None:
                    self._date(text)
                else:
                    values.append(value)
        self._epoch = not values or median_low(values) >= _MIN_EPOCH_SECONDS
        self._serial = _are_spreadsheet_days(values)
        self.counts_seconds = per_second == 1 and not self._compact and not self._serial

    def read(self, text: str) -> float | None:
        text = text.strip()
        if text in BLANKS:
            return None
        if self._compact and _is_compact_date(text):
            return self._date(f"{text[:8]}T{text[8:] or '00'}")
        value = self._numbers.read(text)
        if value is None:
            return self._date(text)
        if abs(value) >= MAX_EPOCH_SECONDS * 1e9 or (not self._epoch and abs(value) > 1e18):
            raise UnreadableError(f"the time {quoted(text)} is out of range")
        if self._serial:
            return round((value - _EPOCH_AS_SPREADSHEET_DAY) * 86400, 3)
        if self._per_second != 1 or not self._epoch:
            return value / self._per_second
        return next(value / unit for unit in (1, 1e3, 1e6, 1e9) if value < MAX_EPOCH_SECONDS * unit)

    def _read_date(self, text: str) -> float:
        if match := _match_day_number_and_clock(text):
            day = datetime.fromtimestamp((int(match[1]) - _EPOCH_AS_SPREADSHEET_DAY) * 86400, UTC)
            text = f"{day:%Y-%m-%d} {match[2]}"
        elif match := _match_compact_date_and_clock(text):
            text = match.expand(r"\1-\2-\3 \4")
        with suppress(ValueError):
            moment = datetime.fromisoformat(text)
            return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
        if match := _match_date(text):
            with suppress(ValueError):
                return self._seconds(match)
        raise UnreadableError(f"the time {quoted(text)} is not a number or a date such as 2024-01-31T09:30Z")

    def _seconds(self, match: re.Match[str]) -> float:
        year, month, day = self._year_month_day(match)
        hour = int(match["hour"] or 0)
        if match["half"]:
            hour = hour % 12 + 12 * (match["half"].lower() == "pm")
        minute = datetime(
            int(year) if len(year) > 2 else datetime.strptime(year, "%y").year,
            int(month) if month.isdecimal() else _MONTHS.index(month[:3].lower()) + 1,
            int(day),
            hour,
            int(match["minute"] or 0),
            tzinfo=UTC,
        )
        zone = 3600 * int(match["zone_hours"] or 0) + 60 * int(match["zone_minutes"] or 0)
        second = float((match["second"] or "0").replace(",", "."))
        return minute.timestamp() + (zone if match["sign"] == "-" else -zone) + second

    def _year_month_day(self, match: re.Match[str]) -> tuple[str, str, str]:
        a, b, c = match.group("a", "b", "c")
        if a.isalpha():
            return c, a, b
        if len(a) == 4:
            return a, b, c
        if b.isalpha() or match["mark"] == "." or int(a) == int(b):
            return c, b, a
        if self._day_first is None:
            if max(int(a), int(b)) <= 12:
                raise AmbiguousError(
                    f"the date {quoted(match.string)} may start with the day or the month: "
                    "save dates as 2024-01-31"
                )
            self._day_first = int(a) > 12
        return (c, b, a) if self._day_first else (c, a, b)

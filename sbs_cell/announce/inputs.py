"""Reads the URLs, times and codings that an operator gives to `sbs-cell prefetch`."""

import re
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

from sbs_agent import InputError, text, units
from sbs_agent.control.schedule import DAY, HOUR
from sbs_agent.files import read_limited
from sbs_cell.http import privacy
from sbs_cell.http.targets import RESERVED, host_of, target_of

MAX_LIST_BYTES = 2**24


def urls_of(given: list[str], listed: Path | None) -> list[str]:
    """Return the URLs on the command line and in the file, which may have blank lines and # comments."""
    places = dict.fromkeys(given, "")
    if listed:
        lines = text.decode(read_limited(listed, MAX_LIST_BYTES), listed).split("\n")
        for number, line in enumerate(lines, 1):
            url = line.strip().strip("\ufeff\x1a").strip()
            if url and not url.startswith("#"):
                places.setdefault(url, f"{listed}, line {number}: ")
    if not places:
        raise InputError(f"{listed} lists no URL" if listed else "give at least one URL, or --list FILE")
    for url, place in places.items():
        target = target_of(url)
        if target is None or target.startswith(RESERVED) or not (host_of(url) or "").isprintable():
            raise InputError(f"{place}give a URL, or a path that starts with /, not {url[:80]!r}")
    return list(places)


def codings_of(values: list[str]) -> list[str]:
    for value in values:
        if not privacy.is_coding(value):
            raise InputError(f"--accept-encoding takes a value such as 'gzip, br', not {value[:40]!r}")
    return values


def period_of(start: str | None, until: str | None, now: float) -> tuple[float | None, float | None]:
    """Return when the demand begins and ends, in seconds from 1970."""
    begins = None if start is None else _moment("--from", start.strip(), now, now)
    earliest = max(begins or now, now)
    ends = None if until is None else _moment("--until", until.strip(), now, earliest)
    if ends is not None and ends <= earliest:
        raise InputError("--until must be in the future, and later than --from")
    return begins, ends


def _moment(flag: str, given: str, now: float, after: float) -> float:
    """Read a time. A time of day means the first one `after` that moment, and the default zone is UTC."""
    if given.startswith("+"):
        return now + min(units.parse_duration(flag, given[1:]), 1e12)
    if clock := re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)", given):
        return after + (int(clock[1]) * HOUR + int(clock[2]) * 60 - after) % DAY
    if re.fullmatch(r"\d{9,10}(\.\d*)?", given):
        return float(given)
    with suppress(ValueError):
        moment = datetime.fromisoformat(given)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    raise InputError(
        f"{flag} takes a time such as 2027-01-09T20:00+01:00, 19:00 (UTC), +2h or seconds from 1970, "
        f"not {given[:40]!r}"
    )

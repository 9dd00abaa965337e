"""Sizes, rates and durations as people type them."""

import math
import re
from collections.abc import Mapping

from sbs_agent.errors import InputError

_AMOUNT = re.compile(r"\s*((?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([A-Za-z/]*)\s*")
_PREFIXES = {
    "": 1.0,
    **{letter: 1000.0**power for power, letter in enumerate("kmgtp", 1)},
    **{f"{letter}i": 1024.0**power for power, letter in enumerate("kmgtp", 1)},
}
_BYTES = {prefix + unit: scale for prefix, scale in _PREFIXES.items() for unit in ("", "b", "byte", "bytes")}
_BITS = {prefix + unit: scale / 8 for prefix, scale in _PREFIXES.items() for unit in ("bit", "bits")}
_SECONDS = {
    name: scale
    for names, scale in (
        (("ms",), 1e-3),
        (("", "s", "sec", "secs", "second", "seconds"), 1.0),
        (("m", "min", "mins", "minute", "minutes"), 60.0),
        (("h", "hr", "hour", "hours"), 3600.0),
        (("d", "day", "days"), 86_400.0),
    )
    for name in names
}
_MOST = 1e18


def parse_size(flag: str, text: str) -> float:
    """Bytes, from `2e9`, `2GB` or `500 MiB`. A bare prefix, as in `2G`, counts in thousands."""
    return _parse(flag, text, text, _BYTES, "a size such as 2GB, 500MiB or 2e9")


def parse_rate(flag: str, text: str) -> float:
    """Bytes a second, from `1e6`, `2MB/s`, `10Mbit` or `10Mbps`."""
    # In a rate, a small b after a prefix or before "ps" is a bit.
    spelt = re.sub(r"(?:bps|(?<=[kKMGTi])b(?:/s)?)\s*$", "bit", text)
    spelt = re.sub(r"(?:/s|(?<=B)ps)\s*$", "", spelt)
    return _parse(flag, text, spelt, _BYTES | _BITS, "a rate such as 10Mbit, 2MB/s or 1e6 (bytes a second)")


def parse_duration(flag: str, text: str) -> float:
    """Seconds, from `10`, `500ms`, `5m` or `2h`."""
    return _parse(flag, text, text, _SECONDS, "a time such as 10s, 5m or 0.5")


def check_interval(flag: str, seconds: float) -> float:
    if not 0.01 <= seconds <= 86_400:
        raise InputError(f"{flag} must be from 0.01 to 86,400 seconds")
    return seconds


def format_size(size: float) -> str:
    """Three digits and a decimal unit, as in `1.25 GB`."""
    rounded = float(f"{size:.3g}")
    power = min(int(math.log10(abs(rounded)) // 3), 5) if abs(rounded) >= 1 else 0
    return f"{rounded / 1000**power:.3g} {('B', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"


def format_duration(seconds: float) -> str:
    lengths = (86_400, "days"), (3600, "h"), (60, "min")
    length, unit = next((pair for pair in lengths if seconds >= 2 * pair[0]), (1, "s"))
    return f"{seconds / length:,.0f} {unit}" if seconds >= 1 or not seconds else f"{seconds:.1g} s"


def _parse(flag: str, text: str, spelt: str, units: Mapping[str, float], expected: str) -> float:
    match = _AMOUNT.fullmatch(spelt[:100])
    if not match or match[2].lower() not in units:
        advice = ". Write no comma: it could be a decimal mark or part the thousands" * ("," in text)
        raise InputError(f"{flag} takes {expected}, not {text[:40]!r}{advice}")
    amount = float(match[1].replace("_", "")) * units[match[2].lower()]
    if amount > _MOST:
        raise InputError(f"{flag} {text[:40]} is past the limit of {_MOST:g}")
    return amount

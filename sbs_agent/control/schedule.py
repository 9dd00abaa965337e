"""Amounts that vary with the time of day, such as a price that is 0 at night.

Times are seconds from 1970, so the hours are those of UTC.
"""

import math
import re
from collections.abc import Callable, Mapping

from sbs_agent.control.observations import MAX_AMOUNT
from sbs_agent.errors import InputError

HOUR, DAY = 3600, 86_400
ByHour = float | Mapping[float, float]


class Daily:
    """A constant, or the value from each hour (UTC) on. The day's last value holds past midnight."""

    def __init__(self, name: str, values: ByHour) -> None:
        steps = sorted(values.items()) if isinstance(values, Mapping) else [(0.0, values)]
        if not steps or not all(0 <= hour < 24 and 0 <= value <= MAX_AMOUNT for hour, value in steps):
            raise InputError(f"the {name} needs values from 0 to {MAX_AMOUNT:g}, at hours before 24:00")
        ends = [hour for hour, _ in steps[1:]] + [steps[0][0] + 24]
        self._spans = [
            (hour * HOUR, (end - hour) * HOUR, value) for (hour, value), end in zip(steps, ends, strict=True)
        ]
        self.varies = len({value for _, value in steps}) > 1

    def mean(self, time: float, dt: float) -> float:
        """The mean over the `dt` seconds from `time`."""
        if not self.varies:
            return self._spans[0][2]
        total = 0.0
        for start, length, value in self._spans:
            since = (time - start) % DAY
            if since + dt <= length:  # Summing would give 0.999... for 1, which a rule may tell apart.
                return value
            days, until = divmod(since + dt, DAY)
            total += value * (days * length + min(until, length) - min(since, length))
        return min(max(total / dt, 0.0), MAX_AMOUNT)

    def next_below(self, value: float, time: float) -> float:
        """The next time after `time` at which the day's lowest amount starts, if that is below `value`."""
        lowest = min(amount for _, _, amount in self._spans)
        waits = [(start - time) % DAY for start, _, amount in self._spans if amount == lowest]
        return time + min(waits) if self.varies and lowest < value else math.inf


def format_by_hour(values: ByHour | None) -> float | str | None:
    """A schedule as `parse_by_hour` reads it. One value stays a number."""
    if not isinstance(values, Mapping):
        return values
    steps = ((*divmod(round(60 * hour), 60), value) for hour, value in sorted(values.items()))
    return ",".join(f"{hour:02}:{minute:02}={value:.15g}" for hour, minute, value in steps)


def parse_by_hour(flag: str, text: str, read: Callable[[str], float] = float) -> ByHour:
    """Read `0.5`, or `01:00=0,06:30=1`."""
    try:
        if "=" not in text:
            return read(text)
        steps = {}
        for step in text.split(","):
            clock = re.fullmatch(r"\s*(\d\d?)(?::([0-5]\d))?\s*=(.*)", step)
            if not clock or (hour := int(clock[1]) + int(clock[2] or 0) / 60) in steps:
                raise ValueError(step)
            steps[hour] = read(clock[3])
    except ValueError:
        raise InputError(
            f"{flag} takes a number, or one for each time of day as in 01:00=0,06:30=1, not {text[:60]!r}"
        ) from None
    return steps

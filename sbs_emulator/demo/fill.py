"""The demo's second act: cells fill their disks at night, and take less from the backhaul in the evening."""

import math
from dataclasses import dataclass

import numpy as np

from precompute.topology.layout import Layout
from sbs_agent.control.schedule import DAY, HOUR
from sbs_agent.feeds import Request
from sbs_emulator.policies.controller.mfg import controlled, tables_for
from sbs_emulator.scenario import Scenario
from sbs_emulator.scoring import Score, replay, total

CELLS, DISK = 16, 600
DAYS, REQUESTS_A_DAY = 2, 4000
NEW_A_DAY, LIFE_DAYS = 100, 5.0  # The contents that come out each day, and how long interest in each lasts.
NIGHT, EVENING = (1, 7), (18, 22)  # Hours of the day.


@dataclass(frozen=True)
class Fill:
    """The same requests on the same cells, with free prefetching at night and without."""

    without: Score
    filled: Score

    def story(self) -> str:
        return f"""\
Next, {CELLS} quiet cells with large disks and no users in common ran for {DAYS} days. They used `offload`
tables and kept their misses. From {NIGHT[0]:02}:00 to {NIGHT[1]:02}:00 prefetching was free, so each filled
its disk with what the other cells' users had asked for.
This moves more bytes in all, so it suits flat-rate links only."""

    def comparison(self) -> list[list[str]]:
        """The first day is left out, since the fleet knew next to nothing on the night before it."""
        rows = [
            [
                "on the second day, as shares of demand",
                "served from the cells",
                "evening's backhaul",
                "all backhaul",
            ]
        ]
        for name, score in (("no fill", self.without), ("filling at night", self.filled)):
            hours = score.timeline[24:]
            evening = total([each for hour, each in enumerate(hours) if EVENING[0] <= hour % 24 < EVENING[1]])
            whole = total(hours)
            shares = (
                whole.served / whole.requested,
                evening.backhaul / evening.requested,
                whole.backhaul / whole.requested,
            )
            rows.append([name, *(f"{share:.1%}" for share in shares)])
        return rows


def run_fill() -> Fill:
    layout = Layout(CELLS, tuple((cell,) for cell in range(CELLS)))
    requests = _requests()
    tables = tables_for(layout)

    def score(night_price: float) -> Score:
        scenario = Scenario(
            requests,
            layout,
            capacity=DISK,
            overwrites=True,
            intervals=24 * DAYS,
            share_every=1,
            prefetch_price={NIGHT[0]: night_price, NIGHT[1]: 1.0},
        )
        return replay(scenario, controlled(scenario, tables))

    return Fill(score(1.0), score(0.0))


def _requests() -> list[Request]:
    """Demand peaks at eight in the evening. Contents come out at random, and interest in them dies away."""
    rng = np.random.default_rng(0)
    hours = np.arange(24 * DAYS)
    busy = 1.1 + np.cos(2 * math.pi * (hours + 0.5 - 20) / 24)
    births = rng.uniform(-3 * LIFE_DAYS, DAYS, round(NEW_A_DAY * (DAYS + 3 * LIFE_DAYS)))
    appeal = rng.permutation(np.arange(1, len(births) + 1)) ** -0.7
    requests: list[Request] = []
    for hour, count in zip(hours, rng.multinomial(DAYS * REQUESTS_A_DAY, busy / busy.sum()), strict=True):
        age = hour * HOUR / DAY - births
        weights = appeal * np.exp(-age / LIFE_DAYS) * (age >= 0)
        contents = rng.choice(len(births), count, p=weights / weights.sum())
        times = (hour + np.arange(count) / count) * HOUR
        requests += map(
            Request,
            times.tolist(),
            contents.tolist(),
            rng.integers(CELLS, size=count).tolist(),
            [None] * count,
        )
    return requests

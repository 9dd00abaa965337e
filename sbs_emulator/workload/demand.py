"""Generates made-up requests for the emulator, by default from the paper's model of demand.

In that model a Chinese restaurant process sets each content's mean popularity for each period, and the
popularity wanders around that mean.

A content requested n times out of N before this period has the mean (n - nu) / (N + theta). The rest,
(theta + nu K) / (N + theta) for K such contents, goes to newcomers, which share it by the same process.
Once a content has a mean, its popularity over that mean is an Ornstein-Uhlenbeck process around 1,
reflected into [0, 2].
"""

import math
import random
from collections import defaultdict, deque
from collections.abc import Iterator
from functools import cached_property
from itertools import repeat
from typing import Annotated, Literal

import msgspec
import numpy as np
from msgspec import Meta

from precompute.topology.layout import Layout
from sbs_agent import InputError
from sbs_agent.arrays import Floats, Indices
from sbs_agent.control.observations import Checked
from sbs_agent.feeds import Request
from sbs_emulator.workload.kinds import KINDS, Events
from sbs_emulator.workload.probes import Probes, nearest_cells


class Restaurant:
    """A Chinese restaurant process, in which a table is a content and a customer is a request.

    A table with n customers has weight n - nu. That is 1 - nu for the table itself, plus 1 for each customer
    who joined it after the first. Drawing from those two parts chooses a table in constant time.
    """

    def __init__(self, theta: float, nu: float) -> None:
        self._theta = theta
        self._nu = nu
        self.tables = self.old_tables = self._old_joiners = 0
        self._joiners: list[int] = []
        self._new_joiners: list[int] = []  # The joiners of tables that were opened in this period.

    def start_period(self) -> None:
        self.old_tables, self._old_joiners, self._new_joiners = self.tables, len(self._joiners), []

    def choose(self, rng: random.Random) -> int:
        """Draw a table. A result equal to `self.tables` means a new one."""
        old = self.old_tables
        table = self._draw(rng, self._joiners, self._old_joiners, range(old), self._theta)
        if table < old:
            return table
        joiners = self._new_joiners
        theta = self._theta + self._nu * old
        return self._draw(rng, joiners, len(joiners), range(old, self.tables), theta)

    def seat(self, table: int) -> None:
        if table == self.tables:
            self.tables += 1
            return
        self._joiners.append(table)
        if table >= self.old_tables:
            self._new_joiners.append(table)

    def means(self) -> Floats:
        """The chance that `choose` gives each table that is open."""
        old = self.old_tables
        new_mass = self._theta + self._nu * old
        old_total = self._old_joiners + old + self._theta
        new_total = len(self._new_joiners) + self.tables - old + new_mass
        joined = np.array(self._joiners[: self._old_joiners] + self._new_joiners, np.intp)
        weights: Floats = np.bincount(joined, minlength=self.tables).astype(float) + (1 - self._nu)
        weights[old:] *= new_mass / new_total
        return weights / old_total

    def _draw(self, rng: random.Random, joiners: list[int], joined: int, tables: range, theta: float) -> int:
        draw = rng.random() * (joined + len(tables) + theta)
        if draw < joined:
            return joiners[int(draw)]
        return min(tables.start + int((draw - joined) / (1 - self._nu)), tables.stop)


class Swings:
    """An Ornstein-Uhlenbeck process for each content, sampled exactly and only when it is asked for."""

    def __init__(self, reversion: float, volatility: float, rng: random.Random) -> None:
        self._reversion = reversion
        self._spread = volatility / math.sqrt(2 * reversion)
        self._rng = rng
        self._last: dict[int, tuple[float, float]] = {}

    def factor(self, content: int, time: float) -> float:
        memory, swing = self._recall(content, time)
        swing = self._rng.gauss(memory * swing, self._spread * math.sqrt(1 - memory**2))
        self._last[content] = time, swing
        return _reflected(swing)

    def expected(self, content: int, time: float) -> float:
        """Return the factor that the content's last sample predicts, without drawing a random number."""
        memory, swing = self._recall(content, time)
        return _reflected(memory * swing)

    def _recall(self, content: int, time: float) -> tuple[float, float]:
        last_time, swing = self._last.get(content, (-math.inf, 0.0))
        return math.exp(-self._reversion * (time - last_time)), swing


def _reflected(swing: float) -> float:
    """1 + swing, folded into [0, 2]."""
    return abs((swing + 3) % 4 - 2)


class Demand(Checked, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The settings of a seeded model of demand.

    `period` is in seconds, and `reversion` and `volatility` measure time in periods. The share `sharing` of
    the requests follows a taste common to all cells, and the rest follow the taste of their nearest cell. A
    `kind` other than "paper" uses only `requests`, `periods`, `period` and `seed`.
    """

    requests: Annotated[int, Meta(ge=1, le=10**7)] = 60_000
    periods: Annotated[int, Meta(ge=1, le=10**4)] = 24
    period: Annotated[float, Meta(ge=1e-3, le=1e8)] = 3600.0
    theta: Annotated[float, Meta(gt=0, le=1e9)] = 50.0
    nu: Annotated[float, Meta(ge=0, lt=1)] = 0.5
    reversion: Annotated[float, Meta(ge=1e-6, le=1e6)] = 1.0
    volatility: Annotated[float, Meta(ge=0, le=1e3)] = 0.3
    sharing: Annotated[float, Meta(ge=0, le=1)] = 0.9
    seed: Annotated[int, Meta(ge=0)] = 0
    kind: Literal["paper", "news", "videos", "tastes", "live"] = "paper"

    def on(self, layout: Layout) -> "Stream":
        """Return the requests at this layout's spots. Every pass over them gives the same requests."""
        return Stream(self, layout)


def parse_demand(text: str | None) -> Demand:
    """Parse the value of `--demand`, such as `sharing=0.5,seed=1`."""
    pairs = (setting.partition("=") for setting in text.split(",")) if text else ()
    try:
        return msgspec.convert({key.strip(): value.strip() for key, _, value in pairs}, Demand, strict=False)
    except msgspec.ValidationError as error:
        raise InputError(
            f"--demand: {error}. Its settings are {', '.join(Demand.__struct_fields__)}"
        ) from None


class Stream:
    """The requests of a `Demand` at one layout's spots."""

    def __init__(self, demand: Demand, layout: Layout) -> None:
        self._demand = demand
        self._layout = layout

    def __iter__(self) -> Iterator[Request]:
        demand = self._demand
        if demand.kind == "paper":
            return _PaperProcess(demand, self._layout).requests(math.inf)
        times, contents, spots, _ = self._events()
        return map(Request, (times * demand.period).tolist(), contents.tolist(), spots.tolist(), repeat(None))

    def probes(self, error: float, fitting: float) -> Probes:
        """Return probes of the true popularity behind this stream.

        `fitting` is the number of contents that the cells in a user's range can hold together.
        """
        demand = self._demand
        truth = _PaperProcess(demand, self._layout).truth if demand.kind == "paper" else self._events().truth
        return Probes(lambda seconds: truth(seconds / demand.period), error, fitting, demand.seed)

    def _events(self) -> Events:
        demand = self._demand
        rng = np.random.default_rng(demand.seed)
        return KINDS[demand.kind](rng, demand.requests, demand.periods, self._layout)


class _PaperProcess:
    """One restaurant for each cell's own taste, and one more for the common taste. Times are in periods."""

    def __init__(self, demand: Demand, layout: Layout) -> None:
        self._demand = demand
        self._layout = layout
        self._common = layout.cells
        self._rng = random.Random(demand.seed)
        self._swings = Swings(demand.reversion, demand.volatility, self._rng)
        self._restaurants: dict[int, Restaurant] = defaultdict(lambda: Restaurant(demand.theta, demand.nu))
        self._made = self._period = 0
        self._time = self._gap()

    def requests(self, until: float) -> Iterator[Request]:
        """Yield the requests before the time `until`, going on from where the last call stopped."""
        demand = self._demand
        spots = self._layout.spots
        rng = self._rng
        while self._made < demand.requests and (time := self._time) < until:
            self._enter_period(time)
            spot = rng.randrange(len(spots))
            taste = self._common if rng.random() < demand.sharing else spots[spot][0]
            restaurant = self._restaurants[taste]
            table = restaurant.choose(rng)
            content = table * (self._common + 1) + taste
            if 2 * rng.random() < (
                self._swings.factor(content, time) if table < restaurant.old_tables else 1
            ):
                restaurant.seat(table)
                self._made += 1
                yield Request(time * demand.period, content, spot, None)
            self._time += self._gap()

    def truth(self, time: float) -> tuple[Indices, Floats]:
        """Each content's chance to be the next request that a cell hears, given all that came before."""
        deque(self.requests(time), maxlen=0)
        self._enter_period(time)
        sharing = self._demand.sharing
        weights = np.column_stack([(1 - sharing) * self._nearest_cells, np.full(self._common, sharing)])
        contents = [np.empty(0, np.intp)]
        shares = [np.empty((self._common, 0))]
        totals = np.ones(self._common)
        for taste, restaurant in self._restaurants.items():
            contents.append(np.arange(restaurant.tables) * (self._common + 1) + taste)
            means = restaurant.means()
            swung = means.copy()
            old = restaurant.old_tables
            swung[:old] *= [self._swings.expected(content, time) for content in contents[-1][:old].tolist()]
            shares.append(np.outer(weights[:, taste], swung))
            totals += weights[:, taste] * (swung.sum() - means.sum())
        return np.concatenate(contents), np.hstack(shares) / totals[:, None]

    @cached_property
    def _nearest_cells(self) -> Floats:
        return nearest_cells(self._layout)

    def _gap(self) -> float:
        """The time to the next candidate for a request. The swings accept half of them on average."""
        return self._rng.expovariate(2 * self._demand.requests / self._demand.periods)

    def _enter_period(self, time: float) -> None:
        if int(time) > self._period:
            self._period = int(time)
            for restaurant in self._restaurants.values():
                restaurant.start_period()

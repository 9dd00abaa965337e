"""The paper's demand: a Chinese restaurant process sets the means, and popularity wanders around them."""

import math
import random
from collections.abc import Iterator
from dataclasses import dataclass

from sbs_agent.feeds import Request
from sbs_emulator.layout import Layout


class Restaurant:
    """Seats customers by the Pitman-Yor rule, in constant time each."""

    def __init__(self, theta: float, nu: float, rng: random.Random) -> None:
        self._theta, self._nu, self._rng = theta, nu, rng
        self.tables = 0
        self._joiners: list[int] = []

    def seat(self) -> int:
        # A table's weight n - nu is 1 for each customer who joined it, plus 1 - nu for the first.
        draw = self._rng.random() * (len(self._joiners) + self.tables + self._theta)
        if draw < len(self._joiners):
            table = self._joiners[int(draw)]
        elif (table := int((draw - len(self._joiners)) / (1 - self._nu))) >= self.tables:
            self.tables += 1
            return self.tables - 1
        self._joiners.append(table)
        return table


@dataclass(frozen=True)
class Demand:
    """A seeded stream over `periods` seconds. `sharing` of it follows one taste common to all cells.

    A content's popularity over its CRP mean is an Ornstein-Uhlenbeck process, reflected inside [0, 2].
    """

    layout: Layout
    requests: int = 60_000
    periods: float = 20.0
    theta: float = 50.0
    nu: float = 0.5
    reversion: float = 1.0
    volatility: float = 0.3
    sharing: float = 0.9
    seed: int = 0

    def __iter__(self) -> Iterator[Request]:
        rng, spots, cells = random.Random(self.seed), self.layout.spots, self.layout.cells
        restaurants = [Restaurant(self.theta, self.nu, rng) for _ in range(cells + 1)]
        swings: dict[int, tuple[float, float]] = {}
        time, made = 0.0, 0
        while made < self.requests:
            time += rng.expovariate(2 * self.requests / self.periods)
            spot = rng.randrange(len(spots))
            taste = cells if rng.random() < self.sharing else spots[spot][0]
            content = restaurants[taste].seat() * (cells + 1) + taste
            last_time, swing = swings.get(content, (-math.inf, 0.0))
            memory = math.exp(-self.reversion * (time - last_time))
            swing = rng.gauss(
                memory * swing, self.volatility * math.sqrt((1 - memory**2) / (2 * self.reversion))
            )
            swings[content] = time, swing
            if 2 * rng.random() < abs((swing + 3) % 4 - 2):  # Thinning, by 1 + swing folded into [0, 2].
                made += 1
                yield Request(time, content, spot, None)

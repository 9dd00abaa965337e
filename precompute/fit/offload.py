"""Fits an `offload` config."""

import math
from collections.abc import Iterable

from precompute.config import OffloadConfig, parse_config
from precompute.fit.draft import Draft, rounded
from precompute.fit.restaurant import UnidentifiedError
from precompute.fit.summary import LogSummary
from precompute.fit.volatility import fit_volatility
from precompute.solver import solve
from precompute.topology.layout import Layout
from sbs_agent.errors import InputError
from sbs_agent.feeds import Request
from sbs_agent.tables import Tables

LEAST_SPREAD = 0.2  # Of x over its mean. The solver converges poorly below it.
_LOOSE_TOLERANCE = 0.01


class OffloadDraft(Draft):
    def __init__(self, layout: Layout) -> None:
        super().__init__(layout, {"objective": "offload", "coverage": layout.coverage})

    def make_solvable(self) -> Tables:
        """Solve the config, giving ground until that succeeds."""
        if "volatility" in self.config:
            least = LEAST_SPREAD * math.sqrt(2 * self.config["reversion"])
            if self.config["volatility"] < least:
                self.config["volatility"] = rounded(least)
                self.notes.append(
                    f"`volatility` was raised to a spread of {LEAST_SPREAD}: less converges poorly"
                )
            if tables := self._solved():
                return tables
            del self.config["reversion"], self.config["volatility"]
            self.notes.append(
                "`reversion` and `volatility` keep their defaults: the fitted game does not solve"
            )
        if tables := self._solved():
            return tables
        self.config["tolerance"] = _LOOSE_TOLERANCE
        self.notes.append(f"`tolerance` was raised: the game does not reach {OffloadConfig().tolerance:g}")
        return solve(parse_config(self.config))

    def _fit_game(self, log: Iterable[Request], summary: LogSummary, marginal: int | None) -> None:
        try:
            if marginal is None:
                raise UnidentifiedError("the disks hold every content, so the game has no unit of time")
            self._fit_swings(log, summary, marginal)
        except UnidentifiedError as reason:
            self.notes.append(f"`reversion` and `volatility` keep their defaults: {reason}")

    def _fit_swings(self, log: Iterable[Request], summary: LogSummary, marginal: int) -> None:
        # The game's clock ticks once for each request for the marginal content that one cell hears.
        units = self._heard_by_a_cell(marginal)
        unit = summary.requests / units
        seconds = summary.seconds
        self.measured |= {"marginal_share": marginal / summary.requests, "unit_requests": unit}
        if seconds:
            self.measured["unit_seconds"] = seconds / units
        stream = (request.content for request in log)
        reversion, volatility = fit_volatility(stream, summary.counts, marginal, unit)
        self._adopt(reversion=reversion, volatility=volatility)
        self.measured["spread"] = volatility / math.sqrt(2 * reversion)
        if seconds:
            self.measured["reversion_per_second"] = reversion * units / seconds
            self.measured["volatility_per_root_second"] = volatility * math.sqrt(units / seconds)

    def _solved(self) -> Tables | None:
        try:
            return solve(parse_config(self.config))
        except InputError:
            return None

"""A config in the making: what was measured, what will be written, and why they differ."""

import json
import math
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from precompute.capacity import cell_capacity
from precompute.config import OffloadConfig, parse_config
from precompute.fit.restaurant import UnidentifiedError, fit_restaurant
from precompute.fit.volatility import fit_volatility
from precompute.layout import Layout
from precompute.solver import solve
from sbs_agent.errors import InputError
from sbs_agent.feeds import Request
from sbs_agent.ids import ContentId
from sbs_agent.tables import Tables

LEAST_SPREAD = 0.2  # Of x over its mean. The solver converges poorly below it.
_LOOSE_TOLERANCE = 0.01


class Draft:
    """`config` holds only keys that were fitted, so the others keep their defaults."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self.config: dict[str, Any] = {"objective": "offload", "coverage": layout.coverage}
        self.measured: dict[str, float] = {"cells": layout.cells, "cells_in_range": layout.mean_in_range}
        self.notes: list[str] = []
        if layout.geometry:
            self.config["rate"] = _rounded(layout.geometry.mean_rate)
            self.notes.append("`rate` is simulated: put your cells' own mean in its place")

    def fit_log(self, log: Iterable[Request], amount: float | None, share: float, real_sizes: bool) -> None:
        """Read `log` twice. Each cell holds `amount`, or else `share` of all the contents."""
        counts: Counter[ContentId] = Counter()
        sizes: dict[ContentId, float] = {}
        first = last = None
        for last, content, _, size in log:
            first = last if first is None else first
            counts[content] += 1
            if real_sizes and size is not None:
                sizes[content] = max(size, sizes.get(content, 0))
        if real_sizes and (unsized := len(counts) - len(sizes)):
            self.notes.append(f"{unsized:,} of {len(counts):,} contents have no size and count as 1 byte")
        ranked = counts.most_common()
        filled = np.cumsum([sizes.get(content, 1.0) for content, _ in ranked])
        capacity = cell_capacity(amount, share, filled[-1])
        self.measured |= {"requests": counts.total(), "contents": len(counts), "capacity": capacity}
        try:
            theta, nu = fit_restaurant(np.fromiter(counts.values(), float))
            self._adopt(theta=theta, nu=round(nu, 3))
        except UnidentifiedError as reason:
            self.notes.append(f"`theta` and `nu` keep their defaults: {reason}")
        try:
            # The cells in range of a user pool their disks.
            fitting = int(np.searchsorted(filled, capacity * self._layout.mean_in_range, side="right"))
            if fitting == len(ranked):
                raise UnidentifiedError("the disks hold every content, so the game has no unit of time")
            seconds = 0.0 if first is None or last is None else last - first
            self._fit_swings(log, counts, ranked[fitting][1], seconds)
        except UnidentifiedError as reason:
            self.notes.append(f"`reversion` and `volatility` keep their defaults: {reason}")

    def make_solvable(self) -> Tables:
        """Solve the config, giving ground until that succeeds."""
        if "volatility" in self.config:
            least = LEAST_SPREAD * math.sqrt(2 * self.config["reversion"])
            if self.config["volatility"] < least:
                self.config["volatility"] = _rounded(least)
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

    def toml(self) -> str:
        lines = [f"{key} = {json.dumps(value)}" for key, value in self.config.items()]
        lines += ["", "# Measured:", *(f"#   {key}: {value:,.10g}" for key, value in self.figures().items())]
        return "\n".join([*lines, *(f"# Note: {note}." for note in self.notes), ""])

    def figures(self) -> dict[str, float]:
        return {key: value if value % 1 == 0 else _rounded(value) for key, value in self.measured.items()}

    def _fit_swings(
        self, log: Iterable[Request], counts: Counter[ContentId], marginal: int, seconds: float
    ) -> None:
        # The game's clock ticks once for each request for the marginal content that one cell hears.
        units = marginal * self._layout.mean_in_range / self._layout.cells
        unit = counts.total() / units
        self.measured |= {"marginal_share": marginal / counts.total(), "unit_requests": unit}
        if seconds:
            self.measured["unit_seconds"] = seconds / units
        reversion, volatility = fit_volatility((request.content for request in log), counts, marginal, unit)
        self._adopt(reversion=reversion, volatility=volatility)
        self.measured["spread"] = volatility / math.sqrt(2 * reversion)
        if seconds:
            self.measured["reversion_per_second"] = reversion * units / seconds
            self.measured["volatility_per_root_second"] = volatility * math.sqrt(units / seconds)

    def _adopt(self, **values: float) -> None:
        self.measured |= values
        self.config |= {key: _rounded(value) for key, value in values.items()}

    def _solved(self) -> Tables | None:
        try:
            return solve(parse_config(self.config))
        except InputError:
            return None


def _rounded(value: float) -> float:
    return float(f"{value:.4g}")

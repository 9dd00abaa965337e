"""A config in the making: what was measured, what will be written, and why they differ."""

import json
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from precompute.capacity import cell_capacity
from precompute.fit.restaurant import UnidentifiedError, fit_restaurant
from precompute.fit.summary import LogSummary
from precompute.topology.layout import Layout
from sbs_agent.feeds import Request
from sbs_agent.tables import Tables


class Draft(ABC):
    """`config` holds only keys that were fitted, so the others keep their defaults."""

    def __init__(self, layout: Layout, config: dict[str, Any]) -> None:
        self._layout = layout
        self.config = config
        self.measured: dict[str, float] = {"cells": layout.cells, "cells_in_range": layout.mean_in_range}
        self.notes: list[str] = []
        if layout.geometry:
            self.config["rate"] = rounded(layout.geometry.mean_rate)
            self.notes.append("`rate` is simulated: put your cells' own mean in its place")

    def fit_log(self, log: Iterable[Request], amount: float | None, share: float, real_sizes: bool) -> None:
        """Read `log` several times. Each cell holds `amount`, or else `share` of all the contents."""
        summary = LogSummary(log, real_sizes)
        contents = len(summary.counts)
        if real_sizes and (unsized := contents - len(summary.sizes)):
            self.notes.append(f"{unsized:,} of {contents:,} contents have no size and count as 1 byte")
        capacity = cell_capacity(amount, share, summary.total_size)
        self.measured |= {"requests": summary.requests, "contents": contents, "capacity": capacity}
        try:
            theta, nu = fit_restaurant(np.fromiter(summary.counts.values(), float))
            self._adopt(theta=theta, nu=round(nu, 3))
        except UnidentifiedError as reason:
            self.notes.append(f"`theta` and `nu` keep their defaults: {reason}")
        # The cells in range of a user pool their disks.
        self._fit_game(log, summary, summary.marginal_requests(capacity * self._layout.mean_in_range))

    @abstractmethod
    def make_solvable(self) -> Tables:
        """Solve the config, after changing it if need be."""

    def toml(self) -> str:
        lines = _assignments({key: value for key, value in self.config.items() if key != "content"})
        lines += ["", "# Measured:", *(f"#   {key}: {value:,.10g}" for key, value in self.figures().items())]
        lines += [f"# Note: {note}." for note in self.notes]
        for content in self.config.get("content", ()):
            lines += ["", "[[content]]", *_assignments(content)]
        return "\n".join([*lines, ""])

    def figures(self) -> dict[str, float]:
        return {key: value if value % 1 == 0 else rounded(value) for key, value in self.measured.items()}

    @abstractmethod
    def _fit_game(self, log: Iterable[Request], summary: LogSummary, marginal: int | None) -> None:
        """Fit the objective's own keys. The first content that does not fit has `marginal` requests."""

    def _heard_by_a_cell(self, requests: float) -> float:
        return requests * self._layout.mean_in_range / self._layout.cells

    def _adopt(self, **values: float) -> None:
        self.measured |= values
        self.config |= {key: rounded(value) for key, value in values.items()}


def rounded(value: float) -> float:
    return float(f"{value:.4g}")


def _assignments(keys: Mapping[str, Any]) -> list[str]:
    return [f"{key} = {_toml_value(value)}" for key, value in keys.items()]


def _toml_value(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"{{ {', '.join(_assignments(value))} }}"
    if isinstance(value, str):
        # Ids come from a log, so whatever could drive a terminal is spelt out.
        plain = (
            char if char.isprintable() and char not in '"\\' else f"\\U{ord(char):08X}" for char in value
        )
        return f'"{"".join(plain)}"'
    return json.dumps(value)

"""Presents the scores of a run in words, as a table and as JSON, for both the terminal and the report."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sbs_agent import Tables
from sbs_emulator.scenario import Scenario
from sbs_emulator.scoring import Score, Tally, total

MAX_POINTS = 100
_SHARES = {
    "net_offload": "net offload",
    "offload": "offload",
    "request_offload": "by requests",
    "prefetch": "prefetch",
    "overlap": "overlap",
}


@dataclass(frozen=True)
class Results:
    """Each policy's score on one scenario.

    `tables` are the ones that `mfg` ended on, and `warnings` say where they did not fit what the controllers
    saw. `assumed` says what the source did not show.
    """

    source: str
    scenario: Scenario
    scores: dict[str, Score]
    tables: Tables | None = None
    warnings: Sequence[str] = ()
    assumed: Sequence[str] = ()

    def setting(self) -> str:
        scenario = self.scenario
        layout = self.scenario.layout
        disk = f"{scenario.capacity:,.15g} {'bytes' if scenario.real_sizes else 'contents'}"
        cells = (
            f"{layout.cells:,} cells hold {disk} each. On average a user reaches {layout.mean_in_range:.1f}"
        )
        return (
            f"{scenario.requests:,} requests for {len(scenario.survey.sizes):,} contents, from "
            f"{self.source}.\n"
            f"{cells if layout.cells > 1 else f'One cell holds {disk}'}."
        )

    def table(self) -> list[list[str]]:
        rows = [["policy", *_SHARES.values(), "peak backhaul"]]
        for name, score in self.scores.items():
            peak = f"{score.peak_backhaul / score.peak_demand:.1%}" if score.peak_demand else "-"
            rows.append([name, *(f"{getattr(score, key):.1%}" for key in _SHARES), peak])
        return rows

    def series(self, name: str) -> list[tuple[float, Tally]]:
        """Return a policy's timeline in at most MAX_POINTS steps.

        Each step comes with the time of its middle, measured from the start of the run.
        """
        timeline = self.scores[name].timeline
        intervals = self.scenario.intervals
        points = min(MAX_POINTS, intervals)
        starts = [point * intervals // points for point in range(points)]
        return [
            ((start + end) / 2 * self.scenario.dt, total(timeline[start : end if end < intervals else None]))
            for start, end in zip(starts, [*starts[1:], intervals], strict=True)
        ]

    def summary(self) -> dict[str, Any]:
        scenario = self.scenario
        keys = [*_SHARES, "peak_backhaul", "peak_demand"]
        return {
            "requests": scenario.requests,
            "contents": len(scenario.survey.sizes),
            "bytes": scenario.survey.bytes,
            "clients": scenario.survey.clients,
            "cells": scenario.layout.cells,
            "capacity": scenario.capacity,
            "coverage": scenario.layout.coverage,
            "policies": {name: {key: getattr(s, key) for key in keys} for name, s in self.scores.items()},
            "warnings": list(self.warnings),
            "assumed": list(self.assumed),
        }

    def timelines(self) -> dict[str, list[dict[str, float]]]:
        return {
            name: [
                {
                    "time": time,
                    "requested": step.requested,
                    "served": step.served,
                    "prefetched": step.prefetched,
                }
                for time, step in self.series(name)
            ]
            for name in self.scores
        }

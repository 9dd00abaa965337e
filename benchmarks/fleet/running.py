"""Planned agents, with `sbs-emulate live` playing their cells."""

import json
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import precompute
from precompute.plan import write_plan
from sbs_agent import NoAnswerError, Tables
from sbs_agent.fleet.agents import Agents, replies
from sbs_agent.fleet.file import Fleet
from sbs_agent.wire.messages import Status
from sbs_emulator import Layout
from sbs_emulator.processes.children import Processes

LIVE = ",live"  # No cell's name has a comma.
START_SECONDS = 120


@dataclass(frozen=True)
class RunningFleet:
    fleet: Fleet
    layout: Layout
    processes: Processes
    agents: Agents

    @property
    def log(self) -> str:
        return self.fleet.path.with_name("log").read_text()

    def good_tables(self, number: int) -> Tables:
        """As good as the plan's, with another digest."""
        return precompute.solve(
            precompute.parse_config({"coverage": self.layout.coverage, "theta": 1.01 + number / 100})
        )

    def play(self, seed: int, requests: int, speed: float = 0) -> None:
        """Start a new stream, in intervals of 12 requests a cell, and wait for its tenth tick."""
        intervals, layout = requests // (12 * self.layout.cells), self.fleet.path.with_name("layout.json")
        layout.write_text(json.dumps({"cells": self.layout.cells, "spots": self.layout.spots}))
        flags = ["--demand", f"seed={seed},requests={requests}", "--intervals", intervals, "--speed", speed]
        self.processes.start(
            LIVE,
            "sbs_emulator",
            ["live", "--fleet", self.fleet.path, "--layout", layout, *flags, "--timeout", 5],
        )
        self.wait_for_ticks(self.least_ticks() + 10)

    def least_ticks(self) -> int:
        statuses = replies(self.agents.ask_all(Status()))
        return (
            min(status["counters"]["ticks"] for status in statuses.values())
            if len(statuses) == len(self.fleet.sites)
            else -1
        )

    def wait_for_ticks(self, count: int) -> None:
        deadline = time.monotonic() + START_SECONDS
        while self.least_ticks() < count:
            if time.monotonic() > deadline:
                raise NoAnswerError(
                    f"the agents did not get going. The log ends: {self.processes.last_words()}"
                )
            time.sleep(0.05)


@contextmanager
def running_fleet(layout: Layout) -> Iterator[RunningFleet]:
    with tempfile.TemporaryDirectory(prefix="sbs-") as folder, Processes(Path(folder, "log")) as processes:
        fleet, _ = write_plan(layout, Path(folder))
        for site in fleet.sites:
            flags = ["--tables", fleet.tables_path, "--bind", site.agent, "--state", Path(folder, site.name)]
            processes.start(site.name, "sbs_agent", ["run", *flags, "--keeps-misses"])
        with Agents(fleet.endpoints, timeout=1.5) as agents:
            running = RunningFleet(fleet, layout, processes, agents)
            running.wait_for_ticks(0)
            yield running

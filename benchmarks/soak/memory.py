"""Requests for ever new ids. The agent must forget as fast as it learns."""

import itertools

from benchmarks.agents import Wire, offload_tables, running_agent, workspace
from benchmarks.soak.outcome import Outcome
from sbs_agent import Settings

BATCH = 1000
BATCHES_PER_TICK = 5
TENTHS = 10
MOST_GROWTH = 1.1


def run(
    requests: int = 10_000_000, max_tracked: int = Settings().max_tracked, growth: float = MOST_GROWTH
) -> Outcome:
    """Memory has levelled off if the second half's peak is within `growth` times that of the first."""
    outcome = Outcome()
    for urls, ticks in itertools.product((False, True), repeat=2):
        name = f"{'URLs' if urls else 'integers'}, {'with' if ticks else 'no'} ticks"
        start, *resident = _stream(requests, max_tracked, urls, ticks, outcome)
        peaks = [
            max(resident[n * len(resident) // TENTHS : (n + 1) * len(resident) // TENTHS])
            for n in range(TENTHS)
        ]
        outcome.figures[f"{name}: MB at the start, then the peak of each tenth"] = [
            round(mb) for mb in (start, *peaks)
        ]
        level = max(peaks[TENTHS // 2 :]) <= growth * max(peaks[: TENTHS // 2])
        outcome.check(level, "memory kept growing", name)
    return outcome


def _stream(requests: int, max_tracked: int, urls: bool, ticks: bool, outcome: Outcome) -> list[float]:
    """Resident megabytes at the start and after each batch."""
    with (
        workspace(offload_tables()) as folder,
        running_agent(folder, "--max-tracked", max_tracked) as agent,
        Wire(agent.endpoint) as wire,
    ):
        resident = [agent.resident_mb()]
        for batch, first in enumerate(range(0, requests, BATCH), 1):
            numbers = range(first, min(first + BATCH, requests))
            ids = [f"https://cdn.example.com/video/{n:012x}/part.m4s" if urls else n for n in numbers]
            wire.send("requests", ids=ids, reply=False)
            if ticks and batch % BATCHES_PER_TICK == 0:
                reply = wire.ask(
                    "tick", seq=batch, time=batch, dt=BATCHES_PER_TICK, storage={"capacity": 1000}
                )
                outcome.check(reply["ok"], "a tick was refused", reply)
            status = wire.ask("status")
            outcome.check(
                status["tracked"] <= max_tracked, "too many contents are tracked", status["tracked"]
            )
            resident.append(agent.resident_mb())
        outcome.check(status["counters"]["requests"] == requests, "a request went uncounted", status)
        outcome.check(not agent.errors(), "the agent logged an error", agent.errors())
    return resident

"""Batches of requests streamed to a real agent, beside decoding and counting them in this process."""

import time
from collections import Counter
from collections.abc import Iterator

import msgpack
import numpy as np

from benchmarks.agents import Wire, encode, offload_tables, running_agent, workspace
from benchmarks.speed.row import Row

CONTENTS, BATCH, BATCHES, ROUNDS = 20_000, 5000, 200, 7


def _rates(names: list[int] | list[str]) -> tuple[float, float]:
    """Millions of requests a second: the agent's, and the yardstick's."""
    weights = np.arange(1.0, CONTENTS + 1) ** -0.8
    draws = np.random.default_rng(0).choice(CONTENTS, (BATCHES, BATCH), p=weights / weights.sum())
    messages = [encode("requests", ids=[names[n] for n in row], reply=False) for row in draws.tolist()]
    counts: Counter[object] = Counter()
    ours, bare = [], []
    with workspace(offload_tables()) as folder, running_agent(folder) as agent, Wire(agent.endpoint) as wire:
        for _ in range(ROUNDS):
            started = time.perf_counter()
            for message in messages:
                counts.update(msgpack.unpackb(message)["ids"])
            bare.append((between := time.perf_counter()) - started)
            for message in messages:
                wire.socket.send(message)
            counted = wire.ask("status")["counters"]["requests"]
            ours.append(time.perf_counter() - between)
    if counted != counts.total():
        raise RuntimeError(f"the agent counted {counted} of {counts.total()} requests")
    return draws.size / 1e6 / float(np.median(ours)), draws.size / 1e6 / float(np.median(bare))


def rows() -> Iterator[Row]:
    for kind, (ours, bare) in (
        ("integer", _rates(list(range(CONTENTS)))),
        ("string", _rates([f"/video/{n}.mp4" for n in range(CONTENTS)])),
    ):
        figures = f"{ours:.1f} million/s", f"msgpack and `Counter`: {bare:.1f} million/s"
        yield Row(
            f"Taking in requests, {kind} ids",
            *figures,
            f"{ours / bare:.2f} of it",
            "at least 1/3",
            3 * ours >= bare,
        )

"""Swaps, one in ten corrupt, under a steady stream of requests and ticks."""

import hashlib
import time
from collections import deque
from dataclasses import replace
from random import Random

import numpy as np

from benchmarks.agents import PATIENCE, Wire, offload_tables, running_agent, workspace
from benchmarks.soak.damage import BYTE_DAMAGE, Members
from benchmarks.soak.outcome import Outcome
from sbs_agent import NoAnswerError
from sbs_agent.tables import FORMAT_VERSION

TICK_SECONDS = 0.01
REQUESTS_PER_TICK = 200
CONTENTS, CAPACITY = 2000, 100
SWAPS_PER_BLOCK = 20


def run(swaps: int = 1000, seed: int = 0) -> Outcome:
    """Blocks with and without swaps take turns, so that both meet the same load on the host."""
    outcome, tables, rng = Outcome(), offload_tables(), Random(seed)
    members = Members.of(tables.data)
    files = [(_table_file(members, number, rng), number % 10 != 9) for number in range(swaps)]
    with (
        workspace(tables) as folder,
        running_agent(folder, "--no-forgetting", "--state", folder / "state") as agent,
        Wire(agent.endpoint) as feed,
        Wire(agent.endpoint) as ticks,
        Wire(agent.endpoint) as admin,
    ):
        cell = _Cell(feed, ticks, seed, outcome)
        active, busy, quiet = tables.digest, list[float](), list[float]()
        waiting = deque(files)
        while waiting:
            for _ in range(min(SWAPS_PER_BLOCK, len(waiting))):
                data, sound = waiting.popleft()
                following = hashlib.sha256(data).hexdigest() if sound else active
                busy += _tick_through_swap(cell, admin, data, {active, following})
                reply, active = admin.receive(), following
                if sound:
                    outcome.check(reply.get("tables") == active, "sound tables were not taken", reply)
                else:
                    outcome.check(reply.get("code") == "bad_tables", "corrupt tables were not refused", reply)
            while len(quiet) < len(busy):
                cell.await_turn()
                quiet.append(cell.tick({active}))
        counters = feed.ask("status")["counters"]  # On the feed's socket, so that it follows every request.
        means = feed.ask("query", ids=list(range(CONTENTS)))["mean"]
        outcome.check(not agent.errors(), "the agent logged an error", agent.errors())
    total, nu, theta = int(cell.tally.sum()), tables.header.nu, tables.header.theta
    exact = np.maximum(cell.tally - nu, 0) / (total + theta)
    outcome.check(counters["ticks"] == cell.seq, "a tick was lost", counters)
    outcome.check(counters["requests"] == total, "a request went uncounted", counters)
    outcome.check(np.allclose(means, exact, rtol=1e-9, atol=0), "the tracker's counts differ from those sent")
    outcome.figures = {name: counters[name] for name in ("swaps", "refused_swaps", "ticks", "requests")}
    for name, seconds in (("with swaps", busy), ("without swaps", quiet)):
        quantiles = 1000 * np.percentile(seconds, [50, 99, 100])
        outcome.figures[f"tick ms {name} (median, p99, worst)"] = quantiles.round(2).tolist()
    return outcome


class _Cell:
    """Sends Zipf requests and ticks at a fixed pace, and carries the decisions out."""

    def __init__(self, feed: Wire, ticks: Wire, seed: int, outcome: Outcome) -> None:
        self._feed, self._ticks, self._outcome = feed, ticks, outcome
        self._rng, self._due = np.random.default_rng(seed), time.monotonic()
        self._held = np.zeros(CONTENTS)
        self.tally, self.seq = np.zeros(CONTENTS, int), 0

    def await_turn(self) -> None:
        ids = self._rng.zipf(1.2, REQUESTS_PER_TICK) % CONTENTS
        np.add.at(self.tally, ids, 1)
        self._feed.send("requests", ids=ids.tolist(), reply=False)
        self._due = max(self._due + TICK_SECONDS, time.monotonic())
        time.sleep(max(self._due - time.monotonic(), 0))

    def tick(self, allowed: set[str]) -> float:
        """The seconds from sending a tick to having its decision, which must name `allowed` tables."""
        self.seq += 1
        ids = self._held.nonzero()[0]
        storage = {"capacity": CAPACITY, "ids": ids.tolist(), "held": self._held[ids].tolist()}
        started = time.perf_counter()
        reply = self._ticks.ask("tick", seq=self.seq, time=self.seq, dt=1, storage=storage)
        seconds = time.perf_counter() - started
        self._outcome.check(reply.get("seq") == self.seq, "a tick was lost", reply)
        if reply["ok"]:
            self._outcome.check(reply["tables"] in allowed, "a decision came from the wrong tables", self.seq)
            self._held[reply["discard"]["ids"]] -= reply["discard"]["fractions"]
            self._held[reply["prefetch"]["ids"]] += reply["prefetch"]["fractions"]
        return seconds


def _tick_through_swap(cell: _Cell, admin: Wire, data: bytes, allowed: set[str]) -> list[float]:
    """Send the swap just ahead of a tick, and tick until it is answered."""
    cell.await_turn()
    admin.send("swap", tables=data)
    seconds = [cell.tick(allowed)]
    while not admin.socket.poll(0):
        if len(seconds) * TICK_SECONDS > PATIENCE:
            raise NoAnswerError("a swap was never answered")
        cell.await_turn()
        seconds.append(cell.tick(allowed))
    return seconds


def _table_file(members: Members, number: int, rng: Random) -> bytes:
    """Every file has its own digest. Each tenth is corrupt, in seven ways by turns."""
    members = members.stamped(number)
    if number % 10 != 9:
        return members.pack(compress=True)
    name = rng.choice(list(members.arrays))
    wrong = [
        replace(members, version=FORMAT_VERSION + 1),
        members.with_array(name, members.arrays[name] * np.nan),
        members.with_array(name, members.arrays[name][None]),
    ]
    files = [damage(members.pack(compress=True), rng) for damage in BYTE_DAMAGE]
    files += [each.pack(compress=True) for each in wrong]
    return files[number // 10 % len(files)]

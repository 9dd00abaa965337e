"""Fleet swaps while agents die, and canaries on good and bad tables."""

import random
import threading
from collections import Counter

import precompute
from benchmarks.fleet.running import LIVE, RunningFleet
from sbs_agent.fleet.agents import replies
from sbs_agent.fleet.rollout import FleetSwap, Rollout
from sbs_agent.tables import Tables
from sbs_agent.wire.messages import Status

KILL_EVERY = 4  # Swaps.
FAILURES = ("agents astray and not named", "ticks lost by living agents")


def swaps_among_kills(running: RunningFleet, count: int, seed: int) -> Counter[str]:
    """Half of the agents may be killed, at a random moment of a swap, and are restarted at once."""
    rng, names = random.Random(seed), running.agents.names
    mortal, tables = names[::2], [running.good_tables(number) for number in range(3)]
    tally: Counter[str] = Counter(dict.fromkeys(FAILURES, 0))
    running.play(seed, requests=600_000, speed=300)
    for number in range(count):
        killer = threading.Timer(
            rng.uniform(0, 0.01 * len(names)), running.processes.restart, [rng.choice(mortal)]
        )
        if kills := number % KILL_EVERY == 0:
            killer.start()
        rollout = _swap(running, tables[number % 3])
        if kills:
            killer.join()
        running.wait_for_ticks(0)
        statuses = replies(running.agents.ask_all(Status()))
        astray = {name for name, status in statuses.items() if status["tables"] != rollout.tables}
        tally.update(
            {
                "swaps": 1,
                "kills": kills,
                "ended on one digest": not astray,
                "named an agent": bool(rollout.failed),
            }
        )
        tally[FAILURES[0]] += len(astray - set(rollout.failed))
    if running.processes.running[LIVE].poll() is not None:
        raise RuntimeError(f"the stream ended before the swaps did: {running.processes.last_words()}")
    for name in set(names) - set(mortal):
        tally["ticks of living agents"] += statuses[name]["counters"]["ticks"]
        tally[FAILURES[1]] += statuses[name]["seq"] - statuses[name]["counters"]["ticks"]
    return tally


def canaries(running: RunningFleet, good: int, bad: int, cells: int) -> Counter[str]:
    """Each run has a stream of its own seed. The bad tables are those of the paper's game."""
    tally: Counter[str] = Counter()
    paper = precompute.solve(precompute.parse_config({"objective": "paper"}))
    for seed in range(good + bad):
        running.play(seed, requests=100_000)
        kind, tables = ("good", running.good_tables(seed % 2)) if seed < good else ("bad", paper)
        rollout = _swap(running, tables, cells)
        if not rollout.canary or rollout.failed:
            raise RuntimeError(f"the canary was not judged: {rollout}")
        tally[f"{kind} tables {'rolled back' if rollout.rolled_back else 'kept'}"] += 1
    return tally


def _swap(running: RunningFleet, tables: Tables, canary: int = 0) -> Rollout:
    return FleetSwap(running.agents, tables, lambda _: None).run(True, canary, 30)

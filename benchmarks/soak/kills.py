"""SIGKILL at random moments, while the agent ticks, saves and swaps."""

import hashlib
import math
import signal
import threading
from collections import Counter
from random import Random

from benchmarks.agents import Fields, RunningAgent, Wire, offload_tables, running_agent, workspace
from benchmarks.soak.damage import Members
from benchmarks.soak.outcome import Outcome
from sbs_agent import Tables
from sbs_agent.service.state import TABLES_FILE, TRACKER_FILE

FIRST_CONTENTS = 50_000  # Enough that a save takes a while.
SAVE_SECONDS = 0.02
LIFE_SECONDS = (0.05, 0.5)


def run(kills: int = 100, seed: int = 0) -> Outcome:
    outcome, tables, rng = Outcome(), offload_tables(), Random(seed)
    history, moments = _History(tables, outcome), Counter[str]()
    with workspace(tables) as folder:
        state = folder / "state"
        flags = ("--state", state, "--save-every", SAVE_SECONDS, "--no-forgetting")
        for life in range(kills + 1):
            with running_agent(folder, *flags) as agent, Wire(agent.endpoint) as wire:
                status = wire.ask("status")
                moments["with a swap saved but unanswered"] += status["tables"] == history.unanswered
                history.resume(status, wire.ask("query", ids=["beat"])["mean"][0])
                outcome.check(not list(state.glob("*damaged*")), "state was set aside", agent.log())
                if life == kills:
                    break
                killer = threading.Timer(rng.uniform(*LIFE_SECONDS), agent.process.kill)
                killer.start()
                history.work_until_death(agent, wire)
                killer.join()
                outcome.check(agent.process.wait() == -signal.SIGKILL, "the agent ended by itself", life)
                outcome.check(not agent.errors(), "the agent logged an error", agent.errors())
            # A draft exists only from the start of a write to its rename.
            moments["while writing the tracker"] += any(state.glob(f".{TRACKER_FILE}.*"))
            moments["while writing the tables"] += any(state.glob(f".{TABLES_FILE}.*"))
            moments["with a swap unanswered"] += history.unanswered is not None
            moments["that left the ipc socket behind"] += (folder / "agent").is_socket()
    outcome.figures = {
        "kills": kills,
        **{f"kills {moment}": count for moment, count in moments.items()},
        "swaps acknowledged": history.swaps,
        "ticks in the last state": history.seq,
    }
    return outcome


class _History:
    """What the agent was told. Tick n brings a request for "beat" and one for a new id, so that the
    tracker's whole state follows from `seq`.
    """

    def __init__(self, tables: Tables, outcome: Outcome) -> None:
        self._header, self._members, self._outcome = tables.header, Members.of(tables.data), outcome
        self._acknowledged, self._saved_seq, self._stamp = tables.digest, 0, 0
        self.unanswered: str | None = None
        self.seq = self.swaps = 0

    def resume(self, status: Fields, beat: float) -> None:
        check, seq = self._outcome.check, status["seq"] or 0
        check(status["tables"] in (self._acknowledged, self.unanswered), "an acknowledged swap was lost", seq)
        check(self._saved_seq <= seq <= self.seq, "a finished save was lost", (self._saved_seq, seq))
        exact = max(seq - self._header.nu, 0) / (FIRST_CONTENTS + 2 * seq + self._header.theta)
        whole = status["tracked"] == (FIRST_CONTENTS + seq + 1 if seq else 0)
        check(whole and math.isclose(beat, exact), "the tracker does not match its last tick", status)
        self._acknowledged, self.unanswered = status["tables"], None
        self.seq = self._saved_seq = seq

    def work_until_death(self, agent: RunningAgent, wire: Wire) -> None:
        """Keep one tick, one swap and one status under way, and read every reply that got out."""
        seq_at_save: dict[int, int] = {}
        self._swap(wire)
        self._tick(wire)
        while (ready := wire.socket.poll(50)) or agent.process.poll() is None:
            if not ready:
                continue
            reply, alive = wire.receive(), agent.process.poll() is None
            self._outcome.check(reply["ok"], "a sound message was refused", reply)
            if reply["type"] == "swap":
                self._acknowledged, self.unanswered, self.swaps = reply["tables"], None, self.swaps + 1
                if alive:
                    self._swap(wire)
            elif reply["type"] == "status":
                saves = reply["counters"]["saves"]
                seq_at_save[saves] = reply["seq"]
                # The next save may have begun before this status; the one after it cannot have.
                self._saved_seq = max(self._saved_seq, seq_at_save.get(saves - 2, 0))
                if alive:
                    self._tick(wire)

    def _swap(self, wire: Wire) -> None:
        self._stamp += 1
        data = self._members.stamped(self._stamp).pack()
        self.unanswered = hashlib.sha256(data).hexdigest()
        wire.send("swap", tables=data)

    def _tick(self, wire: Wire) -> None:
        self.seq += 1
        ids = ["beat", -self.seq, *range(FIRST_CONTENTS if self.seq == 1 else 0)]
        wire.send("tick", seq=self.seq, time=self.seq, dt=1, storage={"capacity": 50}, requests={"ids": ids})
        wire.send("status")

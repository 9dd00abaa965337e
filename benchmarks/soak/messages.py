"""Malformed messages. A twin agent gets only those that were accepted, and the two must stay alike."""

from collections import Counter
from random import Random

import msgpack
import zmq

from benchmarks.agents import PATIENCE, Fields, Wire, encode, offload_tables, running_agent, workspace
from benchmarks.soak import malformed
from benchmarks.soak.outcome import Outcome
from sbs_agent.wire.codec import MAX_MESSAGE_BYTES

ROUND = 100


def run(messages: int = 100_000, seed: int = 0) -> Outcome:
    """`messages` counts those refused. Mutations that stay valid come on top."""
    outcome, rng, codes = Outcome(), Random(seed), Counter[str]()
    with (
        workspace(offload_tables()) as folder,
        workspace(offload_tables()) as twin_folder,
        running_agent(folder, "--keeps-misses") as agent,
        running_agent(twin_folder, "--keeps-misses") as twin_agent,
        Wire(agent.endpoint) as wire,
        Wire(twin_agent.endpoint) as twin,
    ):
        _send_oversize(agent.endpoint, outcome)
        codes["too_large"], accepted, rounds = 1, 0, 0
        while codes.total() < messages:
            for kind in rng.choices(list(malformed.KINDS), k=min(ROUND, messages - codes.total())):
                wire.socket.send_multipart(frames := kind(rng))
                reply = wire.receive()
                expected = reply.get("code") in malformed.KINDS[kind]
                outcome.check(expected, f"{kind.__name__} got the wrong answer", (reply, frames))
                if reply["ok"]:
                    accepted += 1
                    twin.socket.send_multipart(frames)
                    twin.receive()
                else:
                    codes[reply["code"]] += 1
            if codes.total() < messages:
                # A reply to this one would be taken for the status that follows it.
                wire.socket.send(msgpack.packb({**malformed.sound(rng), "v": 2, "reply": False}))
                codes["unanswered on request"] += 1
            rounds += 1
            seen, expected_state = _state(wire, rounds), _state(twin, rounds)
            outcome.check(all(part["ok"] for part in seen), "a sound message was refused", seen)
            outcome.check(seen == expected_state, "a refused message changed the state", f"round {rounds}")
        counted = wire.ask("status")["counters"]["refused"]
        outcome.check(counted == codes.total(), "a refusal went uncounted", (counted, codes.total()))
        outcome.check(not agent.errors(), "the agent logged an error", agent.errors())
    outcome.figures = {"refused": codes.total(), **codes, "still valid": accepted, "comparisons": rounds}
    return outcome


def _state(wire: Wire, number: int) -> list[Fields]:
    status = wire.ask("status")
    status["counters"] = {name: status["counters"][name] for name in ("ticks", "requests", "swaps")}
    del status["last_refused_swap"], status["tick_age"], status["stale"]
    estimate = wire.ask("query", ids=malformed.IDS)
    decision = wire.ask("tick", run=f"check {number}", seq=1, time=0, dt=1, storage={"capacity": 10})
    return [status, estimate, decision]


def _send_oversize(endpoint: str, outcome: Outcome) -> None:
    """Past the limit a message is refused. Past twice the limit its connection is dropped."""
    with Wire(endpoint) as wire, wire.socket.get_monitor_socket(zmq.EVENT_DISCONNECTED) as events:
        reply = wire.ask("requests", ids=[1], padding=bytes(MAX_MESSAGE_BYTES))
        outcome.check(reply.get("code") == "too_large", "an oversize message was not refused", reply)
        wire.socket.send(encode("requests", ids=[1], padding=bytes(2 * MAX_MESSAGE_BYTES)), copy=False)
        outcome.check(events.poll(1000 * PATIENCE), "a huge frame did not drop its connection")
        wire.socket.disable_monitor()

"""Each message type, resends, and clients that misbehave."""

import threading

import pytest
import zmq

from sbs_agent import Controller, Settings
from tests.support import (
    Wire,
    counters,
    embedded_agent,
    eventually,
    offload_tables,
    packed,
    tick_fields,
    wired_agent,
)


@pytest.mark.parametrize("kind", [zmq.REQ, zmq.DEALER])
def test_every_type(kind):
    first, second = offload_tables(), offload_tables(0.5, 0.5)
    with embedded_agent(first, Settings(forgetting=False)) as agent, Wire(agent.endpoint, kind) as wire:

        def ask(name, **fields):
            reply = wire.ask(name, **fields)
            assert (reply.pop("v"), reply.pop("ok"), reply.pop("type")) == (1, True, name)
            return reply

        assert ask("requests", ids=["7", 7], counts=[300, 100]) == {"accepted": 400}
        theta, nu = first.header.theta, first.header.nu
        estimate = ask("query", ids=["7", 7, "never"])
        assert estimate["mean"] == pytest.approx([(300 - nu) / (400 + theta), (100 - nu) / (400 + theta), 0])
        assert estimate["unseen"] == pytest.approx((theta + 2 * nu) / (400 + theta))
        assert ask("report", storage={"capacity": 10}) == {}
        decision = ask("tick", **tick_fields(4))
        assert (decision["seq"], decision["tables"]) == (4, first.digest)
        assert set(decision["prefetch"]["ids"]) == {"7", 7}
        assert decision["discard"] == {"ids": [], "fractions": []}
        assert ask("swap", tables=second.data) == {"tables": second.digest}
        assert ask("rollback") == {"tables": first.digest}
        status = ask("status")
        assert (status["tables"], status["seq"], status["tracked"]) == (first.digest, 4, 2)
        assert wire.ask("nonsense")["code"] == "unknown_type"


def test_a_repeated_tick_counts_once_and_a_new_run_starts_again():
    with wired_agent() as wire:
        tick = tick_fields(5, requests={"ids": ["a"] * 3})
        assert wire.ask("tick", **tick) == wire.ask("tick", **tick)
        assert (counters(wire)["ticks"], counters(wire)["requests"]) == (1, 3)
        assert wire.ask("tick", **tick_fields(0))["code"] == "stale_seq"
        assert wire.ask("tick", **tick_fields(0, run="again"))["seq"] == 0


def test_numbers_show_repeats_and_gaps():
    with wired_agent() as wire:
        for sender, number in [("x", 1), ("x", 1), ("y", 1), ("x", 4)]:
            assert wire.ask("requests", ids=["a"], sender=sender, number=number)["accepted"] == 1
        found = counters(wire)
        assert (found["requests"], found["repeats"], found["lost_messages"]) == (3, 1, 2)


def test_reply_false_gets_no_reply_even_when_refused():
    with wired_agent() as wire:
        wire.send("requests", ids=["a"], reply=False)
        wire.send("requests", ids=[None], reply=False)
        wire.send("status", v=2, reply=False)
        wire.send("swap", tables=b"junk", reply=False)
        eventually(lambda: counters(wire)["refused"] == 3)
        assert counters(wire)["requests"] == 1


def test_a_fault_in_the_agent_costs_one_message(monkeypatch):
    monkeypatch.setattr(Controller, "query", lambda *_: 1 / 0)
    with wired_agent() as wire:
        assert wire.ask("query", ids=[])["code"] == "internal"
        assert wire.ask("tick", **tick_fields(1))["ok"]


def test_tracked_contents_are_bounded():
    with wired_agent(settings=Settings(max_tracked=100)) as wire:
        assert wire.ask("requests", ids=list(range(1000)))["accepted"] == 1000
        status = wire.ask("status")
        assert 0 < status["tracked"] <= status["limits"]["tracked"] == 100


def test_a_client_that_never_reads_loses_only_its_own_replies(ipc_folder):
    with (
        embedded_agent(bind=f"ipc://{ipc_folder}/agent") as agent,
        Wire(agent.endpoint, rcvhwm=1) as stalled,
        Wire(agent.endpoint) as wire,
    ):
        for _ in range(3000):
            stalled.send("status")
        eventually(lambda: counters(wire)["dropped_replies"])
        assert wire.ask("tick", **tick_fields(1))["ok"]


def test_a_flood_starves_neither_clients_nor_the_clock(ipc_folder):
    stop, sent = threading.Event(), []

    def flood(endpoint):
        data = packed("requests", ids=list(range(2000)), reply=False)
        with Wire(endpoint, sndhwm=10) as source:
            while not stop.is_set():
                sent.append(source.socket.send(data))
            source.ask("status")

    options = {"publish": f"ipc://{ipc_folder}/out", "interval": 0.01, "stale_after": 1000}
    with embedded_agent(bind=f"ipc://{ipc_folder}/in", **options) as agent, Wire(agent.endpoint) as wire:
        thread = threading.Thread(target=flood, args=[agent.endpoint])
        thread.start()
        try:
            eventually(lambda: counters(wire)["requests"])
            assert wire.ask("report", storage={"capacity": 10})["ok"]
            eventually(lambda: counters(wire)["ticks"] >= 10)
        finally:
            stop.set()
            thread.join()
        assert counters(wire)["requests"] == 2000 * len(sent)


def test_a_late_tick_of_an_earlier_run_is_not_applied_again():
    first = tick_fields(1, run="a", requests={"ids": [1]}, sender="cell", number=1)
    second = first | {"run": "b", "number": 2}
    with wired_agent() as wire:
        wire.ask("tick", **first)
        decision = wire.ask("tick", **second)
        assert wire.ask("tick", **first)["code"] == "stale_seq"
        assert wire.ask("tick", **second) == decision
        assert counters(wire)["requests"] == 2


def test_counters_outgrow_64_bits():
    with wired_agent() as wire:
        for sender in "ab":
            for number in (0, 2**64 - 1):
                assert wire.ask("requests", ids=[1], sender=sender, number=number)["ok"]
        assert counters(wire)["lost_messages"] == pytest.approx(2**65)


def test_a_long_frame_is_no_return_address():
    with wired_agent() as wire:
        wire.socket.send_multipart([bytes(2000), b"", packed("status")])
        assert wire.receive()["code"] == "malformed"

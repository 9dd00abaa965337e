"""Subscribing, publishing and the agent's own clock."""

import pytest
import zmq
from structlog.testing import capture_logs

from sbs_agent.service import sockets
from tests.support import (
    Wire,
    counters,
    eventually,
    offload_tables,
    packed,
    publisher,
    tick_fields,
    wired_agent,
)


@pytest.fixture
def source(ipc_folder):
    return f"ipc://{ipc_folder}/source"


@pytest.fixture
def out(ipc_folder):
    return f"ipc://{ipc_folder}/out"


def test_published_reports_become_numbered_decisions_on_a_grid(source, out):
    with (
        publisher(source) as cell,
        wired_agent(subscribe=[source], publish=out, interval=0.02, stale_after=1000) as wire,
        Wire(out, zmq.SUB, subscribe=b"") as listener,
    ):
        cell.recv()
        eventually(lambda: wire.ask("status")["subscribers"])
        cell.send(packed("requests", ids=["a"], counts=[500]))
        cell.send(packed("report", storage={"capacity": 10}))
        decisions = [listener.receive() for _ in range(8)]
        assert wire.ask("tick", **tick_fields(99))["code"] == "own_clock"
    assert [decision["seq"] for decision in decisions] == list(range(1, 9))
    assert decisions[0]["prefetch"]["ids"] == ["a"]
    assert {decision["tables"] for decision in decisions} == {offload_tables().digest}
    steps = [(decision["time"] - decisions[0]["time"]) / 0.02 for decision in decisions]
    assert steps == pytest.approx(sorted({round(step) for step in steps}), abs=1e-3)


def test_decisions_pause_while_reports_are_stale(out):
    with capture_logs() as logs, wired_agent(publish=out, interval=0.01, stale_after=0.1) as wire:
        for _ in range(2):
            eventually(lambda: wire.ask("status")["stale"])
            before = counters(wire)
            eventually(lambda: counters(wire)["skipped_ticks"] > before["skipped_ticks"] + 3)  # noqa: B023
            assert counters(wire)["ticks"] == before["ticks"]
            while counters(wire)["ticks"] == before["ticks"]:
                wire.ask("report", storage={"capacity": 10})
    events = [entry["event"] for entry in logs]
    assert events.count("no fresh storage report: decisions paused") >= 2
    assert events.count("storage reported: decisions resumed") >= 2


def test_a_publisher_may_tick_but_not_swap(source, out):
    with (
        publisher(source) as cell,
        wired_agent(subscribe=[source], publish=out) as wire,
        Wire(out, zmq.SUB, subscribe=b"") as listener,
    ):
        cell.recv()
        eventually(lambda: wire.ask("status")["subscribers"])
        cell.send(packed("swap", tables=offload_tables(0.5, 0.5).data))
        cell.send(packed("tick", **tick_fields(7)))
        assert listener.receive()["seq"] == 7
        assert (counters(wire)["refused"], counters(wire)["swaps"]) == (1, 0)


def test_a_subscription_outlives_its_publisher_and_an_oversize_frame(source, monkeypatch):
    monkeypatch.setattr(sockets, "MAX_MESSAGE_BYTES", 1000)
    with wired_agent(subscribe=[source]) as wire:
        with publisher(source) as cell:
            cell.recv()
        with publisher(source) as cell:
            cell.recv()
            cell.send(bytes(3000))
            assert [cell.recv(), cell.recv()] == [b"\0", b"\1"]
            cell.send(packed("requests", ids=["a"]))
            eventually(lambda: counters(wire)["requests"])
            assert counters(wire)["resubscriptions"] == 1


def test_a_stalled_subscriber_is_counted_and_the_others_miss_nothing(out, monkeypatch):
    monkeypatch.setattr(sockets, "SEND_QUEUE", 20)
    with (
        wired_agent(publish=out) as wire,
        Wire(out, zmq.SUB, subscribe=b"", rcvhwm=1),
        Wire(out, zmq.SUB, subscribe=b"") as listener,
    ):
        eventually(lambda: wire.ask("status")["subscribers"] == 2)
        requests = {"ids": ["a" * 8000], "counts": [500]}
        for seq in range(150):
            wire.ask("tick", **tick_fields(seq, requests=requests))
            assert listener.receive()["seq"] == seq
        assert counters(wire)["subscriber_stalls"] >= 1

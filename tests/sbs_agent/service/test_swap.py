"""Every way to change the tables."""

import asyncio
import shutil
import threading

import pytest

from sbs_agent import Agent, InputError, Options
from sbs_agent.service import swap
from tests.support import (
    PATIENCE,
    closed_form_tables,
    counters,
    eventually,
    offload_tables,
    tick_fields,
    wired_agent,
)


@pytest.fixture(autouse=True)
def quick_polls(monkeypatch):
    monkeypatch.setattr(swap, "POLL_SECONDS", 0.01)


@pytest.fixture
def new():
    return offload_tables(0.5, 0.5)


@pytest.fixture
def gate(monkeypatch):
    """Holds the verification of every swap until it is set."""
    gate, verified = threading.Event(), swap._verified
    gate.reached = threading.Event()

    def held(data, *name):
        if not name:
            gate.reached.set()
            assert gate.wait(PATIENCE)
        return verified(data, *name)

    monkeypatch.setattr(swap, "_verified", held)
    return gate


def active(wire):
    return wire.ask("status")["tables"]


def test_memory_survives_swaps_and_each_decision_names_its_tables(new):
    with wired_agent() as wire:
        wire.ask("requests", ids=["a", "b", "a"])
        for seq, tables in enumerate([new, closed_form_tables(), offload_tables()]):
            wire.ask("swap", tables=tables.data)
            assert wire.ask("tick", **tick_fields(seq))["tables"] == tables.digest
        a, b = wire.ask("query", ids=["a", "b"])["mean"]
        assert a > b > 0


def test_rollback_goes_back_one_step_however_often_it_is_resent(new):
    with wired_agent() as wire:
        assert wire.ask("rollback")["code"] == "no_previous"
        for _ in range(2):
            wire.ask("swap", tables=new.data)
        for _ in range(2):
            assert wire.ask("rollback", sender="x", number=1)["tables"] == offload_tables().digest
        assert wire.ask("rollback")["code"] == "no_previous"


@pytest.mark.parametrize(
    ("damage", "reason"),
    [
        (lambda data: b"", "empty"),
        (lambda data: b"coverage = [1.0]", "not a .npz"),
        (lambda data: data[: len(data) // 2], "cut short"),
        (lambda data: data[:2000] + bytes([data[2000] ^ 1]) + data[2001:], "checksum"),
    ],
)
def test_a_bad_file_is_refused_with_its_reason(new, damage, reason):
    with wired_agent() as wire:
        reply, status = wire.ask("swap", tables=damage(new.data)), wire.ask("status")
    assert reply["code"] == "bad_tables"
    assert reason in reply["message"]
    assert status["last_refused_swap"] == {"origin": "message", "reason": reply["message"]}
    assert status["tables"] == offload_tables().digest


def test_ticks_go_on_during_a_swap_and_later_numbers_do_not_cancel_it(new, gate):
    with wired_agent() as wire:
        for _ in range(2):
            wire.send("swap", tables=new.data, sender="x", number=1)
        assert wire.ask("tick", **tick_fields(1), sender="x", number=2)["tables"] == offload_tables().digest
        gate.set()
        assert [wire.receive()["tables"] for _ in range(2)] == [new.digest] * 2
        assert counters(wire)["swaps"] == 1


def test_waiting_swaps_are_bounded(gate):
    with wired_agent() as wire:
        for _ in range(16):
            wire.send("swap", tables=b"")
        assert wire.ask("swap", tables=b"")["code"] == "busy"
        gate.set()


def test_a_swap_that_cannot_be_saved_is_refused(new, tmp_path):
    with wired_agent(state=tmp_path / "state") as wire:
        shutil.rmtree(tmp_path / "state")
        assert wire.ask("swap", tables=new.data)["code"] == "write_failed"
        assert active(wire) == offload_tables().digest


async def test_stopping_finishes_the_swap_under_way_and_refuses_the_rest(new, gate, tmp_path):
    options = Options(bind="tcp://127.0.0.1:*", state=tmp_path)
    async with Agent(offload_tables(), options=options) as agent:
        first, second = (asyncio.create_task(agent.swap(tables)) for tables in (new, closed_form_tables()))
        await asyncio.to_thread(gate.reached.wait, PATIENCE)
        asyncio.get_running_loop().call_soon(gate.set)
    assert await first == new.digest
    with pytest.raises(InputError, match="stopping"):
        await second
    async with Agent(offload_tables(), options=options) as agent:
        assert agent.status()["tables"] == new.digest


def test_a_file_renamed_into_place(tables_path, new):
    with wired_agent(tables_path) as wire:
        new.save(tables_path)
        eventually(lambda: active(wire) == new.digest)
        assert wire.ask("rollback")["tables"] == offload_tables().digest


def test_a_symlinked_folder_swapped_as_kubernetes_does(tmp_path, new):
    for name, tables in [("old", offload_tables()), ("new", new)]:
        (tmp_path / name).mkdir()
        tables.save(tmp_path / name / "tables.npz")
        (tmp_path / f"..{name}").symlink_to(name)
    (tmp_path / "tables.npz").symlink_to("..old/tables.npz")
    with wired_agent(tmp_path / "tables.npz") as wire:
        (tmp_path / "..new").replace(tmp_path / "..old")
        eventually(lambda: active(wire) == new.digest)
        assert counters(wire)["refused_swaps"] == 0


def test_a_slow_copy_in_place(tables_path, new):
    with wired_agent(tables_path) as wire, tables_path.open("wb", buffering=0) as file:
        file.write(new.data[:5000])
        eventually(lambda: counters(wire)["refused_swaps"])
        assert active(wire) == offload_tables().digest
        file.write(new.data[5000:])
        eventually(lambda: active(wire) == new.digest)


def test_a_file_that_could_not_be_saved_is_taken_when_written_again(tables_path, new, tmp_path):
    with wired_agent(tables_path, state=tmp_path / "state") as wire:
        (tmp_path / "state").rename(tmp_path / "away")
        new.save(tables_path)
        eventually(lambda: counters(wire)["refused_swaps"])
        (tmp_path / "away").rename(tmp_path / "state")
        new.save(tables_path)
        eventually(lambda: active(wire) == new.digest)


def test_a_swap_that_is_overtaken_is_not_counted_as_lost(new, gate):
    with wired_agent() as wire:
        wire.ask("requests", ids=[1], sender="cell", number=1)
        wire.send("swap", tables=new.data, sender="cell", number=2)
        wire.ask("requests", ids=[1], sender="cell", number=4)
        gate.set()
        assert wire.receive()["tables"] == new.digest
        assert counters(wire)["lost_messages"] == 1

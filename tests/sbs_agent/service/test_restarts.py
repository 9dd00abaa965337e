"""Saved state, signals, and the paths that an agent claims."""

import asyncio
import signal
import socket
import stat
import threading

import pytest
from structlog.testing import capture_logs

from sbs_agent import Agent, Client, InputError, Options, Requests
from sbs_agent.service.state import TABLES_FILE, TRACKER_FILE, StateFolder
from tests.support import (
    PATIENCE,
    agent_process,
    closed_form_tables,
    counters,
    embedded_agent,
    eventually,
    offload_tables,
    running_agent,
    tick_fields,
    wired_agent,
)


@pytest.fixture
def state(tmp_path):
    return tmp_path / "state"


def test_sigterm_saves_all_that_was_acknowledged(tables_path, state):
    tick = tick_fields(3, requests={"ids": ["a", 7], "counts": [300, 100]})
    with running_agent(tables_path, "--state", state) as (process, wire):
        decision = wire.ask("tick", **tick)
        wire.ask("requests", ids=["b"], sender="x", number=1)
        estimate = wire.ask("query", ids=["a", 7, "b"])
        process.terminate()
        process.wait_for_log("agent stopped")
        assert process.wait(PATIENCE) == 0
    with wired_agent(tables_path, state=state) as wire:
        assert wire.ask("tick", **tick) == decision
        wire.ask("requests", ids=["b"], sender="x", number=1)
        assert wire.ask("query", ids=["a", 7, "b"])["mean"] == pytest.approx(estimate["mean"])
        assert wire.ask("tick", **tick_fields(2))["code"] == "stale_seq"
        partial = tick_fields(4, storage={"capacity": 10, "partial": True})
        assert wire.ask("tick", **partial)["code"] == "no_storage"
        assert wire.ask("tick", **tick_fields(4))["ok"]


def test_a_report_alone_is_saved(state):
    with wired_agent(state=state) as wire:
        wire.ask("report", storage={"capacity": 10, "ids": ["a"], "held": [1]})
    with wired_agent(state=state) as wire:
        assert wire.ask("status")["tracked"] == 1


async def test_what_arrives_during_a_save_is_in_the_last_one(state, monkeypatch):
    saving, release, save = threading.Event(), threading.Event(), StateFolder.save_tracker

    def slow_save(*arguments):
        saving.set()
        assert release.wait(PATIENCE)
        save(*arguments)

    monkeypatch.setattr(StateFolder, "save_tracker", slow_save)
    options = Options(bind="tcp://127.0.0.1:*", state=state, save_every=0.01)
    async with Agent(offload_tables(), options=options) as agent:
        with Client(agent.endpoint) as client:
            for name in "ab":
                await asyncio.to_thread(client.observe, Requests([name]))
                await asyncio.to_thread(saving.wait, PATIENCE)
        asyncio.get_running_loop().call_soon(release.set)
    async with Agent(offload_tables(), options=options) as agent:
        assert agent.status()["tracked"] == 2


def test_sighup_while_the_state_loads_does_not_end_the_agent(tables_path, state):
    state.mkdir()
    (state / TABLES_FILE).touch()
    with agent_process(tables_path, "--state", state) as process:
        process.wait_for_log("damaged state set aside")
        process.send_signal(signal.SIGHUP)
        process.wait_for_log("agent started")
        process.send_signal(signal.SIGINT)
        assert process.wait(PATIENCE) == 0


def test_kill_keeps_the_swap_and_the_last_save_and_frees_the_path(tables_path, state, ipc_folder):
    new, endpoint = offload_tables(0.5, 0.5), f"ipc://{ipc_folder}/agent"
    flags = "--state", state, "--bind", endpoint, "--save-every", 0.01
    with running_agent(tables_path, *flags) as (_, wire):
        wire.ask("requests", ids=["a"])
        eventually(lambda: counters(wire)["saves"])
        wire.ask("swap", tables=new.data)
    assert (ipc_folder / "agent").is_socket()
    tables_path.touch()
    with running_agent(tables_path, *flags) as (process, wire):
        status = wire.ask("status")
        assert (status["tables"], status["tracked"]) == (new.digest, 1)
        assert status["previous_tables"] == offload_tables().digest
        process.send_signal(signal.SIGHUP)
        assert process.wait_for_log("tables swapped")["tables"] == offload_tables().digest


def test_a_changed_tables_file_wins_unless_it_is_bad(tables_path, state):
    swapped, changed = offload_tables(0.5, 0.5), closed_form_tables()
    with wired_agent(tables_path, state=state) as wire:
        wire.ask("swap", tables=swapped.data)
    for data, expected in [(b"", swapped), (swapped.data, swapped)]:
        tables_path.write_bytes(data)
        with embedded_agent(tables_path, state=state) as agent:
            assert agent.status()["tables"] == expected.digest
            assert agent.status()["previous_tables"] == offload_tables().digest
    changed.save(tables_path)
    with embedded_agent(tables_path, state=state) as agent:
        assert agent.status()["tables"] == changed.digest


@pytest.mark.parametrize("name", [TRACKER_FILE, TABLES_FILE])
def test_damaged_state_is_set_aside_and_never_overwritten(state, name):
    state.mkdir()
    for damage in (b"first", b"PK second"):
        (state / name).write_bytes(damage)
        with capture_logs() as logs, wired_agent(state=state) as wire:
            assert wire.ask("tick", **tick_fields(1))["ok"]
        assert logs[0]["event"] == "damaged state set aside"
    assert [path.read_bytes() for path in sorted(state.glob("*.damaged-*"))] == [b"first", b"PK second"]


def test_a_failed_save_is_counted_and_tried_again(state):
    with wired_agent(state=state, save_every=0.01) as wire:
        (state / TRACKER_FILE).mkdir()
        wire.ask("requests", ids=["a"])
        eventually(lambda: counters(wire)["failed_saves"])
        (state / TRACKER_FILE).rmdir()
        eventually(lambda: counters(wire)["saves"])
        assert (state / TRACKER_FILE).is_file()


def test_a_live_agent_keeps_its_path_port_and_state(state, ipc_folder):
    endpoint = f"ipc://{ipc_folder}/agent"
    with wired_agent(bind=endpoint, state=state) as wire, embedded_agent() as other:
        for options in ({"bind": endpoint}, {"state": state}, {"bind": other.endpoint}):
            with pytest.raises(InputError, match="in use"), embedded_agent(**options):
                pass
        assert wire.ask("status")["ok"]
        assert stat.S_IMODE((ipc_folder / "agent").stat().st_mode) == 0o660
    assert not list(ipc_folder.iterdir())


@pytest.mark.parametrize(
    ("name", "cause"), [("file", "not a socket"), ("live", "in use"), ("x" * 108, "107")]
)
def test_an_ipc_path_that_is_not_free_is_left_alone(ipc_folder, name, cause):
    (ipc_folder / "file").write_text("precious")
    with socket.socket(socket.AF_UNIX) as other:
        other.bind(str(ipc_folder / "live"))
        other.listen()
        with pytest.raises(InputError, match=cause), embedded_agent(bind=f"ipc://{ipc_folder}/{name}"):
            pass
    assert (ipc_folder / "file").read_text() == "precious"
    assert sorted(path.name for path in ipc_folder.iterdir()) == ["file", "live"]

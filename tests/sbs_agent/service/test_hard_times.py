"""A full disk, a folder that goes, a clock that steps, and peers that send too much or read too little."""

import resource
import shutil
import time

import msgpack
import pytest
import zmq

from sbs_agent import InputError
from sbs_agent.service import sockets, state
from sbs_agent.wire import codec
from tests.support import (
    Wire,
    counters,
    embedded_agent,
    eventually,
    offload_tables,
    running_agent,
    wired_agent,
)


def test_a_failed_last_save_shows_in_the_exit_status(tmp_path):
    offload_tables().save(tmp_path / "tables.npz")
    with running_agent(tmp_path / "tables.npz", "--state", tmp_path / "state") as (process, wire):
        wire.ask("requests", ids=["a"])
        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))
        process.terminate()
        process.wait_for_log("state not saved")
        assert process.wait() == 1


def test_new_tables_on_a_full_disk_do_not_stop_a_restart(tmp_path, monkeypatch):
    def fail(*_):
        raise InputError("No space left on device", "write_failed")

    with embedded_agent(state=tmp_path):
        pass
    monkeypatch.setattr(state, "write_atomically", fail)
    with wired_agent(offload_tables(0.5, 0.5), state=tmp_path) as wire:
        assert wire.ask("status")["tables"] == offload_tables(0.5, 0.5).digest


def test_a_state_folder_that_is_made_anew_is_still_one_agents(tmp_path):
    folder = tmp_path / "state"
    with wired_agent(state=folder) as wire:
        shutil.rmtree(folder)
        with pytest.raises(InputError, match="in use by another agent"), embedded_agent(state=folder):
            pass
        wire.ask("requests", ids=["a"])
    with wired_agent(state=folder) as wire:
        assert wire.ask("status")["tracked"] == 1


def test_the_published_time_follows_a_step_of_the_clock(tmp_path, monkeypatch):
    address, real = f"ipc://{tmp_path}/out", time.time
    with (
        wired_agent(publish=address, interval=0.01, stale_after=60) as wire,
        Wire(address, zmq.SUB, subscribe=b"") as listener,
    ):
        wire.ask("report", storage={"capacity": 1, "ids": [], "held": []})
        first = listener.receive()["time"]
        monkeypatch.setattr(time, "time", lambda: real() + 3600)
        assert eventually(lambda: listener.receive()["time"] > first + 3599)


def test_unread_replies_are_limited_in_bytes_and_cost_others_nothing(monkeypatch):
    monkeypatch.setattr(sockets, "UNREAD_BYTES", 10**6)
    with embedded_agent() as agent, Wire(agent.endpoint, rcvhwm=1) as deaf, Wire(agent.endpoint) as other:
        for _ in range(60):
            deaf.send("query", ids=[1] * 50_000)
        eventually(lambda: counters(other)["dropped_replies"])
        assert len(other.ask("query", ids=[1] * 50_000)["x"]) == 50_000


def test_ext_values_count_toward_the_limit_on_containers():
    def status(count):
        return msgpack.packb({"v": 1, "type": "status", "x": [msgpack.ExtType(1, b"a")] * count})

    assert codec.unpack(status(10))["type"] == "status"
    with pytest.raises(InputError, match="ext values"):
        codec.unpack(status(codec.MAX_CONTAINERS + 1))

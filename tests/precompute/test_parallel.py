"""The same tables from one process, a pool and a real Dask scheduler with worker processes."""

import multiprocessing
import os
import signal
import socket
import subprocess
import sys
import time

import pytest

from precompute import parallel, parse_config, solve
from sbs_agent.errors import InputError, NoAnswerError
from tests.clusters import loopback_cluster

OFFLOAD = parse_config({"coverage": [0.3, 0.7], "classes": 12})
PAPER = parse_config({"content": [{"id": n, "mean_popularity": 0.1 + n / 50} for n in range(12)]})


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with loopback_cluster(tmp_path_factory.mktemp("dask"), workers=2) as running:
        yield running


@pytest.mark.parametrize("config", [PAPER, OFFLOAD], ids=["paper", "offload"])
def test_the_bytes_do_not_depend_on_where_the_games_ran(cluster, config):
    local = solve(config).digest
    assert solve(config, jobs=2).digest == local
    assert solve(config, scheduler=cluster.scheduler_address).digest == local


def test_a_game_that_fails_on_the_cluster_is_still_an_input_error(cluster):
    with pytest.raises(InputError, match="did not converge"):
        solve(parse_config({"max_iterations": 1}), scheduler=cluster.scheduler_address)


def test_a_worker_killed_midway_changes_nothing(cluster):
    victim = next(iter(cluster.workers.values()))
    address = victim.worker_address

    def kill_after_two(done, total):
        if done == 2:
            os.kill(victim.pid, signal.SIGKILL)

    tables = solve(OFFLOAD, scheduler=cluster.scheduler_address, progress=kill_after_two)
    assert address not in cluster.scheduler.workers
    assert tables.digest == solve(OFFLOAD).digest


@pytest.mark.parametrize("address", ["", "smtp://127.0.0.1:0", "127.0.0.1:port"])
def test_a_malformed_address_is_refused(address):
    with pytest.raises(InputError, match="scheduler's address"):
        solve(PAPER, scheduler=address)


@pytest.mark.parametrize("accepts", [False, True])
def test_an_unreachable_scheduler_is_named(monkeypatch, accepts):
    monkeypatch.setattr(parallel, "CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        if accepts:
            deaf.listen()
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(InputError, match=f"no Dask scheduler answered at {address}"):
            solve(PAPER, scheduler=address)


def test_a_scheduler_without_workers_is_not_waited_on_forever(monkeypatch, tmp_path):
    monkeypatch.setattr(parallel, "WORKER_WAIT_SECONDS", 0.2)
    with loopback_cluster(tmp_path, workers=0) as empty, pytest.raises(NoAnswerError, match="no worker"):
        solve(PAPER, scheduler=empty.scheduler_address)


def test_results_keep_their_order_and_progress_counts_them():
    seen = []
    assert parallel.ordered_map(abs, [-3, 1, -2], jobs=2, progress=lambda *at: seen.append(at)) == [3, 1, 2]
    assert seen == [(0, 3), (1, 3), (2, 3), (3, 3)]


@pytest.mark.parametrize(("other_threads", "inherits"), [(0, sys.platform == "linux"), (1, False)])
def test_workers_are_forked_only_from_a_lone_thread(other_threads, inherits):
    program = f"""
import sys, threading
from precompute.parallel import ordered_map
for _ in range({other_threads}):
    threading.Thread(target=threading.Event().wait, daemon=True).start()
sys.marked = True
print(ordered_map(eval, ["hasattr(__import__('sys'), 'marked')"] * 2, jobs=2))
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == f"{[inherits] * 2}\n"


def test_a_failure_ends_the_tasks_still_running():
    before = set(multiprocessing.active_children())
    with pytest.raises(ValueError, match="non-negative"):
        parallel.ordered_map(time.sleep, [600, -1, 600], jobs=2)
    assert set(multiprocessing.active_children()) <= before

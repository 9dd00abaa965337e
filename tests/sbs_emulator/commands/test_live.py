"""`live` and `start`, beside real agent processes."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from urllib.request import urlopen

import psutil
import pytest

from benchmarks.fleet import trials
from benchmarks.fleet.running import LIVE, running_fleet
from precompute.plan import free_ports, write_plan
from sbs_agent.fleet.agents import replies
from sbs_agent.wire.messages import Status
from sbs_emulator import Layout
from tests.support import PATIENCE, ROOT, command, eventually, lacking

CHAIN = Layout(4, ((0,), (0, 1), (1,), (1, 2), (2, 3), (3,)))


@pytest.fixture
def running():
    with running_fleet(CHAIN) as fleet:
        fleet.fleet.path.with_name("layout.json").write_text(json.dumps({"cells": 4, "spots": CHAIN.spots}))
        yield fleet


def flags_of(running):
    return ["--fleet", running.fleet.path, "--layout", running.fleet.path.with_name("layout.json")]


def test_live_scores_as_replay_does_and_rides_out_a_restart(running, tmp_path):
    rules = ["--demand", "requests=5000", "--intervals", "60", "--json"]
    live = json.loads(
        command("sbs-emulate", "live", *flags_of(running), "--speed", "0", *rules, check=True).stdout
    )
    replayed = json.loads(
        command(
            "sbs-emulate", "replay", *flags_of(running)[2:], "--policy", "mfg", *rules, cwd=tmp_path
        ).stdout
    )
    assert set(live.pop("lost_ticks").values()) == {0}
    assert live == replayed
    running.play(seed=1, requests=200_000)
    running.processes.restart("1")
    eventually(
        lambda: (
            (status := replies(running.agents.ask_all(Status(), ["1"])))
            and status["1"]["counters"]["ticks"] > 5
        )
    )
    assert running.agents.ask_all(Status())["1"]["disk_used_bytes"] > 10
    assert running.processes.running[LIVE].poll() is None
    assert "cells and the layout 1" in command("sbs-emulate", "live", *flags_of(running)[:2]).stderr


def test_a_growing_log_is_played_until_a_signal(running, tmp_path):
    (log := tmp_path / "log.csv").write_text("content,client\nold,0\n")
    line = [
        sys.executable,
        "-m",
        "sbs_emulator",
        "live",
        log,
        *flags_of(running),
        "--follow",
        "--capacity",
        "5",
    ]
    with subprocess.Popen([*line, "--interval", "50ms", "--json"], stdout=subprocess.PIPE) as live:
        try:
            running.wait_for_ticks(1)
            with log.open("a") as file:
                file.write("a,0\n" * 10)
            eventually(lambda: running.agents.ask_all(Status())["0"]["counters"]["requests"] == 10)
        finally:
            live.terminate()
        result = json.load(live.stdout)
    assert (live.returncode, result["requests"], result["policies"]["mfg"]["offload"]) == (0, 10, 0.9)


def test_swaps_among_kills_lose_no_tick_and_leave_nobody_astray_unnamed(running):
    tally = trials.swaps_among_kills(running, count=5, seed=0)
    assert [tally[failure] for failure in trials.FAILURES] == [0, 0]
    assert (tally["swaps"], tally["kills"]) == (5, 2)


def test_a_canary_keeps_good_tables_and_rolls_bad_ones_back(running):
    assert trials.canaries(running, good=1, bad=1, cells=1) == {
        "good tables kept": 1,
        "bad tables rolled back": 1,
    }
    digests = {status["tables"] for status in running.agents.ask_all(Status()).values()}
    assert digests == {running.good_tables(0).digest}


def test_start_runs_cells_too_and_stops_them_all(tmp_path):
    fleet, _ = write_plan(Layout(2, ((0, 1),)), tmp_path)
    (tmp_path / "file").write_text("content")
    serving = [sys.executable, "-u", "-m", "http.server", "0", "--bind", "127.0.0.1", "--directory", tmp_path]
    with subprocess.Popen(serving, stdout=subprocess.PIPE, text=True) as origin:
        url = re.search(r"http://[\d.:]+", origin.stdout.readline())[0]
        line = [
            sys.executable,
            "-m",
            "sbs_emulator",
            "start",
            "--fleet",
            fleet.path,
            "--origin",
            url,
            "--capacity",
            "1MB",
        ]
        with psutil.Popen(line, stdout=subprocess.PIPE, text=True) as start:
            try:
                assert "2 cells are running" in start.stdout.readline()
                cells = start.children()
                assert urlopen(f"{fleet.sites[1].url}/file").read() == b"content"
            finally:
                start.send_signal(signal.SIGINT)
                origin.kill()
            assert start.wait(PATIENCE) == 0
    assert [cell.is_running() for cell in cells] == [False, False]


def test_the_walkthrough_runs_as_it_is_written(tmp_path):
    steps = re.findall(
        r"```sh\n(.*?)```",
        (ROOT / "docs/tutorial.md").read_text(),
        re.DOTALL,
    )
    script = "".join(steps).replace("agent hub", "agent hub --listen 127.0.0.1:8070")
    script = script.replace("127.0.0.1:8070", f"127.0.0.1:{next(iter(free_ports()))}")
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    with (tmp_path / "output").open("w") as output:
        shell = subprocess.Popen(
            ["bash", "-ec", script],
            cwd=tmp_path,
            env={**os.environ, "PATH": path},
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
        try:
            status = shell.wait(8 * PATIENCE)
        finally:
            left = subprocess.run(["pkill", "-KILL", "-g", str(shell.pid)]).returncode == 0
    said = (tmp_path / "output").read_text()
    assert (status, left) == (0, False), said
    assert all(
        words in said
        for words in (
            "6 agents are running",
            "decision 150: prefetch",
            "harbour",
            "6 of 6 cells are back",
            "Saved",
        )
    )


@pytest.mark.parametrize("name", ["sbs-agent", "sbs-cell"])
def test_the_systemd_units_verify(name, tmp_path):
    if not shutil.which("systemd-analyze"):
        lacking("this needs systemd: sudo apt-get install systemd")
    text = (ROOT / f"examples/systemd/{name}.service").read_text()
    (unit := tmp_path / f"{name}.service").write_text(
        text.replace("/opt/sbs/bin", str(Path(sys.executable).parent))
    )
    done = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert (done.returncode, name in done.stderr) == (0, False), done.stderr
    action, *flags = re.search(r"ExecStart=\S+ (.*?)\nExecReload", text, re.DOTALL)[1].split()
    known = command(name, action, "--help").stdout
    assert all(flag in known for flag in flags if flag.startswith("--"))

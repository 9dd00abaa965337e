import json
from pathlib import Path

import pytest
from typer.testing import CliRunner

from sbs_agent import InputError
from sbs_emulator.cli import app
from tests.clusters import loopback_cluster
from tests.support import closed_form_tables, command


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("trace.csv").write_text("content,size\n" + "\n".join(f"{name},100" for name in "abcabaccba"))
    Path("pair.json").write_text('{"cells": 2, "spots": [[0], [0, 1], [1, 0], [1, 0]]}')


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


@pytest.mark.parametrize(
    ("flags", "capacity", "offload"),
    [
        ("--capacity 2 --unit-sizes", 2, 2 / 8),
        ("--capacity 250", 250, 2 / 8),
        ("--capacity 70% --real-sizes", 210, 2 / 8),
        ("", 20, 7 / 8),
    ],
)
def test_lru_is_scored_exactly(flags, capacity, offload):
    result = json.loads(run("replay", "trace.csv", "--policy", "lru", "--json", *flags.split()).stdout)
    assert (result["requests"], result["contents"], result["capacity"]) == (10, 3, capacity)
    assert result["policies"]["lru"]["offload"] == offload
    saved = json.loads(Path("out/replay/report.json").read_text())
    assert sum(step["requested"] for step in saved.pop("timelines")["lru"]) in (10, 1000)
    assert saved == result


def test_own_tables_and_price_run_on_the_demand_model(tables_path):
    def prefetch(price):
        flags = "--demand requests=3000,seed=2 --intervals 30 --prefetch-only --json --output here"
        done = run("replay", "--tables", tables_path, "--prefetch-price", price, *flags.split())
        return json.loads(done.stdout)["policies"]["mfg"]["prefetch"]

    assert prefetch(0) > prefetch(1e9) == 0
    assert Path("here/report.html").exists()
    assert not Path("out").exists()


def test_paper_tables_can_be_replayed():
    closed_form_tables().save("paper.npz")
    done = run("replay", "trace.csv", "--tables", "paper.npz", "--intervals", 9, "--prefetch-only", "--json")
    assert json.loads(done.stdout)["policies"]["mfg"]["prefetch"] > 0


def test_an_unwritable_default_folder_only_warns():
    Path("out").write_text("mine")
    done = run("replay", "trace.csv", "--policy", "lru")
    assert (done.exit_code, Path("out").read_text()) == (0, "mine")
    assert "87.5%" in done.stdout
    assert "--output" in done.stderr


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ("trace.csv --policy lur", "lur"),
        ("trace.csv --capacity 2,5GB", "--capacity"),
        ("trace.csv --capacity 1kB --capacity 5%", "--real-sizes"),
        ("trace.csv --seeds 2", "demand model"),
        ("trace.csv --capacity nan", "capacity"),
        ("trace.csv --capacity 120%", "share"),
        ("trace.csv --backhaul 25:00=1", "before 24:00"),
        ("trace.csv --backhaul 1=1,01:00=2", "--backhaul"),
        ("trace.csv --prefetch-price -1", "prefetch price"),
        ("trace.csv --prefetch-price 0=0,6=1", "no times"),
        ("trace.csv --radius 5", "--layout"),
        ("trace.csv --output trace.csv", "cannot make"),
        ("trace.csv --demand seed=1", "not both"),
        ("--demand shareing=1", "shareing"),
        ("--demand nu=1", "nu"),
    ],
)
def test_bad_flags_are_named(arguments, named):
    with pytest.raises(InputError, match=named):
        run("replay", *arguments.split())


def test_bad_input_gets_one_message():
    done = command("sbs-emulate", "replay", "absent.csv")
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert "absent.csv" in done.stderr


@pytest.mark.parametrize(("flags", "said"), [("", True), ("--unit-sizes", False), ("--capacity 250", False)])
def test_sizes_are_not_ignored_in_silence(flags, said):
    assert ("one size" in run("replay", "trace.csv", "--policy", "lru", *flags.split()).stdout) == said


def test_a_sweep_gives_each_run_its_own_score_wherever_it_runs():
    flags = ["--policy", "mfg,lru", "--intervals", "20", "--layout", "pair.json", "--json"]
    sweep = [
        *flags,
        *[
            "--demand",
            "requests=1500,seed=3",
            "--seeds",
            "2",
            "--capacity",
            "20",
            "--capacity",
            "40",
            "--unit-sizes",
        ],
    ]
    runs = json.loads(run("replay", *sweep).stdout)["runs"]
    assert json.loads(command("sbs-emulate", "replay", *sweep, "--jobs", 2).stdout)["runs"] == runs
    alone = run("replay", *flags, *["--demand", "requests=1500,seed=4", "--capacity", "40", "--unit-sizes"])
    assert len(runs) == 4
    assert runs[-1] == {"source": "the demand model, seed 4", **json.loads(alone.stdout)}


def test_logs_are_merged_or_scored_apart():
    Path("other.csv").write_text("content\nx\ny\n")
    flags = ["trace.csv", "other.csv", "--policy", "lru", "--json"]
    assert json.loads(run("replay", *flags).stdout)["requests"] == 12
    assert [each["requests"] for each in json.loads(run("replay", *flags, "--each").stdout)["runs"]] == [
        10,
        2,
    ]


def test_a_sweep_gives_on_a_cluster_what_it_gives_here(tmp_path):
    sweep = ["replay", "--intervals", "10", "--demand", "requests=500", "--seeds", "2", "--json"]
    with loopback_cluster(tmp_path, workers=1) as cluster:
        remote = run(*sweep, "--scheduler", cluster.scheduler_address).stdout
        assert cluster.scheduler.n_tasks == 4
    assert json.loads(remote) == json.loads(run(*sweep).stdout)

"""`status`, `swap` and `rollback` on many agents."""

import json
import shutil

import numpy as np
import pytest

from sbs_agent import Client, Requests, Storage, Tick
from sbs_agent.fleet.canary import CanaryLead
from sbs_agent.wire import keys
from tests.support import (
    Wire,
    closed_form_tables,
    command,
    embedded_agent,
    eventually,
    offload_tables,
    tick_fields,
)

FIRST, NEW = offload_tables().digest, offload_tables(0.5, 0.5).digest


@pytest.fixture
def new(tmp_path):
    offload_tables(0.5, 0.5).save(tmp_path / "new.npz")
    return tmp_path / "new.npz"


def agent_command(fleet, *arguments):
    return command("sbs-agent", *arguments, "--fleet", fleet.file)


def test_status_is_a_table_that_names_the_dead(fleet):
    with Client(fleet.agents["north"].endpoint) as client:
        requests = Requests(["a"], [10], [2e6], missed=[4])
        client.tick(Tick(seq=1, time=0, dt=600, storage=Storage(8e6, ["a"], [1]), requests=requests))
    fleet.stop("south")
    done = agent_command(fleet, "status", "--timeout", "0.5s")
    _, north, east, south = done.stdout.splitlines()
    assert (done.returncode, "south" in done.stderr) == (1, True)
    assert [words for words in (FIRST[:8], "s ago", "25% of 8 MB", "60.0%") if words not in north] == []
    assert ("never" in east, "%" in east, south.endswith("no answer")) == (True, False, True)
    cells = json.loads(agent_command(fleet, "status", "--json", "--timeout", "0.5").stdout)["cells"]
    assert (cells["north"]["tables"], list(cells["south"])) == (FIRST, ["error"])


def test_several_connects_all_count(fleet, new):
    flags = [part for name in ("north", "south") for part in ("--connect", fleet.agents[name].endpoint)]
    command("sbs-agent", "swap", new, *flags, check=True)
    assert fleet.digests() == [NEW, FIRST, NEW]
    command("sbs-agent", "rollback", *flags, check=True)
    assert fleet.digests() == [FIRST] * 3
    assert "one --connect" in command("sbs-agent", "feed", new, *flags).stderr


def test_a_swap_goes_on_without_a_dead_agent_and_names_it(fleet, new):
    fleet.stop("north")
    done = agent_command(fleet, "swap", new, "--timeout", "1")
    assert (done.returncode, fleet.digests()) == (1, [FIRST, NEW, NEW])
    assert ("2 of 3" in done.stdout, "north: no answer" in done.stderr) == (True, True)


def test_a_failure_part_way_is_rolled_back_where_the_swap_changed_anything(fleet, new, tmp_path):
    with Client(fleet.agents["<b>east"].endpoint) as client:
        client.swap(new)
    shutil.rmtree(tmp_path / "2")  # So that south can verify the file, but not save it.
    (tmp_path / "2").touch()
    done = agent_command(fleet, "swap", new)
    assert (done.returncode, fleet.digests()) == (1, [FIRST, NEW, FIRST])
    assert ("Rolled back" in done.stdout, "south: cannot write" in done.stderr) == (True, True)


def test_doubtful_tables_need_force_in_a_fleet_and_are_loud_everywhere(fleet, tmp_path):
    closed_form_tables().save(paper := tmp_path / "paper.npz")
    refused = agent_command(fleet, "swap", paper)
    assert (refused.returncode, fleet.digests()) == (2, [FIRST] * 3)
    assert all(words in refused.stderr for words in ("from `offload` to `paper`", "misses", "--force"))
    single = command("sbs-agent", "swap", paper, "--connect", fleet.agents["north"].endpoint, check=True)
    assert "warning: the objective changes" in single.stderr
    forced = agent_command(fleet, "swap", paper, "--force")
    assert (forced.returncode, fleet.digests()) == (0, [closed_form_tables().digest] * 3)
    assert "warning: on 2 cells, the objective changes" in forced.stderr
    assert "no room for the misses" in agent_command(fleet, "status").stdout


def test_a_canary_with_no_traffic_changes_nothing(fleet, new):
    done = agent_command(fleet, "swap", new, "--canary", "1")
    assert (done.returncode, "gets no ticks" in done.stderr, fleet.digests()) == (2, True, [FIRST] * 3)


def test_each_agent_may_have_its_own_key_and_only_an_admin_passes_the_check(tmp_path, new):
    (folder := tmp_path / "agents").mkdir()
    for name in (folder / "a", folder / "b", tmp_path / "admin", tmp_path / "viewer"):
        keys.generate(name)
    lists = {"admin_keys": [tmp_path / "admin.key"], "client_keys": [tmp_path / "viewer.key"]}
    with (
        embedded_agent(key=folder / "a.key_secret", **lists) as a,
        embedded_agent(key=folder / "b.key_secret", **lists) as b,
    ):
        cells = (
            f'[[cell]]\nname="{n}"\nurl="http://{n}.test"\nagent="{each.endpoint}"\noffset=0\n'
            for n, each in zip("ab", (a, b), strict=True)
        )
        (tmp_path / "fleet.toml").write_text("".join(cells))
        flags = ["swap", new, "--fleet", tmp_path / "fleet.toml", "--server-key", folder, "--key"]
        assert "only an admin" in command("sbs-agent", *flags, tmp_path / "viewer.key_secret").stderr
        command("sbs-agent", *flags, tmp_path / "admin.key_secret", check=True)
        assert a.tables.digest == b.tables.digest == NEW


def test_traffic_is_absent_until_it_is_known_and_stale_comes_when_ticks_stop():
    with embedded_agent(offload_tables(0, 1), stale_after=0.2) as agent, Wire(agent.endpoint) as wire:
        assert not wire.ask("status")["stale"]
        fetched = wire.ask("tick", **tick_fields(1, requests={"ids": ["a"], "counts": [50], "sizes": [4]}))[
            "prefetch"
        ]["fractions"][0]
        assert wire.ask("status")["traffic"]["in_all"] == {
            "prefetch_served_bytes": 0,
            "prefetch_dropped_bytes": 0,
            "asked_bytes": 200,
            "prefetched_bytes": 4 * fetched,
        }
        wire.ask(
            "tick", **tick_fields(2, requests={"ids": ["a"], "counts": [50], "missed": [10]}, backhaul=0)
        )
        traffic = wire.ask("status")["traffic"]["lately"]
        assert (traffic["asked_bytes"], traffic["served_bytes"]) == (400, 160)
        assert traffic["net_saving"] == pytest.approx(0.8 - 2 * 4 * fetched / 400)
        eventually(lambda: wire.ask("status")["stale"])


def test_the_verdict_seldom_cries_wolf_and_sees_a_real_fall():
    blocks = np.random.default_rng(0).normal(0.03, 0.04, (2000, 2, 10)).tolist()
    assert np.mean([CanaryLead.of(before, after).fell for before, after in blocks]) < 0.01
    assert (
        np.mean([CanaryLead.of(before, [lead - 0.1 for lead in after]).fell for before, after in blocks])
        > 0.97
    )

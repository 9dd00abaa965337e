"""Striped delivery, the rivals that need no code, and cells that overwrite."""

import json
import random

import pytest
from typer.testing import CliRunner

from sbs_agent import Amounts, Decision, InputError
from sbs_agent.feeds import Request
from sbs_cell.placement.stripes import CHUNK_BYTES
from sbs_emulator import Layout, Policy, Scenario, replay
from sbs_emulator.cli import app
from sbs_emulator.policies import policy_named
from sbs_emulator.policies.controller.cells import CodedCell
from sbs_emulator.policies.controller.mfg import controlled
from tests.support import offload_tables

PAIR = Layout(2, ((0, 1), (1, 0)))


def zipf(size=None, count=6000):
    contents = random.Random(0).choices(range(300), [1 / (rank + 1) for rank in range(300)], k=count)
    return [Request(time, content, time, size) for time, content in enumerate(contents)]


def score(name, requests, layout=PAIR, **rules):
    scenario = Scenario(requests, layout, **{"delivery": "striped", "intervals": 200, **rules})
    tables = offload_tables(*layout.coverage)
    return replay(scenario, controlled(scenario, tables) if name == "mfg" else policy_named(name)(scenario))


class Halves(Policy):
    def held(self, content, cells):
        return [0.5] * len(cells)

    def on_request(self, content, size, cells, served):
        pass


@pytest.mark.parametrize(("delivery", "served"), [("coded", 1), ("striped", 0.5), ("one-cell", 0.5)])
def test_bare_fractions_add_up_only_under_a_code(delivery, served):
    assert replay(Scenario(zipf(count=10), PAIR, delivery=delivery), Halves()).offload == served


@pytest.mark.parametrize("name", ["coded-lru", "hindsight"])
def test_policies_that_need_a_code_are_refused(name):
    with pytest.raises(InputError, match="code"):
        score(name, zipf(count=10))


@pytest.mark.parametrize(
    "rules",
    [
        {"delivery": "fax"},
        {"delivery": "striped", "coded": False},
        {"overwrites": True, "keeps_misses": False},
    ],
)
def test_rules_that_contradict_are_refused(rules):
    with pytest.raises(InputError):
        Scenario(zipf(count=10), PAIR, **rules)


def test_two_cells_on_fixed_halves_are_one_cache_of_twice_the_size():
    one_cache = score("lru", zipf(), Layout(), capacity=40).offload
    assert score("striped-lru:2", zipf(), capacity=20).offload == one_cache
    assert score("striped-lru:2", zipf(), capacity=20, delivery="one-cell").offload == one_cache / 2


def test_users_agree_on_the_cell_that_rendezvous_hashing_fills():
    scenario = Scenario(zipf(count=10), PAIR, capacity=100)
    one, other = (policy_named("rendezvous-lru")(scenario) for _ in range(2))
    for content in range(100):
        one.on_request(content, 1, (0, 1), 0)
        other.on_request(content, 1, (1, 0), 0)
    placed = [one.held(content, (0, 1)) for content in range(100)]
    assert placed == [other.held(content, (0, 1)) for content in range(100)]
    assert 35 < placed.count([True, False]) == 100 - placed.count([False, True]) < 65


@pytest.mark.parametrize("size", [None, 16_384, 100_000, 2 * CHUNK_BYTES + 5])
def test_two_striped_cells_come_near_the_best_use_of_both_disks(size):
    weights = [1 / (rank + 1) for rank in range(300)]
    best = sum(weights[:40]) / sum(weights)
    ours = score("mfg", zipf(size), capacity=20 * (size or 1), real_sizes=size is not None)
    assert best - 0.05 < ours.net_offload < best + 0.01


def test_striped_cells_that_keep_no_misses_pay_for_what_they_serve():
    assert score("mfg", zipf(), keeps_misses=False, backhaul=0).offload == 0
    limited = score("mfg", zipf(), keeps_misses=False, backhaul=0.02)
    assert limited.offload > limited.net_offload > 0.4


def test_an_overwriting_cell_gives_up_discards_least_recently_requested_first():
    class Discarding:
        def tick(self, tick):
            return Decision(tick.seq, "", Amounts([], []), Amounts(["a", "b"], [0.5, 0.5]))

    scenario = Scenario(
        [Request(0, content, 0, None) for content in "abc"], Layout(), capacity=2, overwrites=True
    )
    cell = CodedCell(scenario)
    for content in "ba":
        cell.hear(content, 1)
        cell.keep(content, 1, 1)
    cell.obey(Discarding().tick(cell.report(scenario.interval(1), None)), scenario.interval(1))
    assert cell.held == {"a": 1, "b": 1}
    cell.keep("c", 0.75, 1)
    assert cell.held == {"a": 0.75, "b": 0.5, "c": 0.75}


@pytest.mark.parametrize("flags", ["--delivery striped", "--overwrites", "--delivery one-cell --one-cell"])
def test_the_command_counts_bytes_and_clients(flags, tmp_path):
    trace = tmp_path / "trace.csv"
    trace.write_text("content,client,size\n" + "a,x,100\nb,y,50\n" * 5)
    options = f"{flags} --capacity 1000 --intervals 5 --json".split()
    done = CliRunner().invoke(app, ["replay", str(trace), *options, "--output", str(tmp_path)])
    result = json.loads(done.stdout)
    assert (result["bytes"], result["clients"], result["policies"]["mfg"]["offload"]) == (750, 2, 1)

import json

import pytest

from sbs_agent.feeds import Request
from sbs_emulator.demand import Demand
from sbs_emulator.fleet import running_agents
from sbs_emulator.layout import SINGLE_CELL, Layout
from sbs_emulator.policies.base import Policy
from sbs_emulator.policies.mfg import MeanField
from sbs_emulator.replay import replay
from sbs_emulator.scenario import Scenario
from tests.support import command, offload_tables

PAIR = Layout(2, ((0,), (0, 1), (1, 0)))


class Fixed(Policy):
    """Every cell holds 0.6 of content 0, and fetches half a byte an interval."""

    def held(self, content, cells):
        return [0.6 * (content == 0)] * len(cells)

    def on_request(self, content, size, cells, served):
        pass

    def on_interval(self, interval):
        return 0.5


def test_scores_match_a_sum_by_hand():
    rows = [(0, 0, 0, 2), (1, 0, 0, None), (2, 0, 1, 1), (3, 1, 1, 6), (4, 1, 2, None)]
    score = replay(Scenario([Request(*row) for row in rows], PAIR, real_sizes=True, intervals=2), Fixed())
    assert score.offload == pytest.approx((0.6 * 2 + 2) / 16)
    assert score.net_offload == pytest.approx((0.6 * 2 + 2 - 2 * 0.5) / 16)
    assert score.request_offload == pytest.approx(1.6 / 4)
    assert score.overlap == pytest.approx(0.2 / 4)


@pytest.mark.parametrize("keeps_misses", [False, True])
def test_agent_processes_score_the_same_as_controllers(keeps_misses):
    scenario = Scenario(Demand(PAIR, requests=4000), PAIR, keeps_misses=keeps_misses, intervals=50)
    tables = offload_tables(*PAIR.coverage)
    with running_agents(tables, 2, ["--keeps-misses"] * keeps_misses) as clients:
        remote = replay(scenario, MeanField(scenario, clients))
    assert remote == replay(scenario, MeanField.in_process(scenario, tables))
    assert remote.net_offload > 0.1


def test_a_trace_with_one_time_is_cut_by_rows():
    scenario = Scenario([Request(5.0, 1, None, None)] * 101, SINGLE_CELL, intervals=10)
    assert len(replay(scenario, Fixed()).timeline) == 11


def test_the_command_scores_lru_exactly(tmp_path):
    (tmp_path / "trace.csv").write_text("content\n" + "\n".join("abcabaccba"))
    done = command(
        "sbs-emulate", "replay", "trace.csv", "--capacity", 2, "--unit-sizes", "--json", cwd=tmp_path
    )
    result = json.loads(done.stdout)
    assert (result["requests"], result["contents"]) == (10, 3)
    assert result["policies"]["lru"]["offload"] == 2 / 8
    assert 0 <= result["policies"]["mfg"]["offload"] <= 1


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["absent.csv"], "absent.csv"),
        (["trace.csv", "--policy", "lur"], "lur"),
        (["trace.csv", "--layout", "bad.json"], "spot 0"),
    ],
)
def test_bad_input_gets_one_message(arguments, named, tmp_path):
    (tmp_path / "trace.csv").write_text("content\n1\n2\n")
    (tmp_path / "bad.json").write_text('{"cells": 1, "spots": [[1]]}')
    done = command("sbs-emulate", "replay", *arguments, cwd=tmp_path)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert named in done.stderr

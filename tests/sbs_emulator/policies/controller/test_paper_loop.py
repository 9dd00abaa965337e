"""The paper's controller beside the emulator: fitted tables, probes, and tables that do not suit the log."""

import json
from collections import Counter

import numpy as np
import pytest

import precompute
from precompute.fit.paper import PaperDraft
from sbs_agent import InputError
from sbs_agent.feeds import Request
from sbs_emulator import Demand, Layout, Scenario, replay
from sbs_emulator.experiments.agents import compare_through_agents
from sbs_emulator.policies import policy_named
from sbs_emulator.policies.controller.mfg import controlled
from tests.support import ROOT, command, offload_tables, running_agent

TRIO = Layout(3, ((0, 1, 2), (1, 2), (2, 0), (1, 0, 2)))
LOG = ROOT / "examples/access.log.gz"


def test_tables_fitted_to_the_first_fifth_beat_lru_by_prefetching_alone():
    requests = list(Demand(requests=15_000).on(TRIO))
    scenario = Scenario(requests, TRIO, keeps_misses=False, intervals=100)
    draft = PaperDraft(TRIO, 20)
    draft.fit_log(requests[:3000], scenario.capacity, 0.01, real_sizes=False)
    policy = controlled(scenario, precompute.solve(precompute.parse_config(draft.config)))
    lru = replay(scenario, policy_named("lru")(scenario))
    assert replay(scenario, policy).net_offload > lru.net_offload + 0.15
    assert policy.warnings() == []


def test_agents_give_the_papers_figures():
    reference = compare_through_agents(2, seed=0)
    assert reference.cost_reduction.mean == pytest.approx(0.30, abs=0.03)
    assert reference.overlap_reduction.mean == pytest.approx(0.35, abs=0.04)


@pytest.mark.parametrize("kind", ["paper", "news", "videos", "tastes"])
def test_an_exact_probe_predicts_the_requests_that_a_cell_hears(kind):
    stream = Demand(kind=kind, requests=20_000, periods=5, sharing=0.5).on(TRIO)
    probes, expected, counts = stream.probes(0.0, 1000), Counter(), Counter()
    heard = [request for request in stream if 0 in TRIO.spots[request.client] and request.time > 3600]
    for start in range(0, len(heard), 200):
        batch = heard[start : start + 200]
        probe = probes.at(batch[len(batch) // 2].time)[0]
        expected.update(dict(zip(probe.ids, len(batch) * np.array(probe.shares), strict=True)))
        counts.update(request.content for request in batch)
    errors = [(counts[content] - mean) / mean**0.5 for content, mean in expected.most_common(30)]
    assert np.std(errors) < 1.6  # Poisson noise alone gives 1.
    assert abs(np.mean(errors)) < 0.7


def test_a_probe_is_off_by_its_relative_error():
    stream = Demand(kind="tastes").on(TRIO)
    exact, noisy = (np.array(stream.probes(error, 200).at(0)[0].shares) for error in (0.0, 0.2))
    assert ((noisy / exact).mean(), (noisy / exact).std()) == pytest.approx((1, 0.2), abs=0.015)


def test_probes_reach_the_controller_and_the_better_one_saves_more():
    def score(error):
        stream = Demand(kind="tastes", requests=4000).on(TRIO)
        scenario = Scenario(stream, TRIO, keeps_misses=False, intervals=40, probe=error)
        return replay(scenario, controlled(scenario, offload_tables(*TRIO.coverage))).net_offload

    assert score(0.0) > max(score(None), score(1.0))
    with pytest.raises(InputError, match="needs made-up demand"):
        Scenario([Request(0, "a", 0, None)], TRIO, probe=0.2)


@pytest.mark.parametrize(
    "rules", [{}, {"overwrites": True}, {"delivery": "striped"}, {"keeps_misses": False}]
)
def test_tables_may_list_what_the_log_lacks_or_has_at_another_size(rules):
    contents = [{"id": name, "mean_popularity": 0.9} for name in ("gone", "late")]
    tables = precompute.solve(precompute.parse_config({"content": contents, "period": 5, "discard_rate": 0}))
    requests = [Request(time, "late" if time > 30 else "early", 0, 1e6) for time in range(60)]
    scenario = Scenario(
        requests, Layout(), capacity=2e5, real_sizes=True, intervals=30, backhaul=1e4, **rules
    )
    policy = controlled(scenario, tables)
    assert replay(scenario, policy).offload <= 0.2
    assert 0 < sum(policy.held(content, (0,))[0] for content in ("early", "late")) <= 0.2 + 1e-9


def test_replay_the_log_and_the_status_all_say_when_tables_cache_nothing(tmp_path):
    path = tmp_path / "tables.npz"
    precompute.solve(precompute.parse_config({"content": [{"id": "absent"}], "classes": 1})).save(path)
    rules = [LOG, "--capacity", "100MB", "--intervals", "20", "--json"]
    run = command("sbs-emulate", "replay", *rules, "--prefetch-only", "--tables", path, cwd=tmp_path)
    assert "no unit of popularity" in json.loads(run.stdout)["warnings"][-1]
    assert "fit LOG --objective paper" in run.stderr
    with running_agent(path, "--period", "1e5") as (process, wire):
        command("sbs-emulate", "live", *rules, "--speed", "0", "--connect", process.endpoint, check=True)
        assert "cache nothing" in process.wait_for_log("doubtful tables")["reason"]
        assert "cache nothing" in wire.ask("status")["warnings"][0]

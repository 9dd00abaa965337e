import random

import pytest

from benchmarks.scores import store
from benchmarks.scores.ablations import ABLATIONS
from benchmarks.scores.parts import PARTS, UNCODED_ALONE, UNCODED_TOGETHER, Study, quiet_hours
from benchmarks.scores.runs import Run, measure
from sbs_agent.control import tuning
from sbs_agent.control.popularity import tracker


@pytest.fixture
def case(tmp_path):
    contents = random.Random(0).choices(range(200), [1 / (n + 1) for n in range(200)], k=1500)
    (tmp_path / "trace.csv").write_text(
        "time,content\n" + "".join(f"{n},{c}\n" for n, c in enumerate(contents))
    )
    (tmp_path / "pair.json").write_text('{"cells": 2, "spots": [[0], [0, 1], [1, 0]]}')
    return {"trace": str(tmp_path / "trace.csv"), "layout": str(tmp_path / "pair.json"), "intervals": 40}


def test_a_finished_run_is_read_back_and_the_other_side_is_not_started(case, tmp_path):
    ours, rival = Run(**case), Run(**case, policy="lru")
    first = store.Store(tmp_path / "out", only="rivals").results([ours, rival])
    assert list(first) == [rival]
    assert store.Store(tmp_path / "out", only="ours").results([rival]) == first


def test_a_change_to_the_controller_reruns_only_ours(case, monkeypatch):
    runs = [Run(**case), Run(**case, policy="lru")]
    before, digest = [store.key_of(run) for run in runs], store._code_digest
    monkeypatch.setattr(store, "_code_digest", lambda files: "new" if "control" in files else digest(files))
    assert [store.key_of(run) == key for run, key in zip(runs, before, strict=True)] == [False, True]


def test_every_ablation_changes_the_score_and_leaves_no_trace(case):
    constants = tracker.FAST, tuning.HALF_LIVES.min()
    runs = [Run(**case), *(Run(**case, ablation=name, price=part.price) for name, part in ABLATIONS.items())]
    assert len({measure(run).net_offload for run in runs}) == len(runs)
    assert constants == (tracker.FAST, tuning.HALF_LIVES.min())


def test_the_night_is_found_across_midnight_and_only_with_a_rhythm():
    minutes = range(0, 2 * 86_400, 60)
    assert quiet_hours([time for time in minutes if 4 <= time // 3600 % 24 < 22]) == 22
    assert quiet_hours(minutes) is None


def test_the_striped_part_prints_ours_beside_a_rival_without_a_code(case, tmp_path):
    pytest.importorskip("libcachesim")
    study = Study([case["trace"]], [case["layout"]], store.Store(tmp_path / "out"))
    (table,) = PARTS["striped"](study)
    rival, ours = table.splitlines()[-2].split("|")[5:7]
    expected = measure(Run(case["trace"], case["layout"], delivery="striped")).net_offload
    assert ours.strip() == f"{100 * expected:.1f}"
    assert rival.strip(" `") in UNCODED_ALONE + UNCODED_TOGETHER

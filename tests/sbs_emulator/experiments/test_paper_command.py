"""`sbs-emulate paper`, on sweeps cut down to their ends."""

import json
import sys
from dataclasses import replace

import pytest
from typer import Typer
from typer.testing import CliRunner

from sbs_agent import InputError
from sbs_emulator.experiments import command, study
from sbs_emulator.experiments.claims import check_claims
from sbs_emulator.experiments.comparison import Variant, compare

SEED = 3


@pytest.fixture(scope="module")
def results():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(study, "PLAYERS", (2, 30))
        patch.setattr(study, "POPULARITIES", (0.1, 0.9))
        patch.setattr(study, "CELL_DENSITIES", (0.005, 0.05))
        return study.run_study(SEED, 2, None, lambda done, total: None)


@pytest.fixture
def run(results, monkeypatch, tmp_path):
    monkeypatch.setattr(command, "run_study", lambda *_: results)
    app = Typer()
    app.command()(command.paper)
    return lambda *flags: CliRunner().invoke(app, ["--output", str(tmp_path), *flags], catch_exceptions=False)


def verdicts(results):
    return {claim.claim: claim.holds for claim in check_claims(results)}


def test_workers_give_what_this_process_gives_for_the_same_seed(results):
    assert results.reference.cost_reduction == compare(Variant(), SEED).cost_reduction
    assert results.reference.cost_reduction != compare(Variant(), SEED + 1).cost_reduction


def test_the_page_draws_every_experiment_and_its_data_is_saved(run, results, tmp_path):
    summary = json.loads(run("--json").stdout)
    data = json.loads((tmp_path / "report.json").read_text())
    for key in ("cost_reduction", "overlap_reduction", "misprediction_reduction"):
        assert summary[key] == data[key] == getattr(results.reference, key).mean
    heat_map = data["experiments"]["mean_fields"][0]
    assert sum(heat_map["density"][-1]) * heat_map["q"][1] == pytest.approx(1, abs=1e-4)
    assert (tmp_path / "report.html").read_text().count("<img") == 9


def test_the_numbers_need_no_matplotlib(run, results, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    printed, page = run().stdout, (tmp_path / "report.html").read_text()
    assert "<img" not in page
    assert f"{results.reference.cost_reduction:.1%}" in printed
    assert "Does not hold: p* stays below" in printed


def test_a_bad_folder_is_refused_before_the_run(monkeypatch, tmp_path):
    monkeypatch.setattr(command, "run_study", lambda *_: pytest.fail("the experiments ran"))
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="cannot make the folder"):
        command.paper(tmp_path / "file")


@pytest.mark.parametrize(
    ("sweep", "claim"),
    [
        ("by_user_density", "Every policy costs more with more users"),
        ("by_user_density", "The lead over the baseline grows with more users"),
        ("mean_fields", "Less popular content is cached less"),
        ("deviations", "The gain from deviating fades as N grows"),
    ],
)
def test_a_verdict_turns_with_the_trend(results, sweep, claim):
    assert verdicts(results)[claim]
    assert not verdicts(replace(results, **{sweep: getattr(results, sweep)[::-1]}))[claim]


def test_the_rate_verdict_follows_the_bound(results):
    claim = "The rate formula is an upper bound on the mean rate"
    assert not verdicts(results)[claim]
    assert verdicts(replace(results, rates=[replace(rate, bound=100) for rate in results.rates]))[claim]

import json
import shlex

import pytest
from typer.testing import CliRunner

from sbs_agent import InputError
from sbs_emulator import Demand, Layout
from sbs_emulator.cli import app
from sbs_emulator.estimate import pace, study
from tests.browser import browser
from tests.support import ROOT, command


def write_log(path, rows):
    path.write_text("time,content,size\n" + "".join(f"{t},{name},{size}\n" for t, name, size in rows))
    return path


def estimate(*arguments):
    line = ["estimate", *map(str, arguments), "--intervals", "40", "--json"]
    return json.loads(CliRunner().invoke(app, line, catch_exceptions=False).stdout)


@pytest.fixture(autouse=True)
def quick(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(study, "EXCERPT_INTERVALS", 20)


def test_where_everything_fits_a_plain_cache_does_as_well_and_the_figures_are_exact(tmp_path):
    rows = [(60 * minute, minute % 10, 10**6) for minute in range(1441)]
    found = estimate(write_log(tmp_path / "day.csv", rows), "--capacity", "1GB")
    verdict = found["verdict"]
    assert verdict["text"].startswith("A plain cache would do as well here")
    assert (verdict["saving"], verdict["lead"]) == pytest.approx((1, 0))
    assert verdict["bytes_saved_a_day"] == pytest.approx(1441e6)
    assert verdict["bytes_saved_in_peak_hour"] == pytest.approx(60e6, rel=0.02)
    assert [warning for warning in found["warnings"] if "too short to warm" in warning]


def test_contents_asked_for_once_save_nothing(tmp_path):
    found = estimate(write_log(tmp_path / "once.csv", [(time, time, 1000) for time in range(500)]))
    assert found["verdict"]["saving"] <= 0
    assert not found["verdict"]["ahead"]
    assert not [warning for warning in found["warnings"] if "too short to warm" in warning]


def test_a_log_with_no_sizes_or_times_is_estimated_in_contents(tmp_path):
    (tmp_path / "ids.txt").write_text("".join(f"{row % 5}\n" for row in range(200)))
    found = estimate("ids.txt")
    assert (found["verdict"]["saving"], found["verdict"]["bytes_saved_a_day"]) == (1, None)


def test_a_log_that_moved_no_byte_is_refused(tmp_path):
    line = '192.0.2.1 - - [02/Mar/2026:00:00:{:02} +0000] "GET /a HTTP/1.1" 304 0\n'
    (tmp_path / "a.log").write_text("".join(map(line.format, range(20))))
    with pytest.raises(InputError, match="nothing to save"):
        estimate("a.log")


@pytest.fixture
def long_log(tmp_path, monkeypatch):
    monkeypatch.setattr(study, "SAMPLE_REQUESTS", 10_000)
    monkeypatch.setattr(study, "EXCERPT_REQUESTS", 8_000)
    requests = Demand(kind="tastes", requests=40_000).on(Layout())
    return write_log(tmp_path / "long.csv", [(r.time, r.content, 10**6) for r in requests])


def test_a_sample_foretells_the_whole_log_within_its_margin(long_log):
    sampled, whole = (estimate(long_log, "--capacity", "400MB", *flag) for flag in ([], ["--whole-log"]))
    assert "25% of the contents" in " ".join(sampled["assumptions"])
    assert "% of the contents" not in " ".join(whole["assumptions"])
    assert sampled["policies"]["lru"] == whole["policies"]["lru"]
    assert sampled["policies"]["mfg"] != whole["policies"]["mfg"]
    assert sampled["policies"]["mfg"] == pytest.approx(whole["policies"]["mfg"], abs=0.015, rel=0.03)
    assert sampled["verdict"]["lead_margin"] > 0.01
    peak = "bytes_saved_in_peak_hour"
    assert sampled["verdict"][peak] == pytest.approx(whole["verdict"][peak], rel=0.05)


def test_the_curve_foretells_a_run_with_that_disk(long_log):
    small, large = (estimate(long_log, "--capacity", disk) for disk in ("400MB", "1200MB"))
    for policy in ("mfg", "lru"):
        assert small["curve"][policy][3] == pytest.approx(
            large["curve"][policy][2], abs=small["curve_margin"]
        )
    assert 0.015 <= small["curve_margin"] < 0.04


@pytest.mark.parametrize("most_decisions", [1000, 400])
def test_cells_decide_as_often_as_real_ones_or_that_pace_is_checked(tmp_path, monkeypatch, most_decisions):
    monkeypatch.setattr(pace, "MOST_DECISIONS", most_decisions)
    requests = Demand(kind="live", requests=8000, periods=1, period=5000).on(Layout())
    log = write_log(tmp_path / "live.csv", [(r.time, r.content, 10**6) for r in requests])
    found = json.loads(
        CliRunner().invoke(app, ["estimate", str(log), "--json"], catch_exceptions=False).stdout
    )
    if most_decisions == 1000:
        assert (found["interval"], found["pace_check"]) == (10, None)
    else:
        assert found["interval"] > 16
        assert (found["pace_check"]["stretches"], found["pace_check"]["seconds"]) == (2, 1000)
        assert "At the real pace, on 2 stretches" in " ".join(found["assumptions"])


def test_the_report_opens_with_the_verdict_and_fits_a_phone(tmp_path):
    log, sites = tmp_path / "<b>&.csv", ROOT / "examples/sites.csv"
    write_log(log, [(r.time, r.content, 10**6) for r in Demand(requests=1500).on(Layout())])
    done = command(
        "sbs-emulate", "estimate", log, "--layout", sites, "--radius", 150, "--intervals", 20, "--jobs", 2
    )
    assert done.returncode == 0, done.stderr
    assert "1,500 requests moved 1.5 GB" in done.stderr
    with browser(tmp_path / "profile") as page:
        page.open((tmp_path / "out/estimate/report.html").as_uri())
        assert page.text(".lead") == done.stdout.splitlines()[0]
        assert "<b>&.csv" in page.text("h1")
        assert "harbour" in page.text()
        assert page.fits(390)
        plan = shlex.split(page.text("pre").splitlines()[0])
    assert command(*plan).returncode == 0
    assert (tmp_path / "plan/fleet.toml").exists()

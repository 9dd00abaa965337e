import html
import json
import re

import pytest
from typer.testing import CliRunner

from sbs_agent import InputError
from sbs_agent.feeds import Request
from sbs_agent.ui.console import parse_backhaul, parse_price
from sbs_emulator import Layout, Scenario
from sbs_emulator.cli import app
from sbs_emulator.estimate import idle, study
from sbs_emulator.estimate.filling import Filling, Load
from sbs_emulator.estimate.idle import Filled, Idle
from sbs_emulator.scoring import Score, Tally

HOUR, DAY = 3600, 86_400
NIGHT = Idle.from_flags("22:30-04:00", "8kbit")


def lasting(seconds, intervals, start=0, **rules):
    requests = [Request(start + time, "a", 0, 1000) for time in (0, seconds)]
    return Scenario(requests, Layout(), intervals=intervals, **{"real_sizes": True, **rules})


def test_the_suggested_flags_say_the_same_hours_and_budget():
    _, price, _, backhaul = NIGHT.flags().split()
    assert (parse_price(price), parse_backhaul(backhaul)) == ({22.5: 0, 4: 1}, 1000)
    always = Idle.from_flags("0:00-24:00", None)
    assert (always.flags(), always.hours, always.share_of(5, 9)) == ("--prefetch-price 0", "00:00-24:00", 1)


@pytest.mark.parametrize(
    ("hours", "backhaul", "message"),
    [
        (None, "1Mbit", "needs --idle-hours"),
        ("night", None, "two times in UTC"),
        ("01:00-24:30", None, "two times in UTC"),
        ("01:00-01:00", None, "at the same time"),
        ("1-7", "0", "above 0"),
        ("1-7", "fast", "--idle-backhaul takes a rate"),
    ],
)
def test_bad_flags_are_named(hours, backhaul, message):
    with pytest.raises(InputError, match=message):
        Idle.from_flags(hours, backhaul)


def test_a_log_that_cannot_be_filled_is_refused():
    for scenario, message in [
        (lasting(0, 10), "no times"),
        (lasting(DAY, 10, real_sizes=False), "no sizes"),
        (lasting(HOUR, 10, start=12 * HOUR), "no part of the log"),
    ]:
        with pytest.raises(InputError, match=message):
            NIGHT.fitted(scenario)


@pytest.mark.parametrize("intervals", [2, 7, 72, 500])
def test_any_intervals_share_out_just_the_budget_of_the_idle_hours(intervals):
    filled = Filled(lasting(3 * DAY, intervals), NIGHT, rate=0.25)
    free = [each for each in map(filled.interval, range(intervals)) if each.prefetch_price != 1]
    assert {each.prefetch_price for each in free} == {0}
    assert sum(each.backhaul * each.dt for each in free) == pytest.approx(0.25 * 1000 * 3 * 5.5 * HOUR)


def test_long_intervals_are_shortened_and_past_the_limit_a_warning_says_so(monkeypatch):
    assert NIGHT.fitted(lasting(10 * DAY, 10)).dt == HOUR
    assert NIGHT.fitted(lasting(10 * DAY, 480)).dt == HOUR / 2
    monkeypatch.setattr(idle, "MOST_INTERVALS", 20)
    load = Load(0, 0, 0, 0)
    [warning] = Filling(NIGHT, NIGHT.fitted(lasting(10 * DAY, 10)), load, load).warnings()
    assert "try --intervals 240" in warning


def test_the_loads_by_hand():
    halves = [(70, 99, 0), (50, 0, 0), (40, 2, 2), (0, 30, 20), (0, 20, 15), (1, 5, 5)]
    timeline = [Tally(*half, requests=1) for half in halves]
    load = Load.of(Score(0.5, 0, 0, 0, 0, 0, 0, timeline), lasting(3 * HOUR, 6))
    assert load == Load(0.5, peak_hour_backhaul=15, busiest_hour_backhaul=90, total_backhaul=275)


@pytest.mark.parametrize("sampled", [False, True])
def test_what_one_cell_was_asked_today_another_serves_tomorrow(tmp_path, monkeypatch, sampled):
    monkeypatch.setattr(study, "EXCERPT_REQUESTS", 40)
    monkeypatch.setattr(study, "EXCERPT_INTERVALS", 2)
    monkeypatch.setattr(study, "SAMPLE_REQUESTS", 200 if sampled else 1000)
    # At noon each day, cell a is asked for 100 new contents, and cell b for those of the day before.
    rows = [
        f"{day * DAY + 12 * HOUR + n},{day - (cell == 'b')}-{n},{10**6},{cell}\n"
        for day in range(3)
        for n in range(100)
        for cell in "ab"
    ]
    log = tmp_path / "log.csv"
    log.write_text("time,content,size,cell\n" + "".join(rows))
    flags = "--capacity 1GB --intervals 10 --idle-hours 23:00-05:00 --idle-backhaul 10Mbit"
    line = ["estimate", str(log), *flags.split(), "--output", str(tmp_path)]
    printed = CliRunner().invoke(app, line, catch_exceptions=False).stdout
    found = json.loads((tmp_path / "report.json").read_text())
    assert ("% of the contents" in " ".join(found["assumptions"])) == sampled
    without, filled = found["filling"]["without"], found["filling"]["with"]
    assert (without["served"], without["total_backhaul"]) == pytest.approx((0, 600e6))
    assert without["peak_hour_backhaul"] == pytest.approx(200e6, rel=0.03)
    # Of the 480 scored requests, 200 can be foreseen.
    assert filled["served"] == pytest.approx(200 / 480, abs=0.08)
    assert filled["peak_hour_backhaul"] == pytest.approx(100e6, rel=0.25)
    assert 600e6 < filled["total_backhaul"] < 800e6
    page = html.unescape((tmp_path / "report.html").read_text())
    for text in (printed, page, found["filling"]["text"]):
        assert "flat-rate links only" in text
        assert "needs the hub" in text
        assert f"{filled['served']:.1%}" in text
    _, serve, hub = re.findall("<pre>(.*?)</pre>", page)
    assert "--prefetch-price 05:00=1,23:00=0 --backhaul 10Mbit" in serve
    assert hub == "sbs-agent hub --fleet plan/fleet.toml"

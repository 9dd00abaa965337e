"""`fit --objective paper`, against logs whose truth is known."""

import tomllib

import numpy as np
import pytest

from precompute import parse_config, solve
from precompute.fit.paper import FIRST_COPIES, THRESHOLD, PaperDraft
from precompute.topology.layout import Layout
from sbs_agent.control.paper.resting import resting_levels
from sbs_agent.feeds import Request
from tests.support import command

ZIPF = 1 / np.arange(1, 401) / (1 / np.arange(1, 401)).sum()


def fitted(contents, layout=None, listed=20, seconds=2.0, capacity=20_000):
    log = [Request(row * seconds, name, None, 1000.0 + len(str(name))) for row, name in enumerate(contents)]
    draft = PaperDraft(layout or Layout(), listed)
    draft.fit_log(log, capacity, 0.01, real_sizes=True)
    return tomllib.loads(draft.toml())


def steady(requests=20_000):
    return np.random.default_rng(0).choice(400, requests, p=ZIPF).tolist()


def test_each_top_content_has_its_own_size_and_share_and_steady_ones_do_not_swing():
    contents = {content["id"]: content for content in fitted(steady())["content"]}
    assert len(contents) == 20
    assert [contents[name]["share"] for name in range(10)] == pytest.approx(ZIPF[:10], rel=0.15)
    assert (contents[0]["size"], contents[10]["size"]) == (1001, 1002)
    assert {content["volatility"] for content in contents.values()} == {0}


def test_a_content_that_rises_or_swings_is_told_from_the_rest():
    contents = steady(64_000)
    rng = np.random.default_rng(1)
    swing = 0.0
    for start in range(0, 64_000, 1000):
        swing = 0.6 * swing + rng.normal(0, 0.32)  # A standard deviation of 0.4.
        swinging = max(round(60 * (1 + swing)), 0)
        contents[start : start + swinging] = ["swings"] * swinging
        contents[start + 500 : start + 500 + start // 1000] = ["rises"] * (start // 1000)
    found = {content["id"]: content for content in fitted(contents)["content"]}
    swings = found["swings"]
    assert swings["volatility"] / (2 * swings["reversion"]) ** 0.5 / swings[
        "mean_popularity"
    ] == pytest.approx(0.4, abs=0.15)
    assert found["rises"]["initial_popularity"] > 1.15 * found["rises"]["mean_popularity"]


def test_the_period_follows_the_pace_of_the_log_and_not_its_length():
    period = fitted(steady())["period"]
    assert fitted(steady(), seconds=20.0)["period"] == pytest.approx(10 * period, rel=1e-3)
    assert fitted(steady(60_000))["period"] == pytest.approx(period, rel=0.15)


@pytest.mark.parametrize("cells", [1, 4, 12])
def test_cells_in_range_share_a_content(cells):
    config = fitted(steady(), Layout(cells, (tuple(range(cells)),)), listed=0)
    levels = resting_levels(solve(parse_config(config)))
    below, above = levels.at(np.zeros(2, int), THRESHOLD * np.array([0.9, 2]))
    assert (below, cells * above) == (0, pytest.approx(FIRST_COPIES, abs=0.12))


def test_any_id_comes_back_from_the_config_as_the_log_has_it():
    names = ['/a"b\\', "/é😀", "/\x1b[0m\x7f\n", "7", 7, -3]
    config = parse_config(fitted(names * 3, listed=None))
    assert [content.id for content in config.content] == names


@pytest.mark.parametrize("contents", [["only"], list(range(30)), ["a"] * 50])
def test_a_log_that_says_little_still_gives_a_config_that_solves(contents):
    assert solve(parse_config(fitted(contents, seconds=0.0))).header.unit == "auto"


@pytest.mark.parametrize(
    ("flags", "cause"),
    [(["--objective", "paper"], "needs a log"), (["log", "--contents", "5"], "needs --objective paper")],
)
def test_flags_that_do_not_go_together_are_refused(flags, cause):
    run = command("sbs-precompute", "fit", *flags)
    assert (run.returncode, cause in run.stderr) == (2, True)

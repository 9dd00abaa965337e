import json
import math
import tomllib
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import precompute
from precompute.cli import app
from precompute.fit.offload import OffloadDraft
from precompute.fit.restaurant import fit_restaurant
from precompute.topology.layout import Layout
from sbs_agent import InputError
from sbs_agent.feeds import Request

CONTENTS, RATE = 200, 0.05  # Equally popular contents, each requested RATE times a second.


def swinging(reversion, spread, seconds=20_000):
    """Poisson requests at rates that follow Ornstein-Uhlenbeck processes, with time in seconds."""
    rng, keep, log = np.random.default_rng(1), math.exp(-reversion), []
    swing = spread * rng.standard_normal(CONTENTS)
    for second in range(seconds):
        swing = keep * swing + spread * math.sqrt(1 - keep**2) * rng.standard_normal(CONTENTS)
        contents = np.repeat(np.arange(CONTENTS), rng.poisson(RATE * np.maximum(1 + swing, 0)))
        log += [Request(float(second), content, None, 10) for content in rng.permutation(contents).tolist()]
    return log


@pytest.fixture(scope="module")
def log():
    return swinging(0.01, 0.4)


def fitted(log, layout=None, capacity=100, real_sizes=False):
    draft = OffloadDraft(layout or Layout())
    draft.fit_log(log, capacity, 0.01, real_sizes)
    return draft


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("pair.json").write_text('{"cells": 2, "spots": [[0], [0, 1], [1, 0], [1, 0]]}')
    Path("log.csv").write_text("at,asset\n" + "".join(f"{n},{n % 30}\n" for n in range(90)))
    return lambda arguments: CliRunner().invoke(app, ["fit", *arguments.split()])


@pytest.mark.parametrize(("theta", "nu"), [(200, 0.0), (300, 0.3), (500, 0.6)])
def test_theta_and_nu_are_recovered_from_stick_breaking(theta, nu):
    rng = np.random.default_rng(0)
    breaks = rng.beta(1 - nu, theta + nu * np.arange(1, 10**6))
    left = np.cumprod(1 - breaks)
    counts = rng.multinomial(50_000, np.append(breaks * np.append(1, left[:-1]), left[-1]))
    # What falls beyond the last stick is dust: each such request has a content of its own.
    found = fit_restaurant(np.append(counts[:-1][counts[:-1] > 0], np.ones(counts[-1])))
    assert found == (pytest.approx(theta, rel=0.2), pytest.approx(nu, abs=0.03))


def test_swings_are_recovered_in_seconds_and_in_game_time(log):
    draft, volatility = fitted(log), 0.4 * math.sqrt(2 * 0.01)
    assert draft.measured["reversion_per_second"] == pytest.approx(0.01, rel=0.15)
    assert draft.measured["volatility_per_root_second"] == pytest.approx(volatility, rel=0.1)
    assert draft.config["reversion"] == pytest.approx(0.01 / RATE, rel=0.15)
    assert draft.config["volatility"] == pytest.approx(volatility / math.sqrt(RATE), rel=0.1)


def test_a_cell_that_hears_half_the_log_has_a_slower_clock(log):
    draft = fitted(log, Layout(2, ((0,), (1,))), capacity=1000, real_sizes=True)
    assert draft.measured["unit_seconds"] == pytest.approx(2 / RATE, rel=0.03)
    assert draft.config["reversion"] == pytest.approx(2 * 0.01 / RATE, rel=0.15)


def test_a_log_without_times_fits_the_same_game(log):
    draft = fitted([request._replace(time=None) for request in log])
    assert draft.config == fitted(log).config
    assert "reversion_per_second" not in draft.measured


@pytest.mark.parametrize(
    ("process", "capacity", "reason"),
    [
        ((0.01, 0, 5000), 100, "sampling noise"),
        ((1e-5, 0.4, 20), 100, "too short"),
        ((0.01, 0.4, 500), CONTENTS, "hold every content"),
    ],
)
def test_what_the_log_cannot_show_keeps_its_default(process, capacity, reason):
    draft = fitted(swinging(*process), capacity=capacity)
    assert not {"reversion", "volatility"} & set(draft.config)
    assert reason in draft.notes[-1]


def test_a_steady_trend_is_not_taken_for_reversion():
    rng = np.random.default_rng(0)
    slopes = np.resize([0.9, -0.9], CONTENTS)
    draws = [rng.choice(CONTENTS, 500, p=(1 + slopes * t) / CONTENTS) for t in np.linspace(-1, 1, 100)]
    log = [Request(None, content, None, None) for content in np.concatenate(draws).tolist()]
    draft = fitted(log, Layout(32, tuple((cell,) for cell in range(32))))
    assert "too slowly" in draft.notes[-1]


def test_a_narrow_spread_is_widened_openly_and_solves():
    draft = OffloadDraft(Layout())
    draft.config |= {"reversion": 2, "volatility": 0.1}
    draft.make_solvable()
    config = precompute.parse_config(tomllib.loads(draft.toml()))
    assert (config.reversion, config.volatility) == (2, 0.4)
    assert "`volatility` was raised" in draft.toml()
    assert max(game.exploitability for game in precompute.solve(config).header.games) <= 1e-3


def test_a_fitted_game_that_does_not_solve_gives_way_to_the_defaults():
    draft = OffloadDraft(Layout())
    draft.config |= {"reversion": 2, "volatility": 1e4}
    draft.make_solvable()
    assert draft.config == {"objective": "offload", "coverage": [1.0]}
    assert "does not solve" in draft.notes[0]


def test_a_layout_alone_gives_its_coverage(run):
    assert tomllib.loads(run("--layout pair.json").stdout) == {
        "objective": "offload",
        "coverage": [0.25, 0.75],
    }


def test_the_written_config_is_the_reported_one(run):
    done = run("log.csv --content-column asset --time-column at --output c.toml --json")
    report = json.loads(done.stdout)
    assert precompute.load_config("c.toml") == precompute.parse_config(report["config"])
    assert [report["measured"][key] for key in ("requests", "contents", "capacity")] == [90, 30, 20]
    assert report["notes"][0] in done.stderr


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ("", "give a trace"),
        ("log.csv --radius 5", "--radius"),
        ("log.csv --capacity nan", "capacity"),
        ("log.csv --output log.csv", "input file"),
        ("log.csv --layout pair.json --output pair.json", "input file"),
        ("absent.csv --output log.csv", "absent.csv"),
    ],
)
def test_bad_input_is_named(run, arguments, named):
    error = run(arguments).exception
    assert isinstance(error, InputError)
    assert named in str(error)

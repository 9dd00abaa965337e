"""Algorithm 1 on tables that carry a period and a unit of popularity."""

import re
from functools import cache

import numpy as np
import pytest

import precompute
from sbs_agent import Controller, InputError, Popularity, Requests, Settings, Storage, Tables, Tick
from tests.support import ROOT, offload_tables, wired_agent

# Popularity stands still and the terminal cost is linear, so v_Q = 2 wherever no bound is reached.
LINEAR = {"terminal_power": 1, "terminal_weight": 2, "backhaul": 0.5, "discard_rate": 0.1}
ZIPF = 1 / np.arange(1, 501) / (1 / np.arange(1, 501)).sum()


@cache
def solved(**keys):
    still = {"neighbours": 0, "reversion": 0, "volatility": 0, "storage_weight": 0, "classes": 1}
    return precompute.solve(precompute.parse_config(still | keys))


def catalogue_tables(**keys):
    return solved(**{"unit": "auto", "period": 4, "discard_rate": 0.002, "cold_discard_rate": 0.5, **keys})


def prefetch_rate(tables, probe, settings=None, dt=0.6):
    """Of the content "a", in fractions a second."""
    tick = Tick(seq=1, time=6, dt=dt, storage=Storage(10, ["a"], [0.3]), popularity=probe)
    return sum(Controller(tables, settings).tick(tick).prefetch.fractions) / dt


def obey(decision, held):
    for amounts, sign in ((decision.discard, -1), (decision.prefetch, 1)):
        for content, fraction in zip(amounts.ids, amounts.fractions, strict=True):
            held[content] = held.get(content, 0) + sign * fraction


def play(controller, ticks, shares=ZIPF, held=None, capacity=20, **live):
    """Obey the decisions on steady demand, and return the fractions held."""
    held = dict(held or {})
    for _ in range(ticks):
        seq = (controller.seq or 0) + 1
        requests = Requests(range(len(shares)), 2000 * shares)
        storage = Storage(capacity, list(held), list(held.values()))
        decision = controller.tick(Tick(seq=seq, time=seq, dt=1, storage=storage, requests=requests, **live))
        obey(decision, held)
    return held


@pytest.mark.parametrize(
    ("probe", "x"), [({"x": [0.4]}, 0.4), ({"shares": [0.004]}, 0.4), ({"shares": [0.5]}, 1.0)]
)
def test_a_probed_x_enters_the_law_as_it_is_and_a_share_is_divided_by_the_unit(probe, x):
    found = prefetch_rate(solved(**LINEAR, unit=0.01, period=60), Popularity(["a"], **probe))
    assert 60 * found == pytest.approx(0.5 - 1 / (4.7 * x * 2), abs=0.002)


def test_a_probed_x_is_not_rescaled_by_a_unit_that_the_agent_finds():
    found = prefetch_rate(solved(**LINEAR, unit="auto", period=60), Popularity(["a"], [0.4]))
    assert 60 * found == pytest.approx(0.5 - 1 / (4.7 * 0.4 * 2), abs=0.002)


@pytest.mark.parametrize("probe", [{}, {"x": [0.1], "shares": [0.1]}])
def test_a_probe_has_one_meaning(probe):
    with pytest.raises(InputError, match="either `x` or `shares`"):
        Popularity(["a"], **probe)


@pytest.mark.parametrize(("settings", "period"), [({}, 60), ({"period": 1.0}, 1), ({"period": 7}, 7)])
def test_a_period_that_was_chosen_wins_over_the_tables_own(settings, period):
    tables = solved(**LINEAR, unit=0.01, period=60)
    found = prefetch_rate(tables, Popularity(["a"], [0.4]), Settings(**settings), dt=0.01)
    assert period * found == pytest.approx(0.5 - 1 / (4.7 * 0.4 * 2), abs=0.002)
    with wired_agent(tables, Settings(**settings)) as wire:
        assert wire.ask("status")["settings"]["period"] == period


@pytest.mark.parametrize("capacity", [5, 60])
def test_the_unit_fills_any_disk_to_the_levels_of_the_closed_form(capacity):
    controller = Controller(catalogue_tables())
    held = play(controller, 400, capacity=capacity)
    x = np.minimum(ZIPF / controller.unit, 1)
    levels = np.maximum(1 - 1 / (2 * 4.7 * x), 0)  # Where v_Q = 2 Q equals 1 / (R x B).
    assert sum(held.values()) == pytest.approx(capacity, rel=0.06)
    assert [held.get(content, 0) for content in range(500)] == pytest.approx(levels, abs=0.07)


def test_contents_that_have_gone_cold_make_way():
    controller = Controller(catalogue_tables())
    held = play(controller, 80, ZIPF[::-1], play(controller, 40))
    assert held[499] > 0.8
    assert sum(held[content] for content in range(20)) < 0.01


def listing(*contents):
    keys = {"unit": "auto", "period": 4, "per_byte": True, "discard_rate": 0.002, "cold_discard_rate": 0.5}
    return precompute.solve(precompute.parse_config({**keys, "classes": 1, "content": contents}))


def test_a_listed_content_is_prefetched_unasked_at_its_size_and_given_up_if_nobody_comes():
    tables = listing({"id": "ghost", "size": 1000, "storage": 1000, "share": 0.5})
    first = Controller(tables).tick(Tick(seq=1, time=0, dt=4, storage=Storage(100)))
    assert first.prefetch.ids == ["ghost"]
    assert 0 < 1000 * first.prefetch.fractions[0] <= 100
    controller = Controller(tables)
    held = play(controller, 1)
    assert held["ghost"] > 0
    assert play(controller, 30, held=held)["ghost"] == pytest.approx(0)


@pytest.mark.parametrize(
    ("keys", "live", "cause"),
    [
        ({"unit": None}, {}, "no unit of popularity.*fit LOG --objective paper"),
        ({"unit": 10.0}, {}, "`unit` of 10.*Lower it"),
        ({"terminal_weight": 0.01}, {}, "Raise `terminal_weight`"),
        ({}, {"rate": 0.2}, "rate of 0.2 .*Solve again"),
        ({}, {"backhaul": 0}, "Raise `backhaul`"),
        ({"period": 1e6}, {}, "Shorten --period"),
    ],
)
def test_a_cell_that_caches_nothing_names_the_cause_and_the_cure(keys, live, cause):
    controller = Controller(catalogue_tables(**keys))
    assert sum(play(controller, 60, np.full(500, 0.002), **live).values()) < 1
    assert re.search(f"cache nothing.*{cause}", controller.misfits(controller.tables)[-1])


def test_tables_that_would_cache_nothing_are_doubted_before_a_swap():
    controller = Controller(offload_tables())
    play(controller, 60, np.full(500, 0.002))
    assert controller.misfits(controller.tables) == controller.misfits(catalogue_tables()) == []
    assert "no unit of popularity" in controller.misfits(catalogue_tables(unit=None))[0]


def test_released_tables_decide_as_they_did():
    """The fractions were worked out by the release that wrote the sample."""
    controller = Controller(Tables.load(ROOT / "tests/samples/paper-v1.npz"), Settings(period=20))
    rng, held = np.random.default_rng(0), {}
    for seq in range(12):
        tick = Tick(
            seq=seq,
            time=3 * seq,
            dt=3,
            storage=Storage(1.2, list(held), list(held.values())),
            requests=Requests(["a", "p", "q"], rng.integers(0, 30, 3)),
            rate=3 + seq / 2,
            popularity=Popularity(["p"], [0.6]) if seq % 3 == 0 else None,
        )
        obey(controller.tick(tick), held)
    assert held == pytest.approx({"a": 0.431155675220, "p": 0.505683124233, "q": 0.263161200547}, abs=1e-11)


def test_the_sample_of_format_2_opens_whole():
    header = Tables.load(ROOT / "tests/samples/paper-v2.npz").header
    assert (header.format_version, header.unit, header.period, header.cold_discard_rate) == (
        2,
        "auto",
        600,
        0.5,
    )
    assert (header.games[0].bytes, header.games[0].share, header.games[0].storage) == (2e6, 0.25, 0.5)
    assert solved(**LINEAR).header.format_version == 1

"""Proposition 1, over the wire, against its closed form."""

import itertools
import math

import pytest

from tests.support import closed_form_tables, running_agent

PERIOD = 60


@pytest.fixture(scope="module")
def prefetch_rate(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "tables.npz"
    closed_form_tables().save(path)
    seq = itertools.count()
    with running_agent(path, "--period", PERIOD) as (_, wire):

        def ask(name, x, t, span=0.01, **live):
            storage = {"capacity": 100, "ids": [name], "held": [0.3]}
            probe = {"ids": ["a", 7, name], "x": [0, 0, x]}
            time = PERIOD * (3 + t)
            reply = wire.ask(
                "tick", seq=next(seq), time=time, dt=PERIOD * span, storage=storage, popularity=probe, **live
            )
            return (
                dict(zip(reply["prefetch"]["ids"], reply["prefetch"]["fractions"], strict=True)).get(name, 0)
                / span
            )

        yield ask


def proposition(x, rate, t, size=1.0, backhaul=0.5):
    return max(backhaul - 1 / (rate * x * (2 - 0.1 * (1 - t))), 0) / size


@pytest.mark.parametrize(("name", "size"), [("a", 1.0), (7, 0.8), ("unlisted", 1.0)])
def test_rates_and_popularities_off_the_grid(prefetch_rate, name, size):
    for x, rate, t in itertools.product([0.02, 0.237, 0.611, 0.99], [1.3, 4.7, 9.1], [0.03, 0.71]):
        assert prefetch_rate(name, x, t, rate=rate) == pytest.approx(proposition(x, rate, t, size), abs=0.002)


def test_a_long_interval_integrates_the_rate(prefetch_rate):
    integral = 0.5 * 0.8 - math.log(1.99 / 1.91) / (0.1 * 3.3 * 0.52)
    assert 0.8 * prefetch_rate("a", 0.52, 0.1, span=0.8, rate=3.3) == pytest.approx(integral, abs=0.002)


def test_sinr_sets_the_rate_until_another_is_given(prefetch_rate):
    expected = pytest.approx(proposition(0.7, math.log(1 + 100), 0.5), abs=0.002)
    assert prefetch_rate("a", 0.7, 0.5, sinr_db=20) == expected
    assert prefetch_rate("a", 0.7, 0.5) == expected


def test_the_live_backhaul_enters_the_law(prefetch_rate):
    found = prefetch_rate("a", 0.7, 0.5, rate=6, backhaul=0.3 / PERIOD)
    assert found == pytest.approx(proposition(0.7, 6, 0.5, backhaul=0.3), abs=0.002)

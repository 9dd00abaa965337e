"""The deviator's gains, against a game that can be solved by hand."""

import numpy as np
import pytest

from precompute.config import Content, InitialQ, PaperConfig, PaperGrid
from sbs_emulator.experiments.deviation import gains, measure_deviation


def test_gains_match_the_closed_form():
    """With v_Q = 1 throughout, acting on the price a when it is b loses b (a / b - 1 - log(a / b))."""
    config = PaperConfig(
        rate=2.5,
        neighbours=0,
        reversion=0,
        volatility=0,
        storage_weight=0,
        terminal_power=1,
        content=(Content(mean_popularity=0.5),),
        initial_q=InitialQ(sd=0),
        grid=PaperGrid(x=3),
    )
    overlaps = np.array([0, 0.05, 0.1])
    assumed, true = 0.8, 0.8 * (1 + overlaps)
    equilibrium_cost = -assumed * np.log(assumed) + 0.7 + 0.1 - (1 - assumed)

    def loss(price):
        return true * (price / true - 1 - np.log(price / true)) / equilibrium_cost

    foresight, reacting = gains(config, np.repeat(overlaps[:, None], 80, axis=1))
    assert foresight == pytest.approx(loss(assumed), abs=1e-9)
    assert reacting == pytest.approx(loss(assumed) - loss((assumed + true) / 2), abs=1e-9)


def test_the_bounds_are_ordered_and_fall_as_one_over_the_other_cells():
    config = PaperConfig(content=(Content(),), classes=0, grid=PaperGrid(x=19, q=31, t=40))
    two, five = (measure_deviation(config, count, seed=0) for count in (2, 5))
    assert 0 < two.reacting.mean < two.foresight.mean
    assert 0 < five.reacting.mean < five.foresight.mean
    assert two.foresight.mean / five.foresight.mean == pytest.approx(4, rel=0.4)

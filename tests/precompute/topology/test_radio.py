import pytest

from precompute import Radio, parse_config


@pytest.mark.parametrize(
    ("users", "cells", "rate"), [(1e-4, 0.03, 4.715), (1e-4, 0.005, 1.543), (2.5e-4, 0.03, 2.980)]
)
def test_rate_bound(users, cells, rate):
    assert Radio(user_density=users, cell_density=cells).rate_bound == pytest.approx(rate, abs=5e-4)


def test_with_few_users_each_keeps_one_cell_active():
    assert Radio(user_density=1e-6, cell_density=0.01).active_probability == pytest.approx(1e-4, rel=1e-3)


def test_densities_stand_in_for_rate_and_neighbours():
    config = parse_config({"radio": {"cell_density": 0.03}})
    assert (config.nominal_rate, config.others_in_range) == pytest.approx((4.715, 3), abs=5e-4)


def test_densities_give_a_poisson_coverage():
    one, two, three, *rest = parse_config({"objective": "offload", "radio": {}}).shares_in_range
    assert (two / one, three / two, one + two + three + sum(rest)) == pytest.approx((3 / 2, 3 / 3, 1))

import math

import numpy as np
import pytest
from scipy import integrate, special

from precompute import Radio
from precompute.topology.network import RadioLinks, draw_rates, simulate_rates
from sbs_agent import InputError


def exact_mean_rate(radio, interferers):
    """The integral of P(rate > t), from the Laplace functional of Poisson interferers of this density."""
    t, (nodes, weights) = np.linspace(0, 32, 641), np.polynomial.legendre.leggauss(100)
    threshold = np.expm1(t)

    def at_distance(r):
        loss = max(r, 1) ** radio.path_loss_exponent
        far = r + (radio.radius - r) * (nodes + 1) / 2
        ratio = threshold[:, None] * loss / np.maximum(far, 1) ** radio.path_loss_exponent
        blocked = (ratio / (1 + ratio) * 2 * np.pi * far) @ weights * (radio.radius - r) / 2
        noise = threshold * loss * radio.noise / radio.antennas
        tail = np.exp(-noise - interferers / math.sqrt(radio.antennas) * blocked)
        nearest = 2 * np.pi * radio.cell_density * r * np.exp(-np.pi * radio.cell_density * r**2)
        return nearest * integrate.simpson(tail, x=t)

    return integrate.quad(at_distance, 0, radio.radius, points=[1])[0]


def test_with_few_users_cells_sleep_and_noise_alone_limits_the_rate():
    radio = Radio(user_density=1e-4, noise_dbm=0, antennas=4)
    rates = simulate_rates(radio, 6000, seed=0)
    assert rates.mean() == pytest.approx(exact_mean_rate(radio, 0), abs=4 * rates.std() / math.sqrt(6000))
    assert (rates == 0).mean() == pytest.approx(math.exp(-3), abs=0.01)


@pytest.mark.parametrize("antennas", [1, 16])
def test_with_many_users_every_cell_interferes(antennas):
    radio = Radio(user_density=0.6, antennas=antennas, noise_dbm=-20)
    mean = simulate_rates(radio, 250_000, seed=0).mean()
    assert mean == pytest.approx(exact_mean_rate(radio, radio.cell_density), rel=0.03)


def test_only_a_cell_that_is_awake_interferes():
    radio, rng = Radio(), np.random.default_rng(0)
    links = RadioLinks.between(np.zeros((40_000, 2)), np.array([[0, 2.0], [4, 0], [9, 0]]), radio.radius)
    d, ratio = 16 * radio.noise, 16
    assert draw_rates(radio, links, np.array([0, 2]), rng).mean() == pytest.approx(special.exp1(d), rel=0.01)
    crowded = draw_rates(radio, links, np.array([0, 1]), rng).mean()
    assert crowded == pytest.approx(ratio * math.log(ratio) / (ratio - 1), rel=0.015)


def test_rates_are_seeded():
    first, again, other = (simulate_rates(Radio(), 50, seed).tolist() for seed in (1, 1, 2))
    assert (len(first), first) == (50, again)
    assert first != other


def test_a_huge_network_is_refused():
    with pytest.raises(InputError, match="too large"):
        simulate_rates(Radio(radius=1e5), 10, 0)

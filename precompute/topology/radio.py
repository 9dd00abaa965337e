"""The paper's radio model in closed form, with lengths in metres. `network` simulates it link by link."""

import math
from typing import Annotated

import msgspec
from scipy import special

MAX_CELLS_IN_RANGE = 256

Density = Annotated[float, msgspec.Meta(ge=1e-12, le=100)]
Decibels = Annotated[float, msgspec.Meta(ge=-200, le=200)]


class Radio(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """The radio model's parameters.

    Cells and users are Poisson processes, with densities per square metre. Fading is Rayleigh with mean 1.
    """

    user_density: Density = 1e-4
    cell_density: Density = 0.03
    radius: Annotated[float, msgspec.Meta(ge=1, le=1e5)] = 10 / math.sqrt(math.pi)
    antennas: Annotated[int, msgspec.Meta(ge=1, le=4096)] = 1
    path_loss_exponent: Annotated[float, msgspec.Meta(gt=2, le=8)] = 4.0
    power_dbm: Decibels = 23.0
    noise_dbm: Decibels = -70.0

    @property
    def cells_in_range(self) -> float:
        """The mean number of cells in a reception ball."""
        return self.cell_density * math.pi * self.radius**2

    @property
    def active_probability(self) -> float:
        """The chance that a cell has a user, and so transmits."""
        return 1 - math.pow(1 + self.user_density / (3.5 * self.cell_density), -3.5)

    @property
    def noise(self) -> float:
        """Noise power over transmit power."""
        return math.pow(10, (self.noise_dbm - self.power_dbm) / 10)

    @property
    def interference(self) -> float:
        """Interference normalised by cell density and antennas, over transmit power."""
        alpha = self.path_loss_exponent
        near_field = 1 + (1 - math.pow(self.radius, 2 - alpha)) / (alpha - 2)
        crowding = (self.user_density * math.pi * self.radius) ** 2
        return crowding * near_field / (math.sqrt(self.antennas) * math.pow(self.cell_density, alpha / 2))

    @property
    def rate_bound(self) -> float:
        """E log(1 + g / d) in nat/s/Hz at unit path gain, which for exponential g is exp(d) E1(d)."""
        densification = self.antennas * math.pow(self.cell_density, self.path_loss_exponent / 2)
        d = self.noise / densification + self.interference
        return math.exp(d) * float(special.exp1(d)) if d < 500 else 1 / (d + 1)

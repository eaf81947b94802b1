"""A pixelated sensor, and the charge cloud in it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import constants

from .._core import checks
from .._core.checks import Floats

TEMPERATURE_K = 300


class Material(NamedTuple):
    atoms: dict[str, float]
    density_g_cm3: float
    pair_energy_ev: float
    permittivity: float


MATERIALS = {
    "CdTe": Material({"Cd": 1, "Te": 1}, 5.85, 4.43, 10.2),
    "CZT": Material({"Cd": 0.9, "Zn": 0.1, "Te": 1}, 5.78, 4.64, 10.9),
    "Si": Material({"Si": 1}, 2.33, 3.62, 11.7),
    "GaAs": Material({"Ga": 1, "As": 1}, 5.32, 4.2, 12.9),
}


@dataclass(frozen=True)
class Sensor:
    """A slab of "CdTe", "CZT", "Si" or "GaAs" with square pixels on the side away from the beam.

    `noise_kev` is the rms electronic noise. A pixel makes a pulse if it collects at least
    `min_deposit_kev` before noise; the incoming rate counts those pulses.
    """

    material: str
    pitch_um: float
    thickness_um: float
    bias_v: float
    noise_kev: float
    min_deposit_kev: float = 1.0

    def __post_init__(self) -> None:
        checks.choice("material", self.material, MATERIALS)
        for name, low, high in (
            ("pitch_um", 10, 1e5),
            ("thickness_um", 1, 1e5),
            ("bias_v", 1, 1e5),
            ("noise_kev", 0, 100),
            ("min_deposit_kev", 0.01, 1000),
        ):
            object.__setattr__(self, name, checks.number(name, getattr(self, name), low, high))

    def cloud_sigma_um(self, energy_kev: Floats | float, drift_um: Floats | float) -> Floats:
        """The rms width, along one axis, of a deposit's charge after drifting to the pixels."""
        import xraydb

        material = MATERIALS[self.material]
        # Mobility × drift time in a uniform field. The mobility itself drops out.
        mobility_time = drift_um * self.thickness_um * 1e-12 / self.bias_v
        diffusion = 2 * constants.k * TEMPERATURE_K / constants.e * mobility_time
        charge = constants.e * energy_kev * 1e3 / material.pair_energy_ev
        permittivity = material.permittivity * constants.epsilon_0
        repulsion_radius = np.cbrt(3 * charge * mobility_time / (4 * np.pi * permittivity))

        def mean(of: str) -> float:
            values = [getattr(xraydb, of)(element) for element in material.atoms]
            return float(np.average(values, weights=list(material.atoms.values())))

        # The electron's track: a ball whose diameter is the Kanaya–Okayama range.
        range_um = 0.0276 * mean("atomic_mass") / mean("atomic_number") ** 0.89
        track_radius = range_um * np.power(energy_kev, 1.67) / material.density_g_cm3 / 2e6
        # A uniform ball of radius R has a variance of R²/5 along each axis.
        return np.sqrt(diffusion + (repulsion_radius**2 + track_radius**2) / 5) * 1e6

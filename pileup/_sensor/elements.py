"""Each element's cross sections, K shell and form factor, from xraydb."""

from functools import cache
from typing import NamedTuple

import numpy as np

from .._core.checks import Floats
from .sensor import MATERIALS

MIN_PHOTON_KEV, MAX_PHOTON_KEV = 0.5, 800.0  # where the Elam tables are reliable
PROCESSES = ("photo", "incoh", "coh")
_GRID_POINTS = 2**15  # an absorption edge is misplaced by at most 0.012 %
_GRID_KEV = np.geomspace(MIN_PHOTON_KEV, MAX_PHOTON_KEV, _GRID_POINTS)
TRANSFER_SQUARED = np.linspace(0, 6, 2000) ** 2  # (sin(θ/2)/λ)² in 1/Å², as far as f0 is given


class Element(NamedTuple):
    k_edge_kev: float
    k_photon_chance: float  # that an absorption above the edge gives a K photon
    k_lines_kev: Floats
    k_line_shares: Floats
    form_factor_integral: Floats  # ∫F² over TRANSFER_SQUARED


def grid_index(energies_kev: Floats) -> np.ndarray:
    position = np.log(energies_kev / MIN_PHOTON_KEV) / np.log(MAX_PHOTON_KEV / MIN_PHOTON_KEV)
    return np.rint(np.clip(position, 0, 1) * (_GRID_POINTS - 1)).astype(int)


@cache
def attenuation_per_um(material: str) -> Floats:
    """Over (grid index, element × process), summed cumulatively along the last axis."""
    import xraydb

    atoms, density_g_cm3 = MATERIALS[material][:2]
    masses = {symbol: number * xraydb.atomic_mass(symbol) for symbol, number in atoms.items()}
    grid_ev = np.clip(_GRID_KEV * 1e3, 500.001, 799_999)
    partial = [
        xraydb.mu_elam(symbol, grid_ev, kind) * density_g_cm3 * mass / sum(masses.values()) / 1e4
        for symbol, mass in masses.items()
        for kind in PROCESSES
    ]
    return np.cumsum(partial, axis=0).T.copy()


@cache
def element(symbol: str) -> Element:
    import xraydb

    edge, lines = xraydb.xray_edge(symbol, "K"), xraydb.xray_lines(symbol, "K").values()
    intensities = np.array([line.intensity for line in lines])
    squared = xraydb.f0(symbol, np.sqrt(TRANSFER_SQUARED)) ** 2
    return Element(
        edge.energy / 1e3,
        (1 - 1 / edge.jump_ratio) * edge.fyield,
        np.array([line.energy / 1e3 for line in lines]),
        intensities / intensities.sum(),
        np.append(0, np.cumsum((squared[1:] + squared[:-1]) / 2 * np.diff(TRANSFER_SQUARED))),
    )


def k_lines_kev(symbol: str) -> dict[str, float]:
    """Kα1 and Kβ1, for marking them on a plot."""
    import xraydb

    lines = xraydb.xray_lines(symbol, "K")
    return {f"{symbol} Kα": lines["Ka1"].energy / 1e3, f"{symbol} Kβ": lines["Kb1"].energy / 1e3}

"""Putting a spectrum on evenly spaced energies, where convolution is cheap."""

import numpy as np

from .._core.checks import Floats, Integers
from .._core.spectrum import Spectrum


def pieces(spectrum: Spectrum, cuts_kev: Floats) -> tuple[Floats, Floats]:
    """The mean energy and weight of each piece of the spectrum, after cutting its bins."""
    if spectrum.is_lines:
        return spectrum.lower_kev, spectrum.weights
    edges = np.append(spectrum.lower_kev, spectrum.upper_kev[-1])
    cuts = np.union1d(edges, cuts_kev[(cuts_kev > edges[0]) & (cuts_kev < edges[-1])])
    density = spectrum.weights / np.diff(edges)
    weights = density[np.searchsorted(edges, cuts[:-1], "right") - 1] * np.diff(cuts)
    return ((cuts[1:] + cuts[:-1]) / 2)[weights > 0], weights[weights > 0]


def on_nodes(spectrum: Spectrum, start_kev: float, step_kev: float, nodes: int) -> Floats:
    """Weights at start + k · step, shared between neighbours so that the mean is kept.

    There is one entry more than `nodes`: the weight that lies beyond them.
    """
    energies_kev, weights = pieces(spectrum, start_kev + step_kev * np.arange(nodes + 1))
    position = np.clip((energies_kev - start_kev) / step_kev, 0, nodes)
    left = np.minimum(position.astype(int), nodes - 1)
    right_weights = weights * (position - left)
    return np.bincount(
        np.append(left, left + 1), np.append(weights - right_weights, right_weights), nodes + 1
    ).astype(float)


def octaves(thresholds_kev: Floats) -> list[tuple[float, Integers]]:
    """Group the thresholds under the next power of two: (that power, their indices).

    Each group gets its own lattice. Low thresholds are thus resolved as well as high ones,
    and no result depends on which other thresholds were asked for.
    """
    tops_kev = 2.0 ** np.ceil(np.log2(np.clip(thresholds_kev, 2.0**-20, 2.0**31)))
    return [(float(top), np.flatnonzero(tops_kev == top)) for top in np.unique(tops_kev)]

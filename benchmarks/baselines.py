"""Other ways to simulate the same counter. Each returns recorded rates in 1/s."""

import warnings

import numba
import numpy as np
from numpy.typing import NDArray
from scipy.signal import oaconvolve

import pileup

Floats = NDArray[np.floating]


def draws(spectrum: pileup.Spectrum, rate: float, pulses: int) -> tuple[Floats, Floats]:
    """Arrival times in ns and energies, with numpy's usual tools."""
    random = np.random.default_rng(1)
    bins = random.choice(spectrum.weights.size, pulses, p=spectrum.weights)
    energies_kev = random.uniform(spectrum.lower_kev[bins], spectrum.upper_kev[bins])
    return random.exponential(1e9 / rate, pulses).cumsum(), energies_kev


def floor(pulses: int) -> None:
    """(d) One exponential and one uniform number for each pulse, from the quickest generator."""
    random, block = np.random.Generator(np.random.SFC64(1)), np.empty(2**15)
    for _ in range(pulses // block.size):
        random.standard_exponential(out=block)
        random.random(out=block)


def time_grid(
    spectrum: pileup.Spectrum,
    width_ns: int,
    retrigger_ns: int,
    rate: float,
    thresholds_kev: Floats,
    pulses: int,
) -> Floats:
    """(a) The paper's method: a 1 ns grid, a convolution, a compiled scan for each threshold."""
    times_ns, energies_kev = draws(spectrum, rate, pulses)
    arrivals = np.bincount(times_ns.astype(int), energies_kev)
    signal = oaconvolve(arrivals, np.ones(width_ns))[: arrivals.size]
    return _scan_samples(signal, thresholds_kev, retrigger_ns) / signal.size * 1e9


@numba.njit
def _scan_samples(signal: Floats, thresholds_kev: Floats, retrigger_ns: int) -> Floats:
    counts = np.zeros(thresholds_kev.size)
    for k, threshold in enumerate(thresholds_kev):
        i = 0
        while i < signal.size:
            if signal[i] > threshold:
                counts[k] += 1
                i += retrigger_ns
            else:
                i += 1
    return counts


def event_loop(
    spectrum: pileup.Spectrum,
    width_ns: float,
    retrigger_ns: float,
    rate: float,
    thresholds_kev: Floats,
    pulses: int,
) -> Floats:
    """(b) The waveform as a list of edges, and one compiled pass over it for each threshold."""
    times_ns, energies_kev = draws(spectrum, rate, pulses)
    edges_ns = np.append(times_ns, times_ns + width_ns)
    order = np.argsort(edges_ns, kind="stable")
    levels = np.append(energies_kev, -energies_kev)[order].cumsum()
    return _scan_edges(edges_ns[order], levels, thresholds_kev, retrigger_ns) / times_ns[-1] * 1e9


@numba.njit
def _scan_edges(
    edges_ns: Floats, levels: Floats, thresholds_kev: Floats, retrigger_ns: float
) -> Floats:
    counts = np.zeros(thresholds_kev.size)
    for k, threshold in enumerate(thresholds_kev):
        ready_ns, count = 0.0, 0
        for i in range(edges_ns.size - 1):
            if levels[i] > threshold:
                ready_ns = max(ready_ns, edges_ns[i])
                while ready_ns < edges_ns[i + 1]:
                    count += 1
                    ready_ns += retrigger_ns
        counts[k] = count
    return counts


def stingray(rate: float, dead_ns: float, paralyzable: bool, pulses: int) -> Floats:
    """(c) Stingray's dead-time filter: one line and one threshold."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about its optional dependencies
        from stingray.filters import filter_for_deadtime

    times_s = np.random.default_rng(1).exponential(1 / rate, pulses).cumsum()
    kept = filter_for_deadtime(times_s, dead_ns / 1e9, paralyzable=paralyzable)
    return np.array([kept.size / times_s[-1]])

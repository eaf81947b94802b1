"""The sensor and the array against a measurement and two other simulations. Nothing is tuned.

python -m benchmarks.outside [FILE]

FILE holds MYTHEN threshold scans, with the columns photon_kev, threshold_kev and counts_au.
docs/checks.md says where the outside figures come from.
"""

import sys
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from scipy import optimize, special

import pileup

PCTK_THRESHOLDS_KEV = 20, 50, 65, 80
PCTK_COUNTS = np.array([0.711, 0.175, 0.078, 0.048])  # per photon, in the bin above each threshold
PCTK_CORRELATION = 0.064
TAGUCHI_DEAD_TIMES_NS = {False: 25.8, True: 140.5}  # by summing
MYTHEN_LOWEST_KEV = 4.5  # below it the scans rise with the noise


def mythen(path: str) -> None:
    """A square of 100 µm has the edge for its area of a strip of 50 µm."""
    print("| Bias (V) | Photons (keV) | Fitted noise (keV) | Rms difference over rms counts |")
    scans = pd.read_csv(path).query(f"threshold_kev > {MYTHEN_LOWEST_KEV}")
    for bias_v in 90, 120, 150:
        sensor = pileup.Sensor("Si", 100, 320, bias_v, noise_kev=0, min_deposit_kev=0.1)
        for photon_kev, scan in scans.groupby("photon_kev"):
            line = pileup.Spectrum.from_lines(photon_kev, 1)
            noise_kev, misfit = _fitted(
                pileup.detect(line, sensor, 400_000, 0, 0.05).spectrum, scan
            )
            print(f"| {bias_v} | {photon_kev:g} | {noise_kev:.2f} | {misfit:.1%} |")


def _fitted(heights: pileup.Spectrum, scan: pd.DataFrame) -> tuple[float, float]:
    """The noise that fits a scan best, with a free scale, and the misfit that is left."""
    above_kev = (heights.lower_kev + heights.upper_kev) / 2 - scan[["threshold_kev"]].to_numpy()
    counts = scan.counts_au.to_numpy()

    def misfit(noise_kev: float) -> float:
        model = special.ndtr(above_kev / noise_kev) @ heights.weights
        scaled = model * (model @ counts) / (model @ model)
        return float(np.linalg.norm(scaled - counts) / np.linalg.norm(counts))

    best = optimize.minimize_scalar(misfit, bounds=(0.1, 3))
    return best.x, best.fun


def pctk() -> None:
    print(
        "| Al (mm) | Bias (V) | Counts per photon | Against PcTK | Correlation: all, lowest bin |"
    )
    counter = pileup.Counter(pileup.RectangularPulse(20))
    for aluminium_mm, bias_v in (2.5, 800), (6.8, 800), (6.8, 400):
        tube = pileup.tube_spectrum(120, {"Al": aluminium_mm})
        clusters = pileup.Clusters.from_sensor(tube, pileup.Sensor("CdTe", 225, 1600, bias_v, 2))
        setup = clusters, counter, 100, PCTK_THRESHOLDS_KEV
        result = pileup.simulate_array(*setup, precision=0.001).squeeze()  # for the correlation
        counts = -np.diff(result.gain, append=0)
        to_bins = np.array([[1, 0, 0, 0], [1, -1, 0, 0]])
        own, beside = (
            np.diag(to_bins @ result.covariance.sel(dx=dx, dy=0).values @ to_bins.T)
            for dx in (0, 1)
        )
        cells = (
            ", ".join(f"{each:.3f}" for each in counts),
            ", ".join(f"{each:+.0%}" for each in counts / PCTK_COUNTS - 1),
            ", ".join(f"{each:.3f}" for each in beside / own),
        )
        print(f"| {aluminium_mm} | {bias_v} | {' | '.join(cells)} |")
    print(f"PcTK: {PCTK_COUNTS}, and a correlation of {PCTK_CORRELATION}")


def taguchi() -> None:
    """Fits m = n / (1 + nτ) above 20 keV, where n is the rate that would be free of pileup."""
    print("| Pulse | Summing | τ (ns) up to 1e6, 1e7 and 5e7 photons/s | Theirs |")
    tube = pileup.tube_spectrum(120, {"Al": 6.8})
    clusters = pileup.Clusters.from_sensor(tube, pileup.Sensor("CdTe", 225, 1600, 800, 2))
    fluxes = np.array([100, 5e5, 1e6, 5e6, 1e7, 2.5e7, 5e7])
    pulses = {
        "rectangle": pileup.RectangularPulse(20),
        "triangle": pileup.SampledPulse([0, 10, 20], [0, 1, 0]),
    }
    for name, pulse in pulses.items():
        counter = pileup.Counter(pulse, dead_time_ns=20, trigger_kev=20)
        for summing, theirs in TAGUCHI_DEAD_TIMES_NS.items():
            run = partial(
                pileup.simulate_array, clusters, counter, thresholds_kev=20, summing=summing
            )
            # The small losses of the low fluxes need long runs.
            runs = run(fluxes[:3], precision=0.001), run(fluxes[3:], precision=0.01)
            result = xr.concat(runs, "photons_per_s").squeeze()
            fits = (_dead_time_ns(result.isel(photons_per_s=slice(end))) for end in (3, 5, 7))
            print(f"| {name} | {summing} | {', '.join(fits)} | {theirs} |")


def _dead_time_ns(result: xr.Dataset) -> str:
    """With the error that the run's noise gives it. The first flux is free of pileup."""
    random, fits = np.random.default_rng(0), []
    for _ in range(200):
        free = random.normal(result.gain[0], result.gain_error[0]) * result.photons_per_s.values
        recorded = random.normal(result.recorded_rate, result.recorded_rate_error)
        fit = optimize.curve_fit(lambda n, tau_ns: n / (1 + n * tau_ns / 1e9), free, recorded, [20])
        fits.append(fit[0].item())
    return f"{np.mean(fits):.1f} ± {np.std(fits):.1f}"


if __name__ == "__main__":
    for path in sys.argv[1:]:
        mythen(path)
    pctk()
    taguchi()

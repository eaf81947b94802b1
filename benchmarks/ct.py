"""Spectral CT. `python -m benchmarks.ct` gives the speed, `... accuracy [name ...]` the errors, and
`... few` the warning of too few counts against the scatter of simulated rays.

The accuracy checks share nothing with the set-up but the physics: their spectra come from a new
photon transport, and their counts from long runs of the pulse-by-pulse simulator.
"""

import re
import sys
import tracemalloc
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

import pileup
from pileup import Counter, RectangularPulse

from .speed import timed

SENSOR = pileup.Sensor("CZT", pitch_um=250, thickness_um=1600, bias_v=800, noise_kev=1.5)
THRESHOLDS_KEV = [20, 34, 51, 65, 90]
RECTANGLE, SHAPED = RectangularPulse(20), pileup.AsymmetricGaussianPulse(6, 11)
RAYS = 1_000_000
NOISE_SIGMAS = 3


class Setup(NamedTuple):
    counter: Counter
    materials: list[str]
    sensor: pileup.Sensor | None


def peak_sensing(pulse: pileup.Pulse) -> Counter:
    return Counter(pulse, dead_time_ns=25, trigger_kev=15)


TWO, THREE = ["H2O", "I"], ["H2O", "I", "Gd"]
SETUPS = {
    "rectangle-retrigger": Setup(Counter(RECTANGLE, 25), TWO, SENSOR),
    "rectangle-paralyzable": Setup(Counter(RECTANGLE), THREE, SENSOR),
    "rectangle-peak-sensing": Setup(peak_sensing(RECTANGLE), THREE, None),
    "shaped-retrigger": Setup(Counter(SHAPED, 25), THREE, None),
    "shaped-paralyzable": Setup(Counter(SHAPED), TWO, None),
    "shaped-peak-sensing": Setup(peak_sensing(SHAPED), TWO, SENSOR),
}
OBJECTS = (0, 0, 0), (4, 0.03, 0.02), (15, 0.05, 0), (40, 0.02, 0.02)


def set_up(name: str, tube: pileup.Spectrum) -> pileup.SpectralPixel:
    """With nτP = 1 in the open beam."""
    counter, materials, sensor = SETUPS[name]
    per_photon = pileup.Response(sensor).detect(tube).pulses_per_photon if sensor else 1
    photons_per_s = 1e9 / counter.pulse.fwhm_ns / per_photon
    arguments = tube, photons_per_s, counter, THRESHOLDS_KEV, 0.01, materials, sensor
    seconds, pixel = timed(lambda: pileup.SpectralPixel(*arguments), 1)
    print(f"{name}, {len(materials)} materials, {'CZT' if sensor else 'no sensor'}: ", end="")
    print(f"set up in {seconds:.1f} s", flush=True)
    return pixel


def drawn(mean: np.ndarray, covariance: np.ndarray, rays: int) -> np.ndarray:
    normal = np.random.default_rng(0).standard_normal((rays, mean.shape[-1], 1))
    return np.rint(mean + (np.linalg.cholesky(covariance) @ normal)[..., 0])


def speed(tube: pileup.Spectrum) -> None:
    pileup.detect(tube, SENSOR, 1000)  # compiles
    seconds = timed(lambda: pileup.detect(tube, SENSOR, 5_000_000), 3)[0]
    print(f"Photon transport, 140 kVp on CZT: {5 / seconds:.1f}e6 photons/s")
    response, other = pileup.Response(SENSOR), pileup.tube_spectrum(120, {"Al": 10})
    first, again = (
        timed(lambda: response.detect(tube), 1)[0],
        timed(lambda: response.detect(other), 1)[0],
    )
    print(f"Response matrix: {first:.1f} s; a new spectrum then takes {again:.2f} s")
    for name in "rectangle-retrigger", "rectangle-paralyzable", "shaped-peak-sensing":
        sinogram_speed(set_up(name, tube), tube)


def sinogram_speed(pixel: pileup.SpectralPixel, tube: pileup.Spectrum) -> None:
    size = len(pixel.materials)
    amounts = np.random.default_rng(0).uniform(0, [30, 0.1, 0.05][:size], (RAYS, size))
    edges_kev = np.arange(1.0, 141)
    mu = np.array([pileup.attenuation(name, edges_kev[1:] - 0.5) for name in pixel.materials])
    in_bin = np.digitize(edges_kev[1:, None] - 0.5, THRESHOLDS_KEV) == np.arange(1, 6)
    weights = -np.diff(tube.fraction_above(edges_kev))[:, None] * in_bin
    # Leaving out the bins below the first threshold, and working in pieces, make it quicker.
    mu, weights = -mu[:, in_bin.any(axis=1)], weights[in_bin.any(axis=1)]
    pieces = np.split(amounts, 1000)
    plain = timed(lambda: [np.exp(piece @ mu) @ weights for piece in pieces], 3)[0]
    whole = timed(lambda: np.exp(amounts @ mu) @ weights, 3)[0]
    forward, counts = timed(lambda: pixel.counts(amounts), 2)
    counts = drawn(counts, pixel.covariance(amounts), RAYS)
    warnings.simplefilter("ignore", pileup.SpectralWarning)  # the rays that are NaN are counted
    inverse, found = timed(lambda: pixel.decompose(counts), 1)
    for name, seconds in ("in pieces", plain), ("in one piece", whole):
        ratios = f"counts {forward / seconds:.1f} times that, decompose {inverse / seconds:.0f}"
        print(f"  Beer–Lambert {name}, {seconds:.2f} s for 1e6 rays: {ratios}")
    print(f"  {np.isnan(found[:, 0]).sum()} rays are NaN")
    peaks = []
    for rays in 100_000, 400_000:
        tracemalloc.start()
        result_bytes = pixel.decompose(counts[:rays]).nbytes
        peaks.append((tracemalloc.get_traced_memory()[1] - result_bytes) / 1e6)
        tracemalloc.stop()
    print("  decompose's memory: {:.0f} MB for 1e5 rays, {:.0f} MB for 4e5".format(*peaks))


def accuracy(name: str, tube: pileup.Spectrum) -> None:
    """The worst of each measure over the objects."""
    pixel, (counter, materials, sensor) = set_up(name, tube), SETUPS[name]
    counts_a_ray, pulses = (1e5, 10**8) if counter.pulse is RECTANGLE else (1e4, 2 * 10**7)
    rows = []
    for seed, listed in enumerate(OBJECTS, 1):
        amounts = np.array(listed[: len(materials)])
        spectrum, share = pileup.transmit(tube, dict(zip(materials, amounts, strict=True)))
        if sensor:
            detection = pileup.detect(spectrum, sensor, pulses // 2, seed, bin_kev=0.25)
            spectrum, share = detection.spectrum, share * detection.pulses_per_photon
        arguments = spectrum, counter, pixel.photons_per_s * share, THRESHOLDS_KEV, pulses, seed
        run = pileup.simulate(*arguments, covariance=True).isel(rate=0)
        ray = pixel.replace(exposure_s=counts_a_ray / run["recorded_rate"].values[0])
        truth = pileup.bin_counts(run, ray.exposure_s)
        mean, covariance = truth["counts"].values, truth["covariance"].values
        # The transport's noise is about that of the run.
        noise = np.sqrt(ray.exposure_s / run["exposure"].item() * (2 if sensor else 1))
        beyond = abs(ray.counts(amounts) - mean) - NOISE_SIGMAS * noise * np.diag(covariance) ** 0.5
        found = ray.decompose(drawn(mean, covariance, 20_000))
        pulls = (found - amounts) / np.diag(ray.crlb(amounts)) ** 0.5
        variances = np.diag(ray.covariance(amounts)) / np.diag(covariance)
        errors = beyond.clip(0) / mean, variances - 1, pulls.mean(0), pulls.std(0) - 1, noise
        rows.append([np.max(np.abs(error)) for error in errors])
    print(
        "  counts {:.2%} beyond noise, variances {:.1%}, bias {:.2f} σ, scatter {:.1%}; "
        "the check's own noise is {:.2f} σ".format(*np.max(rows, axis=0)),
        flush=True,
    )


def few_count_setups() -> Iterator[tuple[str, pileup.SpectralPixel, list[float]]]:
    """Pixels and objects that had no part in choosing the warning's limits."""

    def pixel(
        kvp: float,
        thresholds_kev: Sequence[float],
        materials: list[str],
        sensor: pileup.Sensor | None = None,
        counter: Counter | None = None,
    ) -> pileup.SpectralPixel:
        tube = pileup.tube_spectrum(kvp, {"Al": 4})
        arguments = tube, 2e7, counter, thresholds_kev, 1e-3, materials, sensor
        return pileup.SpectralPixel(*arguments, pulses=10**7)

    yield "90 kVp, 3 bins, water + Gd", pixel(90, [22, 51, 68], ["H2O", "Gd"]), [22, 0.04]
    yield "80 kVp, 2 bins, water + Ca", pixel(80, [20, 52], ["H2O", "Ca"]), [12, 1.5]
    six = pixel(140, [25, 34, 48, 64, 81, 100], ["H2O", "I", "Au"])
    yield "140 kVp, 6 bins, water + I + Au", six, [20, 0.1, 0.05]
    yield "120 kVp, 5 bins, water + I + Gd", pixel(120, THRESHOLDS_KEV, THREE), [28, 0.02, 0.01]
    cdte = pileup.Sensor("CdTe", pitch_um=400, thickness_um=1500, bias_v=900, noise_kev=2)
    real = pixel(100, [22, 40, 58, 75], ["H2O", "Ca"], cdte, Counter(RECTANGLE, 30))
    yield "100 kVp, 4 bins, CdTe, retrigger, water + Ca", real, [24, 2]
    real = pixel(120, [20, 38, 52, 70, 86], ["H2O", "I", "W"], cdte, Counter(RECTANGLE))
    yield "120 kVp, 5 bins, CdTe, paralyzable, water + I + W", real, [22, 0.05, 0.03]


def advised_counts(pixel: pileup.SpectralPixel, counts: np.ndarray) -> tuple[np.ndarray, int]:
    """The amounts, and the counts that the warning asks for, or 0 without one."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = pixel.decompose(counts)
    advice = re.search(r"About (\d+) counts", " ".join(str(each.message) for each in caught))
    return found, int(advice[1]) if advice else 0


def scatter_and_advice(
    pixel: pileup.SpectralPixel, amounts: list[float], total: float, random: np.random.Generator
) -> tuple[float, int, int]:
    """The worst scatter of 2000 rays over the bound, and the advice for them and for one alone.

    The counts are drawn from Poisson laws, since these objects leave hardly any pileup.
    """
    ray = pixel.replace(exposure_s=pixel.exposure_s * total / pixel.counts(amounts).sum())
    counts = random.poisson(ray.counts(amounts), (2000, ray.thresholds_kev.size))
    found, advice = advised_counts(ray, counts)
    ratio = np.max(np.nanstd(found, axis=0) / np.diag(ray.crlb(amounts)) ** 0.5)
    answered = counts[~np.isnan(found[:, 0])]
    return ratio, advice, advised_counts(ray, answered[0])[1]


def few() -> None:
    random, cases, at_advice = np.random.default_rng(0), [], []
    for name, pixel, amounts in few_count_setups():
        print(f"{name}\n  counts  scatter/bound  advice for 2000 rays, for 1")
        quiet = 0
        for total in (8 * 2**power for power in range(16)):
            cases.append(scatter_and_advice(pixel, amounts, total, random))
            ratio, advice, alone = cases[-1]
            print(f"  {total:6}  {ratio:13.2f}  {advice or '-':>6}  {alone or '-':>6}", flush=True)
            if advice:
                at_advice.append(scatter_and_advice(pixel, amounts, advice, random)[:2])
            if (quiet := quiet + (not advice)) == 3:
                break
    ratios, advice, alone = np.transpose(cases)
    print("| Scatter | Cases | Warned, for 2000 rays | Warned, for one |")
    for low, high in (1.5, np.inf), (1.1, 1.5), (0, 1.1):
        some = (ratios >= low) & (ratios < high)
        warned = np.count_nonzero(advice[some]), np.count_nonzero(alone[some])
        print(f"| {low} to {high} | {some.sum()} | {warned[0]} | {warned[1]} |")
    ratios, advice = np.transpose(at_advice)
    print(f"At the advised counts, the scatter is at most {ratios.max():.2f}, and", end=" ")
    print(f"{np.count_nonzero(advice)} of {advice.size} cases warn again")


if __name__ == "__main__":
    beam = pileup.tube_spectrum(140, {"Al": 6.8})
    if sys.argv[1:2] == ["accuracy"]:
        for chosen in sys.argv[2:] or SETUPS:
            accuracy(chosen, beam)
    elif sys.argv[1:] == ["few"]:
        few()
    else:
        speed(beam)

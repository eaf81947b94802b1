"""What a pulse costs in `simulate_array` over its cost in `simulate`, and the memory of a run.

python -m benchmarks.array [cost memory]
"""

import sys
import time
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any

import numpy as np

import pileup
from pileup.study import Study

THRESHOLDS_KEV = 20, 35, 50, 65, 85
PHOTONS_PER_S = 1e5, 1e6, 1e7, 1e8
ROUNDS = 3
ONE_THREAD: dict[str, Any] = {"executor": ThreadPoolExecutor(1), "progress": False}


@cache
def clusters(noise_kev: float) -> pileup.Clusters:
    """Of the CT case's beam and sensor."""
    incident = Study("data/cases/ct.toml").incident
    assert incident
    return pileup.Clusters.from_sensor(incident, pileup.Sensor("CZT", 250, 1600, 800, noise_kev))


def cpu_seconds(action: Callable[[], Any]) -> float:
    start = time.process_time()
    action()
    return time.process_time() - start


def cost_row(name: str, counter: pileup.Counter, flux: float, summing: bool) -> None:
    """The two run in turn, so that a drift of the machine's speed cancels in their ratio."""
    sample = clusters(0 if counter.front_end else 1.5)
    rate = flux * sample.pulses_per_photon
    slow = summing or not isinstance(counter.pulse, pileup.RectangularPulse)
    arguments = sample, counter, flux, THRESHOLDS_KEV, summing
    array = partial(
        pileup.simulate_array, *arguments, precision=0.01 if slow else 0.004, **ONE_THREAD
    )
    pulses = round(array().exposure.item() * rate)
    arguments_alone = sample.spectrum, counter, rate, THRESHOLDS_KEV, pulses
    alone = partial(pileup.simulate, *arguments_alone, **ONE_THREAD)
    rounds = np.array([(cpu_seconds(array), cpu_seconds(alone)) for _ in range(ROUNDS)])
    seconds, alone_seconds = np.median(rounds, axis=0)
    costs = f"{1e9 * seconds / pulses:.0f} | {1e9 * alone_seconds / pulses:.0f}"
    ratio = np.median(rounds[:, 0] / rounds[:, 1])
    print(f"| {name} | {flux:.0e} | {seconds:.2g} | {costs} | {ratio:.1f} |", flush=True)


def cost() -> None:
    print("| Counter | Photons/s | CPU s | ns a pulse | ns in simulate | Ratio |")
    shaped = pileup.AsymmetricGaussianPulse(4, 8)
    for shape, pulse in ("rectangle", pileup.RectangularPulse(14)), ("Gaussian", shaped):
        peak_sensing = pileup.Counter(pulse, dead_time_ns=20, trigger_kev=10)
        for flux in PHOTONS_PER_S:
            cost_row(f"{shape}, retrigger", pileup.Counter(pulse, 20), flux, summing=False)
        for flux in PHOTONS_PER_S:
            cost_row(f"{shape}, summing", peak_sensing, flux, summing=True)
    noise = pileup.FrontEnd(noise_kev=1.5)
    noisy = pileup.Counter(shaped, dead_time_ns=20, trigger_kev=10, front_end=noise)
    for summing in False, True:
        for flux in 1e5, 1e7:
            cost_row("Gaussian, noise" + ", summing" * summing, noisy, flux, summing)


def memory() -> None:
    print("| Precision | Pulses | Peak MB |")
    sample, counter = clusters(1.5), pileup.Counter(pileup.RectangularPulse(14), 20)
    run = partial(pileup.simulate_array, sample, counter, 3e7, THRESHOLDS_KEV, **ONE_THREAD)
    run(precision=0.1)
    for precision in 0.004, 0.002, 0.001:
        tracemalloc.start()
        pulses = run(precision=precision).exposure.item() * 3e7 * sample.pulses_per_photon
        print(f"| {precision} | {pulses:.2g} | {tracemalloc.get_traced_memory()[1] / 1e6:.0f} |")
        tracemalloc.stop()


if __name__ == "__main__":
    for section in sys.argv[1:] or ["cost", "memory"]:
        {"cost": cost, "memory": memory}[section]()

"""Charge summing for the photons that meet no other, which need no waveform.

`blocks` is over (pixel, member): the pixel itself, and then its neighbours.
"""

import numpy as np

from ..counter import Counter
from ..counters.comparators import Comparators
from ..counters.peak_sensing import LonePeaks
from ..spectrum import quanta
from ..support.checks import Floats, Integers
from ..support.compiled import kernel
from .hits import Hits


def count_lone_photons(
    comparators: Comparators, counter: Counter, hits: Hits, blocks: Integers, offsets_ns: Floats
) -> None:
    """A lone photon's signals all have the pulse's shape, so their heights settle everything."""
    sums = _winning_sums(*hits[1:], blocks)
    winners = np.flatnonzero(sums)
    winners = winners[np.argsort(hits.pixels[winners], kind="stable")]
    hits, gains = hits.of(winners), sums[winners] / hits.heights[winners]
    times_ns = offsets_ns[hits.pixels] + hits.arrivals_ns[hits.photons]
    lone_peaks = LonePeaks(counter.pulse, counter.busy_ns)
    for first, peaks, begins in lone_peaks(hits.heights, float(quanta(counter.trigger_kev or 0))):
        pulses = first + np.arange(begins.size - 1).repeat(np.diff(begins))
        # Rounded, so that a sum just at a threshold does not pass it.
        comparators.add_peaks(times_ns[pulses], np.rint(peaks * gains[pulses]), counter.busy_ns)


@kernel
def are_lone(
    arrivals_ns: Floats, photons: Integers, pixels: Integers, blocks: Integers, memory_ns: float
) -> np.ndarray:
    """For each pulse, whether no other photon gives a pulse near any of its own photon's."""
    lone = np.ones(arrivals_ns.size, np.bool_)
    last_ns, last_photon = np.full(len(blocks), -np.inf), np.zeros(len(blocks), np.uint32)
    for i, pixel in enumerate(pixels):
        photon = photons[i]
        for k in range(blocks.shape[1]):
            member = np.uint64(blocks[pixel, k])
            recent = arrivals_ns[photon] - last_ns[member] < memory_ns
            # Across the patch's seam, two pulses of one photon can meet in a pixel.
            if recent & ((last_photon[member] != photon) | (k == 0)):
                lone[photon] = lone[last_photon[member]] = False
        last_ns[pixel], last_photon[pixel] = arrivals_ns[photon], photon
    return lone[photons]


@kernel
def _winning_sums(photons: Integers, pixels: Integers, heights: Floats, blocks: Integers) -> Floats:
    """For a pulse above the others of its photon in its block, their sum with it; else 0."""
    sums, in_pixel = np.zeros(pixels.size), np.zeros(len(blocks))
    first = 0
    for end in range(1, pixels.size + 1):
        if end < pixels.size and photons[end] == photons[first]:
            continue
        for i in range(first, end):
            in_pixel[pixels[i]] = heights[i]
        for i in range(first, end):
            others, highest = 0.0, 0.0
            for k in range(1, blocks.shape[1]):
                height = in_pixel[np.uint64(blocks[pixels[i], k])]
                others += height
                highest = max(highest, height)
            sums[i] = (heights[i] + others) * (heights[i] > highest)
        for i in range(first, end):
            in_pixel[pixels[i]] = 0
        first = end
    return sums

"""The pulses that reach a patch of pixels, and how one pixel's simulator can count them all."""

from typing import NamedTuple

import numpy as np

from ..support.checks import Floats, Integers
from ..support.compiled import kernel


class Hits(NamedTuple):
    """Photons in order of arrival, and their pulses in the same order."""

    arrivals_ns: Floats  # of each photon
    photons: Integers  # of each pulse: an index into `arrivals_ns`
    pixels: Integers
    heights: Floats  # in quanta

    def of(self, pulses: np.ndarray) -> "Hits":
        return Hits(self.arrivals_ns, *(values[pulses] for values in self[1:]))

    def end_to_end(self, offsets_ns: Floats) -> tuple[Floats, Floats]:
        """The times and heights of one pixel's pulses after another's, each after its offset."""
        return _sorted_by_pixel(*self, offsets_ns)


@kernel
def _sorted_by_pixel(
    arrivals_ns: Floats, photons: Integers, pixels: Integers, heights: Floats, offsets_ns: Floats
) -> tuple[Floats, Floats]:
    one = np.uint64(1)
    sizes = np.zeros(offsets_ns.size, np.uint64)
    for pixel in pixels:
        sizes[pixel] += one
    places = sizes.cumsum() - sizes
    times_ns, sorted_heights = np.empty(pixels.size), np.empty(pixels.size)
    for i, pixel in enumerate(pixels):
        place = places[pixel]
        times_ns[place] = offsets_ns[pixel] + arrivals_ns[photons[i]]
        sorted_heights[place] = heights[i]
        places[pixel] = place + one
    return times_ns, sorted_heights

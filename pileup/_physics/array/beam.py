"""Photons that arrive at random on a patch of pixels, which repeats in both directions."""

import numpy as np

from ..sensor.materials import LOWEST_KEV, attenuation
from ..spectrum import quanta
from ..support import checks
from ..support.checks import Floats, Integers
from ..support.compiled import kernel
from .clusters import Clusters
from .hits import Hits

FREQUENCIES = np.arange(5) / 8  # cycles per pixel; the patch's width is a multiple of 8
_STRIPS = 128  # of a pixel, to which a photon's x is rounded; that moves the DQE by under 1e-4
_PATCHES = (4, 8), (6, 8), (8, 8), (12, 16), (16, 16), (32, 32)  # rows and columns
_DOUBTFUL_EXCESS = 10  # times the folded pairs that were allowed
_JUDGED_PULSES = 100_000
_USUAL_PULSES = 6  # of a photon, at most
# Drawing waits mostly for memory, so a photon and a pulse are each one integer, with these fields:
# photon: its first pulse, its number of pulses, its strip
# pulse: its height in quanta, its energy bin, its steps from the photon's pixel as a pixel's number
_FIRST_SHIFT, _SIZE_SHIFT, _SIZE_MASK = 32, 8, 2**24 - 1
_HEIGHT_SHIFT, _BIN_SHIFT, _BIN_MASK, _STEP_MASK = 17, 10, 2**7 - 1, 2**10 - 1


def waves(x: Floats) -> np.ndarray:
    """exp(−2πi f x) over (…, frequency), for x in pitches."""
    return np.exp(-2j * np.pi * np.multiply.outer(x, FREQUENCIES))


class Beam:
    """Clusters, prepared for drawing.

    The counts are compared with *inputs*, which are sums over the photons of a window. The first
    is N(f). Then come the photons weighted by each material's attenuation, at f = 0 only. Last
    come the pulses in each energy bin as if none piled up, which serve as control variates.

    Attributes
    ----------
    shape
        The patch's rows and columns.
    input_products
        The mean over photons of z zᴴ over (frequency, input, input), where z is what one photon
        adds to the inputs. Times the mean number of photons, it is their exact covariance.
    """

    def __init__(
        self,
        clusters: Clusters,
        levels: Integers,
        materials: list[str],
        summing: bool,
        max_folded: float,
    ) -> None:
        self.pulses_per_photon = clusters.pulses_per_photon
        self.levels = levels.size
        photon, dx, dy, kev = (clusters._pulses[name].to_numpy() for name in clusters._pulses)
        self.shape = _patch(photon[:_JUDGED_PULSES], dx, dy, summing, max_folded)
        rows, columns = self.shape
        self.pixels = rows * columns
        self._strip_waves = waves((np.arange(columns * _STRIPS) + 0.5) / _STRIPS)
        self._weights = np.empty((clusters.photons, len(materials)), np.float32)
        for column, name in enumerate(materials):
            self._weights[:, column] = _weights(name, clusters._photons.photon_kev.to_numpy())

        strips = np.minimum(clusters._photons.x.to_numpy() * _STRIPS, _STRIPS - 1).astype(np.int64)
        sizes = np.bincount(photon, minlength=clusters.photons)
        firsts = sizes.cumsum() - sizes
        bins = np.searchsorted(levels, quanta(_summed(firsts[sizes > 0], kev) if summing else kev))
        steps = dy % rows * columns + dx % columns
        self._photons = firsts << _FIRST_SHIFT | sizes << _SIZE_SHIFT | strips
        self._pulses = quanta(kev) << _HEIGHT_SHIFT | bins << _BIN_SHIFT | steps
        size = 1 + len(materials) + levels.size
        products = np.zeros((size, size, FREQUENCIES.size), complex)
        tables = self._photons, self._weights, self._pulses, self._strip_waves
        _add_products(*tables, waves(np.arange(columns) + 0.5), products)
        self.input_products = np.moveaxis(products, -1, 0) / clusters.photons
        self.nbytes = sum(table.nbytes for table in tables)

    def draw(
        self, random: np.random.Generator, photons_per_ns: float, span_ns: float, borders_ns: Floats
    ) -> tuple[Hits, Floats]:
        """The photons of `span_ns` at this rate on each pixel.

        Also gives the inputs over (window, frequency, input), for the windows between the borders.
        """
        size = random.poisson(photons_per_ns * span_ns * self.pixels)
        arrivals_ns = _spread(random.standard_exponential(size + 1), span_ns)
        ends = np.append(np.searchsorted(arrivals_ns, borders_ns), size)
        chosen, entered = _choose(random.random(size), self._photons.size, self.pixels)

        photon_waves = np.zeros((ends.size, FREQUENCIES.size), complex)
        weighted = np.zeros((ends.size, self._weights.shape[1]))
        photons = _gathered(self._photons, chosen)
        _add_photons(
            photons, chosen, self._weights, entered, ends, self._strip_waves, photon_waves, weighted
        )
        owners, pulses = _pulses_of(photons)
        binned = np.zeros((ends.size, self.shape[1], self.levels + 1))
        pixels, heights = _place_pulses(
            _gathered(self._pulses, pulses), owners, entered, ends, self.pixels, binned
        )
        at_zero = weighted[:, None, :] * (FREQUENCIES == 0)[:, None]
        inputs = np.dstack([photon_waves, at_zero, transformed(binned[..., 1:])])
        return Hits(arrivals_ns, owners, pixels, heights), inputs[1:-1]


def transformed(counts: Floats) -> np.ndarray:
    """Counts at their pixels' centres, from (window, column, …) to (window, frequency, …)."""
    columns = counts.shape[1]
    spectrum = np.fft.rfft(counts, axis=1)[:, np.rint(FREQUENCIES * columns).astype(int)]
    return spectrum * waves(np.array(0.5))[:, None]


def _weights(material: str, energies_kev: Floats) -> Floats:
    """μ/ρ in cm²/g. The tables are slow to read, so energies are rounded to 10 eV."""
    distinct_kev, index = np.unique(energies_kev.round(2), return_inverse=True)
    return attenuation(material, np.maximum(distinct_kev, LOWEST_KEV))[index]


def _summed(firsts: Integers, kev: Floats) -> Floats:
    """Each photon's whole charge, moved to its largest pulse. Its pulses begin at `firsts`."""
    sizes = np.diff(firsts, append=kev.size)
    is_largest = kev == np.maximum.reduceat(kev, firsts).repeat(sizes)
    return is_largest * np.add.reduceat(kev, firsts).repeat(sizes)


def _patch(
    photon: Integers, dx: Integers, dy: Integers, summing: bool, max_folded: float
) -> tuple[int, int]:
    """The smallest patch on which a photon's pulses hardly ever meet across the seam.

    `max_folded` is the allowed number of such pairs, per pulse.
    """
    reach = 2 if summing else 0  # pulses this many pixels apart can enter one signal
    distant = [np.empty((0, 2), int)]
    pulse, lag = np.arange(photon.size - 1), 1
    while (pulse := pulse[photon[pulse] == photon[pulse + lag]]).size:
        steps = np.column_stack([dy[pulse + lag] - dy[pulse], dx[pulse + lag] - dx[pulse]])
        distant.append(steps[np.abs(steps).max(axis=1) > reach])
        lag += 1
        pulse = pulse[pulse + lag < photon.size]
    apart = np.concatenate(distant)
    for shape in _PATCHES[summing:]:
        folded = ((apart + reach) % shape <= 2 * reach).all(axis=1).sum() / photon.size
        if folded <= max_folded:
            break
    if folded > _DOUBTFUL_EXCESS * max_folded:
        checks.warn(
            f"the clusters are too wide for the largest patch, {shape[0]} × {shape[1]} pixels: up "
            f"to {200 * folded:.2g} % of the pulses are added to another that lies far away",
            UserWarning,
        )
    return shape


@kernel
def _add_products(
    photons: Integers, weights: Floats, pulses: Integers, strip_waves: Floats,
    column_waves: Floats, products: Floats,
) -> None:  # fmt: skip
    """Add each photon's z zᴴ to `products`, which is over (input, input, frequency)."""
    dense = 1 + weights.shape[1]
    z = np.zeros((len(products), FREQUENCIES.size), np.complex128)
    used = np.arange(len(z))  # the inputs to which this photon adds
    for i, photon in enumerate(photons):
        for f in range(FREQUENCIES.size):
            z[0, f] = strip_waves[photon % _STRIPS, f]
        for k in range(1, dense):
            z[k, 0] = weights[i, k - 1]
        size = dense
        first = photon >> _FIRST_SHIFT
        for pulse in pulses[first : first + (photon >> _SIZE_SHIFT & _SIZE_MASK)]:
            k = dense - 1 + (pulse >> _BIN_SHIFT & _BIN_MASK)
            if k >= dense:
                if z[k, 0] == 0:
                    used[size] = k
                    size += 1
                for f in range(FREQUENCIES.size):
                    z[k, f] += column_waves[pulse & (len(column_waves) - 1), f]
        for a in used[:size]:
            for b in used[:size]:
                for f in range(FREQUENCIES.size):
                    products[a, b, f] += z[a, f] * z[b, f].conjugate()
        for k in used[dense:size]:
            z[k] = 0


@kernel
def _spread(gaps: Floats, span_ns: float) -> Floats:
    """The times after all gaps but the last, if together they fill `span_ns`. Reuses `gaps`."""
    clock = 0.0
    for i in range(gaps.size):
        clock += gaps[i]
        gaps[i] = clock
    gaps *= span_ns / clock
    return gaps[:-1]


@kernel
def _choose(uniforms: Floats, photons: int, pixels: int) -> tuple[np.ndarray, np.ndarray]:
    """One uniform number picks a photon of the table, and the pixel that it enters."""
    chosen, entered = np.empty(uniforms.size, np.uint32), np.empty(uniforms.size, np.int16)
    for i in range(uniforms.size):
        scaled = uniforms[i] * photons
        chosen[i] = np.int32(scaled)
        entered[i] = np.int32((scaled - np.floor(scaled)) * pixels)
    return chosen, entered


@kernel
def _gathered(table: Integers, rows: Integers) -> Integers:
    """table[rows]. In a loop of their own, the reads overlap."""
    values = np.empty(rows.size, np.int64)
    for i in range(rows.size):
        values[i] = table[rows[i]]
    return values


@kernel
def _add_photons(
    photons: Integers, chosen: Integers, weights: Floats, entered: Integers, ends: Integers,
    strip_waves: Floats, photon_waves: Floats, weighted: Floats,
) -> None:  # fmt: skip
    """Add up each window's waves and weights."""
    start = 0
    for window, end in enumerate(ends):
        for i in range(np.uint64(start), np.uint64(end)):
            # The columns and the strips are powers of two.
            strip = (entered[i] * _STRIPS + photons[i] % _STRIPS) & (len(strip_waves) - 1)
            for f in range(FREQUENCIES.size):
                photon_waves[window, f] += strip_waves[np.uint64(strip), f]
            for k in range(weights.shape[1]):
                weighted[window, k] += weights[chosen[i], k]
        start = end


@kernel
def _pulses_of(photons: Integers) -> tuple[np.ndarray, np.ndarray]:
    """For each pulse of these photons: its photon's index, and its row in the table."""
    total = 0
    for photon in photons:
        total += photon >> _SIZE_SHIFT & _SIZE_MASK
    owners, pulses = np.empty((2, total + _USUAL_PULSES), np.uint32)
    done = np.uint64(0)
    for i, photon in enumerate(photons):
        first, size = photon >> _FIRST_SHIFT, photon >> _SIZE_SHIFT & _SIZE_MASK
        # A loop whose length varies is mispredicted, so spare entries are written and overwritten.
        for k in range(_USUAL_PULSES):
            owners[done + np.uint64(k)], pulses[done + np.uint64(k)] = i, first + k
        for k in range(_USUAL_PULSES, size):
            owners[done + np.uint64(k)], pulses[done + np.uint64(k)] = i, first + k
        done += np.uint64(size)
    return owners[:total], pulses[:total]


@kernel
def _place_pulses(
    pulses: Integers, owners: Integers, entered: Integers, ends: Integers, pixels: int,
    binned: Floats,
) -> tuple[np.ndarray, Floats]:  # fmt: skip
    """Each pulse's pixel and height. Tallies them in `binned`, and reuses `pulses`."""
    column_mask = binned.shape[1] - 1
    targets, heights = np.empty(pulses.size, np.uint16), pulses.view(np.float64)
    window = np.uint64(0)
    for i, pulse in enumerate(pulses):
        while owners[i] >= ends[window]:
            window += np.uint64(1)
        entry, step = entered[owners[i]], pulse & _STEP_MASK
        column = (entry + step) & column_mask
        target = (entry & ~column_mask) + (step & ~column_mask) + column
        targets[i] = target - pixels * (target >= pixels)
        binned[window, np.uint64(column), np.uint64(pulse >> _BIN_SHIFT & _BIN_MASK)] += 1
        heights[i] = np.uint64(pulse) >> np.uint64(_HEIGHT_SHIFT)
    return targets, heights

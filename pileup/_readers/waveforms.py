"""One pulse from an oscilloscope's export."""

from collections.abc import Sequence

import numpy as np
from scipy.interpolate import make_smoothing_spline
from scipy.ndimage import uniform_filter1d

from .._core import checks
from .._core.checks import Floats
from .._core.files import PathLike
from .._core.pulse import SampledPulse
from .source import Source, open_source
from .table import Column, Table, find_table
from .units import IN_NS

_MAX_SAMPLES = 1000  # longer pulses are averaged down


def read_pulse(
    path: PathLike,
    *,
    time_unit: str | None = None,
    polarity: str | None = None,
    columns: Sequence[Column] | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
) -> SampledPulse:
    """Read a waveform with one pulse: take off the baseline, smooth the noise, cut off the rest.

    The result's `origin` says what was done. `time_unit` is "s", "ms", "us", "ns" or "ps", and
    `polarity` is "positive" or "negative" (by default, that of the first large lobe).
    `columns` is (time, signal); it, `sheet` and `decimal` are as for `read_spectrum`.
    """
    time_unit = IN_NS.checked(time_unit)
    if polarity is not None:
        checks.choice("polarity", polarity, ("positive", "negative"))
    source = open_source(path, sheet)
    table = find_table(source, decimal)
    if columns is None and len(table.positions) != 2:
        raise source.error(f"the columns are {table.listing()}; pass columns=(time, signal)")
    usual = [1, 0] if table.matching("time|zeit|temps") == [1] else [0, 1]
    time, signal = usual if columns is None else table.chosen(columns, (2,))
    table.sort_by(time, "time")
    heights = table.finite(signal, "signal")
    if heights.size < 3 or np.ptp(heights) == 0:
        raise source.error("a pulse needs at least 3 samples that are not all equal")
    times_ns = table.values[:, time] * IN_NS.factors[_unit(table, time, time_unit)]

    noise = _noise(heights)
    baseline = _baseline(heights, noise)
    heights = heights - baseline
    first_lobe = heights[np.argmax(np.abs(heights) > 0.6 * np.abs(heights).max())]
    polarity = polarity or ("positive" if first_lobe > 0 else "negative")
    heights *= 1 if polarity == "positive" else -1
    source.notes += [f"baseline {baseline:.4g}", f"{polarity} polarity"]
    if heights.max() <= 7 * noise:
        raise source.error(f"no {polarity} pulse stands out from noise of {noise:.3g} rms")
    times_ns, heights = _cleaned(source, times_ns, heights, noise)
    return SampledPulse(times_ns - times_ns[0], heights, origin=source.origin)


def _unit(table: Table, column: int, given: str | None) -> str:
    heading, notes = table.heading(column), table.source.notes
    # A unit in a legacy code page, such as a garbled µs, must not pass for seconds.
    if unit := given or IN_NS.named_in(heading.replace("\ufffd", "x")):
        notes.append(unit)
        return unit
    span = np.ptp(table.values[:, column])
    if 1e-3 <= span < 20 or "(" in table.headings[column] or "[" in table.headings[column]:
        raise table.source.error(f"times span {span:g} and have no known unit; {IN_NS.request}")
    unit = "s" if span < 1e-3 else "ns"
    notes.append(f"{unit} assumed")
    return unit


def _noise(heights: Floats) -> float:
    """The rms of white noise, from fourth differences, which a smooth pulse hardly enters."""
    if heights.size < 50:
        return 0.0
    return float(1.4826 * np.median(np.abs(np.diff(heights, 4))) / np.sqrt(70))


def _baseline(heights: Floats, noise: float) -> float:
    """The level before the pulse or, if the record starts with the pulse, after it."""
    least, tolerance = max(heights.size // 20, 2), 8 * noise + 0.005 * np.ptp(heights)
    for record in heights, heights[::-1]:
        if np.ptp(record[:least]) <= tolerance:
            onset = np.argmax(np.abs(record - np.median(record[:least])) > tolerance)
            return float(np.median(record[: max(least, int(0.7 * onset))]))
    typical = np.median(heights)
    ends = heights[[0, -1]]
    return float(
        ends[0]
        if abs(ends[0] - ends[1]) < np.ptp(heights) / 2
        else ends[np.abs(ends - typical).argmin()]
    )


def _cleaned(
    source: Source, times_ns: Floats, heights: Floats, noise: float
) -> tuple[Floats, Floats]:
    peak = heights.max()
    high = np.flatnonzero(heights > peak / 2 + 2 * noise)
    if np.diff(high, prepend=high[0]).max() > 3 * high.size + 3:
        raise source.error("the record holds more than one pulse; cut it down to one")
    noisy = noise > 2e-4 * peak
    window = max(high.size // 2, 1) if noisy else 1
    averaged = uniform_filter1d(heights, window)
    # From the first to the last significant sample, and on to where the signal reaches zero.
    significant = np.flatnonzero(np.abs(averaged) > max(5 * noise / window**0.5, 1e-5 * peak))
    first, last = significant[[0, -1]]
    before = np.flatnonzero(averaged[:first] * np.sign(averaged[first]) <= 1e-6 * peak)
    after = np.flatnonzero(averaged[last:] * np.sign(averaged[last]) <= 1e-6 * peak)
    start = before[-1] if before.size else 0
    stop = last + after[0] + 1 if after.size else heights.size
    times_ns, heights = times_ns[start:stop], heights[start:stop]

    block = -(-heights.size // _MAX_SAMPLES)
    if block > 1:
        size = heights.size // block * block
        times_ns, heights = (a[:size].reshape(-1, block).mean(axis=1) for a in (times_ns, heights))
        source.notes.append(f"averaged over {block} samples")
    if noisy and heights.size > 10:
        position = (times_ns - times_ns[0]) / np.diff(times_ns).mean()
        heights = make_smoothing_spline(position, heights / peak)(position)
        heights[[0, -1]] *= [not before.size, not after.size]
        source.notes.append(f"noise of {noise / peak:.2%} smoothed")
    return times_ns, heights

"""Counts per channel from multichannel analyzers, and their energy calibration."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from .._core import checks
from .._core.checks import Floats
from .._core.spectrum import Spectrum
from .bins import checked_weights, histogram
from .numerals import parse
from .source import Row, Source
from .table import Table
from .units import IN_KEV


class Channels(NamedTuple):
    table: Table
    numbers: Floats
    counts_column: int = 0
    calibration: Floats | None = None  # ascending powers of the channel
    unit: str | None = None


def analyzer_channels(source: Source) -> Channels | None:
    """The channels of an Amptek or ORTEC file, or None for any other."""
    if source.find("<<(PMCA SPECTRUM|DATA)>>") is not None:
        return _amptek(source)
    return _ortec(source) if source.find(r"\$DATA:") is not None else None


def _section(source: Source, title: str, any_title: str) -> list[Row]:
    start = source.find(re.escape(title))
    rows = [] if start is None else source.rows[start + 1 :]
    end = next((i for i, row in enumerate(rows) if row.text.startswith(any_title)), len(rows))
    return [row for row in rows[:end] if not row.is_comment]


def _numbers(source: Source, row: Row, size: int | None = None) -> list[float]:
    words = [word for word in row.text.split() if not IN_KEV.named_in(word)]
    numbers = [parse(word, "," if "," in word else ".") for word in words]
    if None in numbers or size not in (None, len(numbers)):
        raise source.error(f"expected {size or 'only'} numbers, not {row.text[:40]!r}", row.number)
    return [number for number in numbers if number is not None]


def _counts(source: Source, rows: list[Row]) -> Table:
    found = [(f"row {row.number}", count) for row in rows for count in _numbers(source, row)]
    if len(found) < 2:
        raise source.error("the data section is missing or empty")
    places, counts = zip(*found, strict=True)
    return Table(source, np.array(counts)[:, None], list(places), [0], [""], "", [])


def _amptek(source: Source) -> Channels:
    source.notes.append("Amptek")
    table = _counts(source, _section(source, "<<DATA>>", "<<"))
    if source.find("<<END>>") is None:
        raise source.error("the data have no <<END>>, so the file is cut short")
    rows = _section(source, "<<CALIBRATION>>", "<<")
    label = " ".join(row.text for row in rows if row.text.upper().startswith("LABEL"))
    points = {tuple(_numbers(source, r, 2)) for r in rows if not r.text.upper().startswith("LABEL")}
    calibration = None
    if len({channel for channel, _ in points}) > 1:
        channels, energies = np.array(sorted(points)).T
        calibration = polynomial.polyfit(channels, energies, 1)
    numbers = np.arange(len(table.places), dtype=float)
    return Channels(table, numbers, 0, calibration, IN_KEV.named_in(label))


def _ortec(source: Source) -> Channels:
    source.notes.append("ORTEC")
    rows = _section(source, "$DATA:", "$")
    table = _counts(source, rows[1:])
    first, last = _numbers(source, rows[0], 2)
    if last - first + 1 != len(table.places):
        message = f"channels {first:g} to {last:g} are announced, but {len(table.places)} follow"
        raise source.error(message, rows[0].number)
    numbers = first + np.arange(len(table.places))
    for row in _section(source, "$MCA_CAL:", "$")[1:2] + _section(source, "$ENER_FIT:", "$")[:1]:
        if any((coefficients := _numbers(source, row))[1:]):
            return Channels(table, numbers, 0, np.array(coefficients), IN_KEV.named_in(row.text))
    return Channels(table, numbers)


def calibrated(channels: Channels, given: Sequence[float] | None, unit: str | None) -> Spectrum:
    """Each channel becomes a bin, centred on the energy that the calibration gives it."""
    table, source = channels.table, channels.table.source
    if given is not None:
        coefficients, unit = checks.vector("calibration", given), unit or "keV"
        if coefficients.size < 2:
            raise checks.refuse("calibration", given, "(offset, gain) or (offset, gain, quadratic)")
    elif channels.calibration is not None:
        coefficients, unit = channels.calibration, unit or channels.unit or "keV"
    else:
        raise source.error(
            "the file has channels but no energy calibration; "
            "pass calibration=(offset, gain) in keV and keV per channel"
        )
    terms = ", ".join(f"{value:.6g}" for value in coefficients)
    source.notes.append(
        f"{'given' if given is not None else 'stored'} calibration ({terms}) {unit}"
    )
    lower_kev, upper_kev = (
        polynomial.polyval(channels.numbers + side, coefficients) * IN_KEV.factors[unit]
        for side in (-0.5, 0.5)
    )
    if not (upper_kev > lower_kev).all():
        raise source.error(f"the calibration ({terms}) does not rise; pass another calibration=")
    return histogram(table, lower_kev, upper_kev, checked_weights(table, channels.counts_column))

"""Spectrum files, told apart by their content."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._core import checks
from .._core.files import PathLike
from .._core.spectrum import MAX_ENERGY_KEV, Spectrum
from . import bins
from .analyzers import Channels, analyzer_channels, calibrated
from .source import Source, open_source
from .table import Column, Table, find_table
from .units import IN_KEV

ENERGIES = ("centres", "lower edges", "upper edges", "lines")
VALUES = ("counts", "density")

_LOWER = r"(?<![a-z])e?(low(er)?|lo|start|left|min|from)(?![a-z])"
_UPPER = r"(?<![a-z])e?(high|hi|upper|end|stop|right|max|to)(?![a-z])"
_DENSITY = r"(/|per)[ _]*(\([^)]*)?[km]?ev|ev\W*-1|ev.*[\])]\^?-1|densit|dn/de"
_COUNTS = r"count|weight|probab|per[ _]bin|fraction"
_WEIGHT = rf"{_DENSITY}|{_COUNTS}|flu[xe]|photons|intens"
_CHANNEL = r"^\W*(ch(an(nel)?)?|kanal|canal)(?![a-z])"
_AUXILIARY = rf"{_CHANNEL}|^(index|bin|no?\.?|#)$|width|err|uncert|sigma|std"


@dataclass(frozen=True)
class _Reading:
    """What is known of a table's meaning, from the caller or from the program that wrote it."""

    unit: str | None = None
    energies: str | None = None
    values: str | None = None
    columns: Sequence[Column] | None = None

    def completed(self, **known: Any) -> "_Reading":
        return replace(self, **{k: v for k, v in known.items() if getattr(self, k) is None})


def read_spectrum(
    path: PathLike,
    *,
    energy_unit: str | None = None,
    energies: str | None = None,
    values: str | None = None,
    calibration: Sequence[float] | None = None,
    columns: Sequence[Column] | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
) -> Spectrum:
    """Read a table, or a file from SpekPy, SpekCalc, xpecgen, XCIST, MC-GPU, Amptek or ORTEC.

    The result's `origin` says how the file was read. Keywords overrule the file, and are asked
    for by name where it is ambiguous.

    Parameters
    ----------
    energy_unit
        "eV", "keV" or "MeV".
    energies
        What the energies are: "centres", "lower edges", "upper edges" or "lines".
    values
        "counts" in each bin, or a "density" per unit of energy.
    calibration
        Energy = c[0] + c[1]·channel + c[2]·channel² + ..., in keV unless `energy_unit` is given.
    columns
        (energy, weight) or (lower edge, upper edge, weight): headings, or positions from 0.
    sheet, decimal
        The worksheet of an xlsx file; the decimal mark, "." or ",".
    """
    for name, value, options in ("energies", energies, ENERGIES), ("values", values, VALUES):
        if value is not None:
            checks.choice(name, value, options)
    reading = _Reading(IN_KEV.checked(energy_unit), energies, values, columns)
    source = open_source(path, sheet)
    if channels := analyzer_channels(source):
        return calibrated(channels, calibration, reading.unit)

    table, reading = _recognized(source, decimal, reading)
    picked = _columns(table, reading, calibration is not None)
    if len(picked) == 1:
        numbers = np.arange(len(table.places), dtype=float)
        return calibrated(Channels(table, numbers), calibration, reading.unit)
    table.sort_by(picked[0], "energy")
    if calibration is not None or _holds_channels(table, picked[0], reading):
        channels = Channels(table, table.values[:, picked[0]], picked[-1])
        return calibrated(channels, calibration, reading.unit)
    return _spectrum(table, picked, reading)


def _recognized(source: Source, decimal: str | None, reading: _Reading) -> tuple[Table, _Reading]:
    """The table, with the conventions of the program that wrote it."""

    def written_by(program: str, **conventions: Any) -> _Reading:
        source.notes.append(program)
        return reading.completed(**conventions)

    rows = source.rows
    if source.find(r"\W*spekpy version") is not None:  # column 3 is part of column 2
        known = written_by(
            "SpekPy", unit="keV", energies="centres", values="density", columns=(0, 1)
        )
        return find_table(source, decimal), known
    if (start := source.find(r"\W*CALCULATED SPECTRUM")) is not None:
        known = written_by("SpekCalc", unit="keV", energies="centres", values="density")
        return find_table(source, decimal, rows[start + 1 :]), known
    live = [row for row in rows if not row.is_comment]
    filled = [[cell for cell in row.cells if cell] for row in live]
    if len(live) > 2 and len(filled[0]) == 1 and filled[0][0].isdigit() and len(filled[1]) == 2:
        data = live[1:-1] if len(filled[-1]) == 1 else live[1:]  # the anode angle may follow
        if all(len(cells) == 2 and cells[0][0].isdigit() for cells in filled[1 : len(data) + 1]):
            if int(filled[0][0]) != len(data):
                message = f"{filled[0][0]} rows are announced, as by XCIST, but {len(data)} follow"
                raise source.error(message, live[0].number)
            known = written_by("XCIST", unit="keV", energies="centres", values="counts")
            return find_table(source, decimal, data), known

    table = find_table(source, decimal)
    if table.lying and not table.header.strip():
        return table, written_by("two rows, as from xpecgen", values="density")
    if (end := _list_end(table, reading)) is not None:
        table.keep(range(end + 1))
        table.values[end, 1] = np.nan
        known = written_by("MC-GPU or penEasy", unit="eV", energies="lower edges", values="counts")
        return table, known.completed(columns=table.positions)
    return table, reading


def _list_end(table: Table, reading: _Reading) -> int | None:
    """The row whose negative weight ends a list in the style of MC-GPU, if this is one."""
    if table.values.shape[1] != 2 or not (table.values[1:, 1] < 0).any():
        return None
    end = int(np.argmax(table.values[:, 1] < 0))
    energies, rest = table.values[: end + 1, 0], table.values[end + 1 :, 1]
    plain = all(row.is_comment for row in table.preamble)
    in_ev = energies[-1] >= 1000 and IN_KEV.named_in(table.heading(0)) in (None, "eV")
    closes = end > 0 and not (rest > 0).any() and (np.diff(energies) > 0).all()
    return end if closes and ((plain and in_ev) or reading.energies == "lower edges") else None


def _columns(table: Table, reading: _Reading, by_channel: bool) -> list[int]:
    """[weight], [energy, weight] or [lower edge, upper edge, weight]."""
    if reading.columns is not None:
        return table.chosen(reading.columns, (2, 3))
    values, size = table.values, len(table.positions)
    weights, auxiliary = table.matching(_WEIGHT), table.matching(_AUXILIARY)
    axes = [i for i in range(size) if i not in weights + auxiliary]
    lower, upper = ([i for i in table.matching(side) if i in axes] for side in (_LOWER, _UPPER))
    named = [i for i in axes if re.search("^e$|energ", table.headings[i], re.I)]
    named += [i for i in axes if IN_KEV.named_in(table.headings[i]) and i not in named]
    if size == 1:
        return [0]
    if size == 2:
        return [1, 0] if named == [1] or weights == [0] else [0, 1]
    if by_channel and table.matching(_CHANNEL):
        picked = table.matching(_CHANNEL)[:1]
    elif len(lower) == len(upper) == 1:
        picked = lower + upper
    elif len(values) > 1 and np.allclose(np.sort(values[:, 0])[1:], np.sort(values[:, 1])[:-1]):
        picked = [0, 1]
    else:
        picked = named
    others = [i for i in weights or range(size) if i not in picked + named + auxiliary]
    if len(others) != 1 or not picked or (picked is named and len(named) > 1):
        raise table.source.error(
            f"cannot tell which columns to use among {table.listing()}; "
            "pass columns=(energy, weight) or columns=(lower edge, upper edge, weight)"
        )
    return picked + others


def _holds_channels(table: Table, column: int, reading: _Reading) -> bool:
    heading = table.heading(column)
    return bool(re.search(_CHANNEL, heading, re.I)) and not (
        reading.unit or IN_KEV.named_in(heading)
    )


def _unit(table: Table, column: int, reading: _Reading) -> str:
    above = " ".join(row.text for row in table.preamble)
    stated = re.search(r"(energ\w*|units?)\W*(in\W+)?([km]?ev)\b", above, re.I)
    in_heading = IN_KEV.named_in(table.heading(column)) if any(table.headings) else None
    if not any(table.headings) and not re.search(r"\d\s*[km]?ev", table.header, re.I):
        in_heading = IN_KEV.named_in(table.header)
    if unit := reading.unit or in_heading or (stated and IN_KEV.named_in(stated[3])):
        table.source.notes.append(unit)
        return unit
    highest = table.values[-1, column]
    if not 2 <= highest < 1000:
        raise table.source.error(f"energies reach {highest:g} and have no unit; {IN_KEV.request}")
    table.source.notes.append("keV assumed")
    return "keV"


def _spectrum(table: Table, picked: list[int], reading: _Reading) -> Spectrum:
    source, weight = table.source, picked[-1]
    factor = IN_KEV.factors[_unit(table, picked[0], reading)]
    energies_kev = table.values[:, picked[0]] * factor
    for row in 0, -1:
        if not 0 <= energies_kev[row] <= MAX_ENERGY_KEV:
            message = f"{energies_kev[row]:g} keV is not from 0 to {MAX_ENERGY_KEV:g} keV"
            raise table.error(row, f"{message}; if the unit is wrong, {IN_KEV.request}")
    hinted = [
        kind
        for kind, pattern in (("density", _DENSITY), ("counts", _COUNTS))
        if re.search(pattern, table.heading(weight), re.I)
    ]
    values = reading.values or next(iter(hinted), None)
    energies = "both edges" if len(picked) == 3 else reading.energies or _energies(table, picked[0])
    source.notes.append(energies)
    if energies == "lines":
        return Spectrum.from_lines(
            np.maximum(energies_kev, 1e-6),
            bins.checked_weights(table, weight),
            origin=source.origin,
        )
    if len(picked) == 3:
        lower_kev, upper_kev = energies_kev, table.finite(picked[1], "upper edge") * factor
    elif energies_kev.size < 2:
        raise source.error(
            "one row does not tell the bin's width; for a line pass energies='lines'"
        )
    elif energies == "centres":
        lower_kev, upper_kev = bins.around_centres(energies_kev)
    elif energies == "upper edges":
        lower_kev, upper_kev = (
            np.append(2 * energies_kev[0] - energies_kev[1], energies_kev[:-1]),
            energies_kev,
        )
    elif np.isnan(table.values[-1, weight]):  # the last row only closes the last bin
        table.keep(range(energies_kev.size - 1))
        lower_kev, upper_kev = energies_kev[:-1], energies_kev[1:]
    else:
        lower_kev, upper_kev = (
            energies_kev,
            np.append(energies_kev[1:], 2 * energies_kev[-1] - energies_kev[-2]),
        )

    widths_kev = upper_kev - lower_kev
    even = bins.is_even(
        energies_kev if energies == "centres" else np.append(0, widths_kev.cumsum())
    )
    if values is None and not even:
        raise source.error(
            "the energies are unevenly spaced, so it matters what the values are; pass "
            "values='counts' (per bin), values='density' (per keV) or energies='lines'"
        )
    source.notes.append(values or "counts or density on an even grid")
    if values == "density" and energies == "centres" and not even:
        return bins.sampled_density(table, energies_kev, bins.checked_weights(table, weight))
    weights = bins.checked_weights(table, weight, widths_kev if values == "density" else 1.0)
    return bins.histogram(table, lower_kev, upper_kev, weights)


def _energies(table: Table, column: int) -> str:
    heading = table.headings[column]
    for kind, pattern in ("lower edges", _LOWER), ("upper edges", _UPPER), ("lines", r"^lines?\W*"):
        if re.search(pattern, heading, re.I):
            return kind
    if re.search("edge", heading, re.I):
        if np.isnan(table.values[-1]).any():
            return "lower edges"
        raise table.source.error("pass energies='lower edges' or energies='upper edges'")
    return "lines" if len(table.places) < 3 and not re.search("cent", heading, re.I) else "centres"

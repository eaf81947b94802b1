"""Tables of measured rates: rate curves and threshold scans."""

import re

import numpy as np
import xarray as xr

from .._core.files import PathLike
from .._core.result import versions
from .source import open_source
from .table import Table, find_table
from .units import IN_KEV, IN_NS, PER_SECOND

# A heading belongs to the first quantity that it matches.
_QUANTITIES = {
    "recorded_rate_error": (r"err|uncert|sigma|std", "1/s"),
    "threshold": (r"thresh", "keV"),
    "exposure": (r"exposure|time", "s"),
    "drive": (r"current|transmission|flux|drive", "1"),
    "rate": (r"incoming|incident|true|input|^rate$", "1/s"),
    "counts": (r"counts(?![ _]*(/|per))", "1"),
    "recorded_rate": (r"recorded|measured|output|rate|cps|counts", "1/s"),
}


def read_measurements(
    path: PathLike, *, sheet: str | None = None, decimal: str | None = None
) -> xr.Dataset:
    """Read a table with one measured point a row, for `calibrate` or `recover_spectrum`.

    Columns are known by their headings. Needed are `threshold`, and `recorded_rate` or both
    `counts` and `exposure`. Rate curves add `incoming_rate`, or the `current` or `transmission`
    that it is proportional to. `error` is optional.

    Returns
    -------
    Dataset over `point` with `threshold` in keV, `recorded_rate` in 1/s and, where given,
    `rate` (incoming), `drive`, `exposure` in s and `recorded_rate_error`.
    """
    source = open_source(path, sheet)
    table = find_table(source, decimal)
    columns: dict[str, int] = {}
    for name, (pattern, _) in _QUANTITIES.items():
        found = [i for i in table.matching(pattern) if i not in columns.values()]
        if len(found) > 1:
            headings = [table.headings[i] for i in found]
            raise source.error(f"{headings} could each be the {name}; rename all but one")
        if found:
            columns[name] = found[0]
    if "threshold" not in columns or not (
        "recorded_rate" in columns or {"counts", "exposure"} <= columns.keys()
    ):
        raise source.error(
            "needs columns headed threshold, and recorded_rate or both counts and exposure; "
            f"it has {table.listing()}"
        )
    data = {name: _column(table, name, column) for name, column in columns.items()}
    if "recorded_rate" not in data:
        data["recorded_rate"] = data["counts"] / data["exposure"]
        if "recorded_rate_error" in data:  # it is the error of the counts
            data["recorded_rate_error"] /= data["exposure"]
    elif "recorded_rate_error" in data and not PER_SECOND.named_in(
        table.headings[columns["recorded_rate_error"]]
    ):
        data["recorded_rate_error"] *= _factor("rate", table.headings[columns["recorded_rate"]])
    source.notes += [f"{table.headings[column]!r} as {name}" for name, column in columns.items()]
    return xr.Dataset(
        {
            name: ("point", values, {"units": _QUANTITIES[name][1]})
            for name, values in data.items()
            if name != "counts"
        },
        attrs=versions() | {"origin": source.origin},
    )


def _column(table: Table, name: str, column: int) -> np.ndarray:
    values = table.finite(column, name)
    above_zero = name in ("exposure", "recorded_rate_error")
    bad = np.flatnonzero(values <= 0 if above_zero else values < 0)
    if bad.size:
        wanted = "above 0" if above_zero else "at least 0"
        raise table.error(bad[0], f"the {name} is {values[bad[0]]:g}, but must be {wanted}")
    return values * _factor(name, table.headings[column])


def _factor(name: str, heading: str) -> float:
    if name == "threshold":
        if re.search(r"(?<![a-z])(m?v|dac|lsb|adu)(?![a-z])", heading, re.I):
            raise ValueError(f"the column {heading!r} must be converted to keV first")
        return IN_KEV.factors[IN_KEV.named_in(heading) or "keV"]
    if name == "exposure":
        return IN_NS.factors[IN_NS.named_in(heading) or "s"] / 1e9
    return PER_SECOND.factors[PER_SECOND.named_in(heading) or "cps"] if "rate" in name else 1.0

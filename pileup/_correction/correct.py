"""From recorded rates to incoming rates."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from .._core import checks
from .._core.counter import Counter
from .._core.spectrum import Spectrum
from .curve import Table, inverse_curve


class CorrectionWarning(UserWarning):
    """The data do not determine some of the values asked for."""


def correct(recorded_rates: Any, spectrum: Spectrum, counter: Counter, threshold_kev: float) -> Any:
    """The incoming rates, in 1/s, at which the "best" model records these rates.

    Takes a scalar, an array or a DataArray, and returns the same. Dask arrays stay lazy.
    A paralyzable counter records each rate at two incoming rates; this is the lower one.
    Rates that are negative, NaN, masked or out of the counter's reach give NaN, and one
    `CorrectionWarning` that counts them (for a Dask array, one for each block that has any).
    """
    table = inverse_curve(spectrum, counter, threshold_kev).incoming_rate
    return _applied(table, recorded_rates, counter, "incoming_rate")


def correction_error(
    recorded_rates: Any,
    spectrum: Spectrum,
    counter: Counter,
    threshold_kev: float,
    exposure_s: float,
) -> Any:
    """The standard error of `correct`, in 1/s, for rates counted over `exposure_s`.

    It is sqrt(F·m / exposure) / (dm/dn). Where the model has no Fano factor F it takes 1, which
    errs on the large side unless single pulses count more than once.
    """
    scale = checks.positive("exposure_s", exposure_s) ** -0.5
    table = inverse_curve(spectrum, counter, threshold_kev).error_in_one_second
    scaled = table._replace(values=table.values * scale)
    return _applied(scaled, recorded_rates, counter, "incoming_rate_error")


def _applied(table: Table, recorded: Any, counter: Counter, name: str) -> Any:
    paralyzable = counter.retrigger_ns is None
    if isinstance(recorded, xr.DataArray):
        attrs = {"long_name": name.replace("_", " ").capitalize(), "units": "1/s"}
        attrs |= {"branch": "lower"} if paralyzable else {}
        values = _applied(table, recorded.data, counter, name)
        return xr.DataArray(values, recorded.coords, recorded.dims, name, attrs)
    if hasattr(recorded, "dask"):
        return recorded.map_blocks(partial(_block, table, paralyzable), meta=np.empty(0))
    result = _block(table, paralyzable, recorded)
    return result if result.ndim else float(result)


def _block(table: Table, paralyzable: bool, recorded: Any) -> np.ndarray:
    if isinstance(recorded, np.ma.MaskedArray):
        recorded = np.ma.filled(recorded.astype(float), np.nan)
    if not (isinstance(recorded, np.ndarray) and recorded.dtype in (np.float32, np.float64)):
        recorded = checks.floats("recorded_rates", recorded)
    result, invalid = table(recorded)
    if invalid:
        missing, negative = np.isnan(recorded).sum(), (recorded < 0).sum()
        warnings.warn(
            f"{invalid} of {recorded.size} recorded rates cannot be corrected and are NaN: "
            f"{negative} negative, {missing} NaN or masked, {invalid - negative - missing} beyond "
            f"the counter's reach of {table.highest_rate:.6g} /s."
            + (" The others are on the paralyzable curve's lower branch." if paralyzable else ""),
            CorrectionWarning,
            stacklevel=4,
        )
    return result

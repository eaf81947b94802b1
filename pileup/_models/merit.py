"""Figures of merit: a counter against one that is free of pileup."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline

from .._core import checks
from .._core.checks import Floats
from .._core.counter import Counter, check_counter
from .._core.lone_pulse import lone_counts
from .._core.spectrum import Spectrum, check_spectrum
from .predict import predict


def rate_at_loss(
    spectrum: Spectrum, counter: Counter, threshold_kev: float, losses: ArrayLike
) -> Floats:
    """The lowest incoming rate, in 1/s, at which each fraction of the counts is lost.

    The loss is against a counter free of pileup at the same threshold, by the "best" model.
    It is NaN where pileup adds so many counts that the loss is not reached by nτP = 100.
    """
    check_spectrum(spectrum)
    check_counter(counter)
    threshold_kev = checks.number("threshold_kev", threshold_kev, 0)
    losses = checks.vector("losses", losses, 1e-4, 0.9)
    counts_per_pulse = lone_counts(spectrum, counter, np.array([threshold_kev]))[0]
    if counts_per_pulse == 0:
        raise checks.refuse("threshold_kev", threshold_kev, f"below {spectrum.max_kev:g} keV")
    width_ns = counter.pulse.fwhm_ns
    rates = np.geomspace(1e3 / max(width_ns, counter.retrigger_ns or 0), 1e11 / width_ns, 97)
    recorded = predict(spectrum, counter, rates, threshold_kev).recorded_rate.values[:, 0]
    loss = CubicSpline(np.log(rates), 1 - recorded / (rates * counts_per_pulse))
    return np.exp([next(iter(loss.solve(each, extrapolate=False)), np.nan) for each in losses])


def relative_snr(result: xr.Dataset, spectrum: Spectrum, counter: Counter) -> xr.DataArray:
    """The signal-to-noise ratio of the inferred incoming rate, over that free of pileup.

    `result` is from `predict` or `simulate` and must have `fano`. The slope dm/dn comes from the
    "best" model. The reference counts each pulse above the threshold once; NaN if none is.
    """
    if not isinstance(result, xr.Dataset) or "fano" not in result:
        raise checks.refuse("result", type(result), "a Dataset with fano, as from simulate")
    lower, upper = (
        predict(spectrum, counter, result.rate * side, result.threshold).recorded_rate.values
        for side in (0.999, 1.001)
    )
    ideal = result.rate * result.threshold.copy(data=spectrum.fraction_above(result.threshold))
    noise = (result.fano * result.recorded_rate * ideal).transpose("rate", "threshold") ** 0.5
    snr = np.abs(upper - lower) / 0.002 / noise.where(noise > 0)
    return snr.drop_attrs(deep=False).assign_attrs(units="1").rename("relative_snr")

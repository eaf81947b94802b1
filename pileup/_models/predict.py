"""Choosing and running a model."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .._core import checks
from .._core.checks import Floats
from .._core.counter import Counter, check_counter
from .._core.pulse import RectangularPulse
from .._core.result import provenance, sweep_result
from .._core.spectrum import Spectrum, check_spectrum
from .crossing import crossing_rate
from .crossing_range import warn_of_doubts
from .rectangular import paper_counts, rising_edges
from .renewal import renewal_counts
from .sums import pulse_sums

MODELS = ("best", "paper", "renewal", "crossing")
MAX_OVERLAP = 1e4
_RAREST = 1e-130  # counts per τP; the sums are cut off not far below


def predict(
    spectrum: Spectrum,
    counter: Counter,
    rates: ArrayLike,
    thresholds_kev: ArrayLike,
    model: str = "best",
) -> xr.Dataset:
    """The recorded rate from an analytic model.

    Parameters
    ----------
    rates
        Incoming pulses per second and pixel.
    model
        "paper" is Zambon and Amato's formula, which takes a shaped pulse for a rectangle of its
        FWHM. "renewal" is for rectangles with retrigger, "crossing" for shaped pulses, and
        "best" picks between those two. Paralyzable rectangles have an exact formula.

    Returns
    -------
    Dataset over (rate, threshold) with `recorded_rate` in 1/s, and `fano` from "renewal".
    """
    check_spectrum(spectrum)
    check_counter(counter)
    rates, thresholds_kev = checks.sweep(rates, thresholds_kev)
    model = resolve_model(counter, model)
    values = evaluate(spectrum, counter, rates, thresholds_kev, model)
    if model == "crossing":
        warn_of_doubts(spectrum, counter, rates, thresholds_kev)
    attrs = provenance(spectrum, counter) | {"model": model}
    return sweep_result(rates, thresholds_kev, attrs, **values)


def resolve_model(counter: Counter, model: str = "best") -> str:
    """The model that will run: "paralyzable", "paper", "renewal" or "crossing"."""
    checks.choice("model", model, MODELS)
    rectangular = isinstance(counter.pulse, RectangularPulse)
    if model == "renewal" and (not rectangular or counter.retrigger_ns is None):
        wanted = f"'best' or 'paper' for {counter!r}: 'renewal' needs rectangles with retrigger"
        raise checks.refuse("model", model, wanted)
    if not rectangular and model != "paper":
        return "crossing"
    if counter.retrigger_ns is None:
        return "paralyzable"
    if model == "crossing":
        raise checks.refuse("model", model, "'best', 'renewal' or 'paper' for rectangular pulses")
    if counter.retrigger_ns < counter.pulse.fwhm_ns * (1 - 1e-12):
        raise checks.refuse(
            "retrigger_ns",
            counter.retrigger_ns,
            f"at least the pulse width, {counter.pulse.fwhm_ns:g} ns: below that one pulse counts "
            "more than once, which this model leaves out. `simulate` handles it",
        )
    return "paper" if model == "paper" else "renewal"


def evaluate(
    spectrum: Spectrum, counter: Counter, rates: Floats, thresholds_kev: Floats, model: str
) -> dict[str, Floats]:
    """`predict` on checked arrays and a resolved model, without the Dataset."""
    width_s = counter.pulse.fwhm_ns / 1e9
    overlap = rates * width_s
    if overlap.max() > MAX_OVERLAP * (1 + 1e-9):
        wanted = f"at most {MAX_OVERLAP / width_s:.3g} /s, where {MAX_OVERLAP:g} pulses overlap"
        raise checks.refuse("the highest of rates", rates.max(), wanted)
    values = {}
    if model == "crossing":
        recorded = crossing_rate(spectrum, counter, rates, thresholds_kev)
    else:
        sums = pulse_sums(spectrum, thresholds_kev, float(overlap.max()))
        retrigger = (counter.retrigger_ns or 0) / counter.pulse.fwhm_ns
        if model == "paralyzable":
            counts = rising_edges(sums, overlap)
        elif model == "paper":
            counts = paper_counts(sums, overlap, retrigger)
        else:
            counts, values["fano"] = renewal_counts(
                spectrum, sums, overlap, thresholds_kev, retrigger
            )
        recorded = np.where(counts < _RAREST, 0, counts) / width_s
    if counter.retrigger_ns is not None:  # rounding must not carry it past 1/τR
        tau_ns = counter.retrigger_ns
        recorded = np.minimum(recorded, min(1e9 / tau_ns, 1 / (tau_ns * 1e-9)))
    return {"recorded_rate": recorded} | values

"""Fitting a counter's times to measured rate curves."""

import warnings
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.optimize import least_squares

from .._core import checks
from .._core.checks import Floats
from .._core.counter import Counter, check_counter
from .._core.lone_pulse import lone_counts
from .._core.spectrum import Spectrum, check_spectrum
from .._models.predict import MAX_OVERLAP, evaluate, resolve_model
from .._models.sums import poisson, pulse_sums
from .correct import CorrectionWarning

_SEARCH_RANGE = np.log(100)  # each way from the starting values
_MAX_RELATIVE_ERROR = 0.25


@dataclass(frozen=True, repr=False)
class Calibration:
    """A fit. The keys are "width_ns" (τP, the FWHM) and, if fitted, "retrigger_ns" and "scale".

    Attributes
    ----------
    errors
        Half widths of the 68 % intervals; infinite for the names in `undetermined`.
    chi_square
        NaN if the data have neither errors nor exposures. `errors` then come from their scatter.
    points
        The measurements with the incoming `rate`, `fitted_rate`, and `residual` in errors.
    """

    counter: Counter
    values: dict[str, float]
    errors: dict[str, float]
    undetermined: tuple[str, ...]
    chi_square: float
    degrees_of_freedom: int
    points: xr.Dataset

    def __repr__(self) -> str:
        lines = [
            f"{name}: not determined by these data"
            if name in self.undetermined
            else f"{name} = {_with_error(value, self.errors[name])}"
            for name, value in self.values.items()
        ]
        fit = f"χ² = {self.chi_square:.1f} for {self.degrees_of_freedom} degrees of freedom"
        return "\n".join([*lines, fit if self.chi_square >= 0 else "errors from the scatter"])


def _with_error(value: float, error: float) -> str:
    """Both to the second digit of the error."""
    decimals = 1 - int(np.floor(np.log10(max(error, 1e-9 * value))))
    return f"{round(value, decimals):.10g} ± {round(error, decimals):.10g}"


def calibrate(
    measurements: xr.Dataset,
    spectrum: Spectrum,
    counter: Counter,
    *,
    fit_scale: bool | None = None,
    simultaneous: bool | None = None,
) -> Calibration:
    """Fit τP and τR with the "best" model.

    Parameters
    ----------
    measurements
        From `read_measurements`, or from `simulate`.
    counter
        Gives the pulse shape, the counting mode and the starting values.
    fit_scale
        Also fit incoming rate = scale × `drive` (or × `rate`). By default, if `rate` is absent.
    simultaneous
        Whether the thresholds at one rate counted the same pulses, which correlates their noise.
        By default true for a result of `simulate`, and false otherwise.
    """
    check_spectrum(spectrum)
    check_counter(counter)
    model, points = resolve_model(counter), _points(measurements)
    if fit_scale is None:
        fit_scale = "rate" not in points
    if not fit_scale and "rate" not in points:
        raise checks.refuse("fit_scale", fit_scale, "True for measurements with no incoming rate")
    drive = points["drive" if fit_scale and "drive" in points else "rate"].values
    recorded = points.recorded_rate.values
    drives, rows = np.unique(drive, return_inverse=True)
    thresholds_kev, columns = np.unique(points.threshold.values, return_inverse=True)

    start = {"width_ns": counter.pulse.fwhm_ns}
    if counter.retrigger_ns is not None:
        start["retrigger_ns"] = counter.retrigger_ns
    if fit_scale:
        start["scale"] = _first_scale(
            recorded, drive, lone_counts(spectrum, counter, thresholds_kev)[columns]
        )
    freedom = recorded.size - len(start)
    if freedom < 1:
        raise checks.refuse("the number of measurements", recorded.size, f"above {len(start)}")

    def unpack(shifts: Floats) -> tuple[dict[str, float], Counter]:
        values = dict(
            zip(start, np.multiply(list(start.values()), np.exp(shifts)).tolist(), strict=True)
        )
        return values, Counter(
            counter.pulse.stretched(np.exp(shifts[0])), values.get("retrigger_ns")
        )

    def predicted(shifts: Floats) -> dict[str, Floats]:
        values, trial = unpack(shifts)
        rates = np.minimum(drives * values.get("scale", 1), MAX_OVERLAP * 1e9 / values["width_ns"])
        result = evaluate(spectrum, trial, rates, thresholds_kev, model)
        return {name: array[rows, columns] for name, array in result.items()}

    def residuals(shifts: Floats, errors: Floats) -> Floats:
        return (recorded - predicted(shifts)["recorded_rate"]) / errors

    shifts, errors = np.zeros(len(start)), 0.02 * recorded + 1e-6 * recorded.max()
    for _ in range(2):  # the first, rough fit gives the model's noise for the second
        bounds = -_SEARCH_RANGE, _SEARCH_RANGE
        fit = least_squares(
            lambda x, errors=errors: residuals(x - 1, errors),  # about 1, for relative steps
            shifts + 1, bounds=np.add(bounds, 1), diff_step=1e-5, ftol=1e-7, gtol=None,
        )  # fmt: skip
        shifts, used_errors = fit.x - 1, errors
        expected = predicted(shifts)
        errors = _errors(points, expected)

    values, fitted = unpack(shifts)
    chi_square = float(fit.fun @ fit.fun)
    has_errors = "recorded_rate_error" in points or "exposure" in points
    scatter = 1.0 if has_errors else np.sqrt(chi_square / freedom)
    if simultaneous is None:
        simultaneous = "pulses" in measurements.attrs
    frames = rows if simultaneous else np.arange(rows.size)
    incoming = drive * values.get("scale", 1)
    marks = _sharing_marks(
        spectrum, fitted, incoming, points.threshold.values, expected["recorded_rate"]
    )
    relative = scatter * _spread(fit.jac, marks, frames)
    relative[(relative > _MAX_RELATIVE_ERROR) | (np.abs(shifts) > 0.99 * _SEARCH_RANGE)] = np.inf
    result = Calibration(
        fitted,
        values,
        {name: float(values[name] * each) for name, each in zip(values, relative, strict=True)},
        tuple(name for name, each in zip(values, relative, strict=True) if np.isinf(each)),
        chi_square if has_errors else np.nan,
        freedom,
        points.assign(
            rate=("point", incoming, {"units": "1/s"}),
            fitted_rate=("point", expected["recorded_rate"], {"units": "1/s"}),
            recorded_rate_error=("point", used_errors * scatter, {"units": "1/s"}),
            residual=("point", fit.fun / max(scatter, 1e-300), {"units": "1"}),
        ),
    )
    for problem in _problems(result, model):
        warnings.warn(problem, CorrectionWarning, stacklevel=2)
    return result


def _points(measurements: xr.Dataset) -> xr.Dataset:
    """The measurements as one checked list of points."""
    wanted = "a Dataset with threshold, recorded_rate, and rate or drive"
    checks.instance("measurements", measurements, xr.Dataset, f"{wanted}: see read_measurements")
    known = "threshold", "recorded_rate", "rate", "drive", "exposure", "recorded_rate_error"
    names = [name for name in known if name in measurements.variables]
    if names[:2] != list(known[:2]) or not {"rate", "drive"} & set(names):
        raise checks.refuse("the content of measurements", names, wanted)
    points = xr.Dataset()
    for name in names:
        array = measurements[name].broadcast_like(measurements.recorded_rate)
        flat = array.transpose(*measurements.recorded_rate.dims).values.ravel()
        low = 1e-300 if name in ("exposure", "recorded_rate_error") else 0
        points[name] = "point", checks.vector(f"measurements.{name}", flat, low), array.attrs
    if not points.recorded_rate.any():
        raise checks.refuse("measurements.recorded_rate", 0, "above 0 somewhere")
    return points


def _first_scale(recorded: Floats, drive: Floats, counts_per_pulse: Floats) -> float:
    """The scale if the weakest beam had no pileup."""
    usable = np.flatnonzero(recorded * drive * counts_per_pulse > 0)
    if usable.size == 0:
        raise ValueError("the scale needs a point with counts and a threshold inside the spectrum")
    weakest = usable[np.lexsort((-counts_per_pulse[usable], drive[usable]))[0]]
    return float(recorded[weakest] / drive[weakest] / counts_per_pulse[weakest])


def _errors(points: xr.Dataset, expected: dict[str, Floats]) -> Floats:
    if "recorded_rate_error" in points:
        return points.recorded_rate_error.values
    exposure_s = points.exposure.values if "exposure" in points else 1.0
    variance = expected.get("fano", 1.0) * expected["recorded_rate"] * exposure_s
    return np.sqrt(np.maximum(variance, 1)) / exposure_s


def _sharing_marks(
    spectrum: Spectrum, counter: Counter, rates: Floats, thresholds_kev: Floats, recorded: Floats
) -> Floats:
    """Rows of numbers whose ratios, smaller over larger, multiply to two points' correlation.

    What triggers an idle counter at a higher threshold also triggers one at a lower, if that is
    idle too. This is exact at low rates, and close to the simulated covariance at high ones.
    """
    if counter.retrigger_ns is not None:
        return np.sqrt([recorded / np.maximum(1 - recorded * counter.retrigger_ns / 1e9, 1e-12)])
    overlap = np.minimum(rates * counter.pulse.fwhm_ns / 1e9, MAX_OVERLAP)
    below = pulse_sums(spectrum, thresholds_kev, overlap.max()).below
    return np.array([np.sqrt(recorded), np.einsum("pi,ip->p", poisson(overlap, len(below)), below)])


def _spread(jacobian: Floats, marks: Floats, frames: np.ndarray) -> Floats:
    """The standard errors of weighted least squares, with correlated points inside a frame."""
    left, strengths, right = np.linalg.svd(jacobian, full_matrices=False)
    response = right.T / np.maximum(strengths, 1e-9) @ left.T
    variance = np.zeros(len(response))
    for frame in np.unique(frames):
        inside = frames == frame
        logs = np.log(np.maximum(marks[:, inside], 1e-100))
        correlation = np.exp(-np.abs(logs[:, :, None] - logs[:, None]).sum(axis=0))
        variance += np.einsum("pi,ij,pj->p", response[:, inside], correlation, response[:, inside])
    return np.sqrt(variance)


def _problems(result: Calibration, model: str) -> list[str]:
    problems, freedom = [], result.degrees_of_freedom
    if result.undetermined:
        problems.append(
            f"these data do not determine {' or '.join(result.undetermined)}: "
            "add points from the linear range up to near saturation"
        )
    elif model == "renewal" and result.values["retrigger_ns"] < result.values["width_ns"]:
        problems.append("the fit has retrigger_ns below width_ns, where the model does not hold")
    if result.chi_square > freedom + 8 * np.sqrt(2 * freedom):
        problems.append(
            f"χ² is {result.chi_square:.3g} for {freedom} degrees of freedom: the model does not "
            "describe these data, and the errors are too small. Check the spectrum and pulse shape"
        )
    return problems

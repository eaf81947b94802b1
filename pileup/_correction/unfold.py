"""From a threshold scan with pileup to the incoming rate and the spectrum without it."""

import math
import warnings
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import nnls

from .._core import checks
from .._core.checks import Floats
from .._core.counter import Counter, check_counter
from .._core.metrics import l2ren
from .._core.pulse import RectangularPulse
from .._core.spectrum import Spectrum
from .._models.predict import evaluate, resolve_model
from .._models.rectangular import probability_low, rising_edges
from .._models.sums import pulse_sums
from .correct import CorrectionWarning
from .curve import inverse_curve

MAX_SCAN_POINTS = 1000
_MAX_STEPS = 40


@dataclass(frozen=True)
class Recovery:
    """The incoming `rate` in 1/s and the `spectrum` of single pulses.

    `rate_error` is the rate's standard error, and `noise` the L2REN to expect in the integral
    spectrum. Both follow from the scan's errors, taken as independent, and are NaN without them.
    `misfit` is the L2REN between the scan and what the model makes of this answer.
    """

    rate: float
    spectrum: Spectrum
    rate_error: float = math.nan
    noise: float = math.nan
    misfit: float = math.nan


def recover_spectrum(
    thresholds_kev: ArrayLike,
    recorded_rates: ArrayLike,
    counter: Counter,
    *,
    errors: ArrayLike | None = None,
    fraction_below: float = 0.0,
    max_kev: float | None = None,
) -> Recovery:
    """Undo pileup in a threshold scan by a counter with rectangular pulses.

    The rate of pulses in each bin between thresholds is fitted, and cannot go negative.

    Parameters
    ----------
    errors
        The standard errors of `recorded_rates`, in 1/s. By default they go as counting noise.
    fraction_below
        The share of pulses under the lowest threshold, taken as flat from 0 keV. A scan cannot
        see them, but they pile up on the others.
    max_kev
        The largest pulse, if known. Counts above it are then pileup, which steadies the fit.
    """
    check_counter(counter)
    checks.instance("counter.pulse", counter.pulse, RectangularPulse, "a RectangularPulse")
    thresholds_kev, recorded, noise = _sorted_scan(thresholds_kev, recorded_rates, errors)
    fraction_below = checks.number("fraction_below", fraction_below, 0, 0.99)
    if fraction_below and thresholds_kev[0] == 0:
        raise checks.refuse("fraction_below", fraction_below, "0 for a scan that starts at 0 keV")
    # The last bin holds all pulses above the scan: where they lie there makes no difference.
    edges_kev = np.append(thresholds_kev, 2 * thresholds_kev[-1] - thresholds_kev[-2])
    if max_kev is not None:
        max_kev = checks.number("max_kev", max_kev, low=thresholds_kev[1])
        edges_kev = edges_kev[: np.searchsorted(edges_kev, max_kev) + 1]
    scan = _Scan(counter, thresholds_kev, edges_kev, fraction_below)

    bin_rates = _first_guess(scan, recorded)
    fitted = scan.recorded(bin_rates)
    for _ in range(_MAX_STEPS):  # Gauss–Newton, each step a non-negative least-squares problem
        slopes = scan.slopes(bin_rates, fitted) / noise[:, None]
        residuals = (recorded - fitted) / noise
        target = nnls(slopes, residuals + slopes @ bin_rates, maxiter=50 * bin_rates.size)[0]
        reach = min(1.0, 0.5 * bin_rates.sum() / max(abs(target.sum() - bin_rates.sum()), 1e-300))
        for length in reach * 0.5 ** np.arange(6):
            trial = bin_rates + length * (target - bin_rates)
            trial_fitted = scan.recorded(trial)
            gain = 1 - np.sum(((recorded - trial_fitted) / noise) ** 2) / max(
                float(residuals @ residuals), 1e-300
            )
            if gain > 0:
                bin_rates, fitted = trial, trial_fitted
                break
        if gain < 0.02 * length or l2ren(fitted, recorded) < 1e-8:
            break

    rate, spectrum = scan.source(bin_rates)
    result = Recovery(rate, spectrum, misfit=l2ren(fitted, recorded))
    if errors is not None:
        # How the rate above each threshold answers to each point of the scan
        response = np.linalg.pinv(slopes[:, bin_rates > 0])[::-1].cumsum(axis=0)
        integral = bin_rates[bin_rates > 0][::-1].cumsum()
        result = replace(
            result,
            rate_error=float(np.linalg.norm(response[-1]) / (1 - fraction_below)),
            noise=float(np.linalg.norm(response) / np.linalg.norm(integral)),
        )
    poor_fit = result.misfit > 0.01 + 3 * (errors is not None) * l2ren(recorded + noise, recorded)
    saturated = errors is None and recorded[0] * (counter.retrigger_ns or 0) / 1e9 > 0.999
    if poor_fit or saturated or result.noise > 0.1:
        message = f"this scan does not pin down the spectrum (misfit {result.misfit:.1%}): "
        message += "it may be too close to saturation, or the counter's times may be wrong"
        warnings.warn(message, CorrectionWarning, stacklevel=2)
    return result


def _sorted_scan(
    thresholds_kev: ArrayLike, recorded_rates: ArrayLike, errors: ArrayLike | None
) -> tuple[Floats, Floats, Floats]:
    thresholds = checks.thresholds(thresholds_kev)
    recorded = checks.vector("recorded_rates", recorded_rates, low=0)
    checks.same_length(thresholds_kev=thresholds, recorded_rates=recorded)
    checks.whole("the length of thresholds_kev", thresholds.size, 3, MAX_SCAN_POINTS)
    if not recorded.any():
        raise checks.refuse("recorded_rates", recorded.tolist(), "above 0 somewhere")
    noise = np.sqrt(recorded + 1e-4 * recorded.max())
    if errors is not None:
        noise = checks.vector("errors", errors, low=1e-300)
        checks.same_length(thresholds_kev=thresholds, errors=noise)
    order = np.argsort(thresholds)
    checks.increasing("sorted thresholds_kev", thresholds[order])
    return thresholds[order], recorded[order], noise[order]


@dataclass(frozen=True)
class _Scan:
    """The forward model, as a function of the rate of pulses in each bin."""

    counter: Counter
    thresholds_kev: Floats
    edges_kev: Floats
    fraction_below: float

    def source(self, bin_rates: Floats) -> tuple[float, Spectrum]:
        rate, edges_kev = float(bin_rates.sum() / (1 - self.fraction_below)), self.edges_kev
        if self.fraction_below:
            edges_kev = np.append(0, edges_kev)
            bin_rates = np.append(rate * self.fraction_below, bin_rates)
        return rate, Spectrum.from_histogram(edges_kev, bin_rates, origin="recovered from a scan")

    def recorded(self, bin_rates: Floats) -> Floats:
        (rate, spectrum), model = self.source(bin_rates), resolve_model(self.counter)
        result = evaluate(spectrum, self.counter, np.array([rate]), self.thresholds_kev, model)
        return result["recorded_rate"][0]

    def slopes(self, bin_rates: Floats, recorded: Floats) -> Floats:
        """∂m/∂(bin rate) over (threshold, bin), with the renewal model's clumping held fixed.

        More pulses of height a move Q and r at a threshold E towards their values at E − a.
        """
        (rate, spectrum), width_s = self.source(bin_rates), self.counter.pulse.fwhm_ns / 1e9
        levels_kev = np.union1d(np.linspace(0, self.thresholds_kev[-1], 256), self.thresholds_kev)
        overlap = np.array([rate * width_s])
        sums = pulse_sums(spectrum, levels_kev, overlap[0])
        unseen_kev = self.edges_kev[0] * (np.arange(16) + 0.5) / 16
        heights_kev = np.append(unseen_kev, (self.edges_kev[1:] + self.edges_kev[:-1]) / 2)
        shifted_kev = self.thresholds_kev[:, None] - heights_kev

        def value_and_change(curve: Floats) -> tuple[Floats, Floats]:
            value = np.interp(self.thresholds_kev, levels_kev, curve[0])[:, None]
            return np.maximum(value, 1e-100), np.interp(
                shifted_kev, levels_kev, curve[0], left=0
            ) - value

        low, low_change = value_and_change(probability_low(sums, overlap))
        edges, edges_change = value_and_change(rising_edges(sums, overlap))
        slopes = edges_change - low_change
        if self.counter.retrigger_ns is not None:
            idle = recorded * (1 - recorded * self.counter.retrigger_ns / 1e9)
            slopes = idle[:, None] * width_s * (slopes / edges - 2 * low_change / low)
        unseen, seen = np.hsplit(slopes, [unseen_kev.size])
        unseen_per_seen = self.fraction_below / (1 - self.fraction_below)
        return seen + unseen_per_seen * unseen.mean(axis=1, keepdims=True)


def _first_guess(scan: _Scan, recorded: Floats) -> Floats:
    """The scan's own shape, at the rate that explains its lowest threshold."""
    table = inverse_curve(_ONE_LINE, scan.counter, 0).incoming_rate
    if scan.counter.retrigger_ns is not None and recorded[0] > table.highest_rate:
        wanted = f"below saturation, {table.highest_rate:.6g} /s"
        raise checks.refuse("recorded_rates at the lowest threshold", recorded[0], wanted)
    rate = table(np.clip(recorded[:1], 1e-9 * recorded.max(), table.highest_rate))[0][0]
    shape = np.maximum(-np.diff(recorded, append=0), 1e-4 * recorded.max() / recorded.size)
    shape = shape[: scan.edges_kev.size - 1]
    return rate * shape / shape.sum()


_ONE_LINE = Spectrum.from_lines(1, 1)

"""Where the crossing model stops being good. `benchmarks/accuracy.py` measures it."""

import warnings

import numpy as np

from .._core.checks import Floats
from .._core.counter import Counter
from .._core.spectrum import Spectrum


class ModelRangeWarning(UserWarning):
    """A prediction lies outside the range in which its model has been checked."""


def doubts(
    spectrum: Spectrum, counter: Counter, rates: Floats, thresholds_kev: Floats
) -> dict[str, np.ndarray]:
    """Each known weakness of the model, with the (rate, threshold) points that it touches."""
    pulse, (times_ns, shape) = counter.pulse, counter.pulse.outline()
    overlap = rates[:, None] * pulse.fwhm_ns / 1e9
    lines_kev = strong_lines_kev(spectrum, 0.01 * spectrum.mean_kev)
    distance = np.abs(thresholds_kev[:, None] / lines_kev - 1).min(axis=1, initial=np.inf)
    # The share of the pulse's rise and fall that takes under an eighth of its width
    travel = np.abs(np.diff(shape))
    steep = travel[travel * pulse.fwhm_ns > 8 * np.diff(times_ns)].sum() > travel.sum() / 4
    found = {
        "thresholds above 16 mean pulse heights": thresholds_kev > 16 * spectrum.mean_kev,
        "undershoot with over 8 pulses overlapping": (shape.min() < -0.1) & (overlap > 8.1),
        "thresholds within 1 % of a line": (distance < 0.01) & (overlap > 0.002),
        "steep edges on a line spectrum": (steep and lines_kev.size > 0) & (overlap > 0.002),
    }
    if counter.retrigger_ns is not None:
        rings = np.diff(np.maximum(shape, 0.03)).clip(min=0).sum() > 1
        widths = counter.retrigger_ns / pulse.fwhm_ns
        brief_on_lines = widths < 1 and lines_kev.size > 0
        found |= {
            "thresholds within 15 % of a line": (distance < 0.15) & (overlap > 0.005),
            "steep edges": steep & (overlap > 0.02),
            "an undershoot of over 10 %": (shape.min() < -0.1) & (overlap > 0.5),
            "a pulse that rings": rings & (overlap > 0.002),
            "τR below a quarter of the pulse width": (widths < 0.249) & (overlap > 0.02),
            "τR below the pulse width on a line spectrum": brief_on_lines & (overlap > 0.002),
        }
    points = rates.size, thresholds_kev.size
    return {
        reason: np.broadcast_to(where, points) for reason, where in found.items() if where.any()
    }


def warn_of_doubts(
    spectrum: Spectrum, counter: Counter, rates: Floats, thresholds_kev: Floats
) -> None:
    if reasons := doubts(spectrum, counter, rates, thresholds_kev):
        warnings.warn(
            f"the crossing model can be off by several percent for {' and for '.join(reasons)}: "
            "check with pileup.simulate",
            ModelRangeWarning,
            stacklevel=3,
        )


def strong_lines_kev(spectrum: Spectrum, widest_kev: float) -> Floats:
    strong = (spectrum.weights > 0.05) & (spectrum.upper_kev - spectrum.lower_kev < widest_kev)
    return (spectrum.lower_kev + spectrum.upper_kev)[strong] / 2

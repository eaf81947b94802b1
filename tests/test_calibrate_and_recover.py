import numpy as np
import pytest
import xarray as xr
from helpers import BROAD, ONE_LINE, PARALYZABLE, RETRIGGER, TRIANGLE, TWO_LINES

import pileup
from pileup import Counter, RectangularPulse

pytestmark = pytest.mark.filterwarnings("error::pileup.CorrectionWarning")
RATES, GUESS = np.geomspace(3e5, 4e7, 8), Counter(RectangularPulse(50), 140)
SCAN_KEV = np.arange(1.0, 181)


@pytest.mark.parametrize("thresholds", [50, [10, 50]])
def test_the_68_percent_intervals_cover_the_truth_that_often(thresholds):
    pulls = []
    for seed in range(100):
        data = pileup.simulate(TWO_LINES, RETRIGGER, RATES, thresholds, 5e4, seed)
        fit = pileup.calibrate(data, TWO_LINES, GUESS, fit_scale=True)
        pulls.append(
            (np.array(list(fit.values.values())) - [80, 100, 1]) / list(fit.errors.values())
        )
    assert np.mean(np.abs(pulls) < 1, axis=0) == pytest.approx(0.68, abs=0.14)  # three sigma
    assert np.abs(np.mean(pulls, axis=0)).max() < 0.4


def test_counts_against_tube_current_from_a_file(tmp_path):
    rows = ["Threshold (keV),Current (mA),Counts,Exposure (s)"]
    for seed, threshold in enumerate([15, 45]):
        for rate in RATES:
            run = pileup.simulate(BROAD, RETRIGGER, rate, threshold, round(rate * 0.05), seed)
            rows.append(f"{threshold},{rate / 2e5},{round(run.recorded_rate.item() * 0.05)},0.05")
    (tmp_path / "curves.csv").write_text("\n".join(rows))
    fit = pileup.calibrate(pileup.read_measurements(tmp_path / "curves.csv"), BROAD, GUESS)
    for name, truth in {"width_ns": 80, "retrigger_ns": 100, "scale": 2e5}.items():
        assert abs(fit.values[name] - truth) < 4 * fit.errors[name] < 0.04 * truth
    assert fit.degrees_of_freedom == 13 and 3 < fit.chi_square < 35
    assert fit.counter.retrigger_ns == fit.values["retrigger_ns"]


@pytest.mark.parametrize("counter", [PARALYZABLE, Counter(TRIANGLE)])
def test_paralyzable_counters_of_any_shape(counter):
    data = pileup.simulate(BROAD, counter, RATES, 20, 3e5)
    fit = pileup.calibrate(data, BROAD, Counter(counter.pulse.stretched(0.5)))
    assert fit.values == pytest.approx({"width_ns": 80}, rel=0.01)


def test_says_what_the_data_cannot_determine():
    # At low rates and a low threshold the loss depends on τR − τP alone.
    data = pileup.simulate(ONE_LINE, RETRIGGER, np.geomspace(1e4, 2e5, 6), 30)
    with pytest.warns(pileup.CorrectionWarning, match="do not determine width_ns or retrigger_ns"):
        fit = pileup.calibrate(data, ONE_LINE, GUESS)
    assert fit.errors["width_ns"] == np.inf and "not determined" in repr(fit)


def test_says_when_the_model_does_not_fit():
    data = pileup.simulate(TWO_LINES, RETRIGGER, RATES, [10, 50], 1e5)
    with pytest.warns(pileup.CorrectionWarning, match="does not describe"):
        pileup.calibrate(data, BROAD, GUESS)


def test_without_errors_the_scatter_serves():
    data = pileup.simulate(TWO_LINES, RETRIGGER, RATES, 50, 3e5)
    fit = pileup.calibrate(xr.Dataset({"recorded_rate": data.recorded_rate}), TWO_LINES, GUESS)
    assert np.isnan(fit.chi_square) and fit.values["width_ns"] == pytest.approx(80, rel=0.05)


@pytest.mark.parametrize("counter", [RETRIGGER, PARALYZABLE])
def test_a_simulated_scan_is_undone(counter):
    scan = pileup.simulate(BROAD, counter, 1e7, SCAN_KEV, 3e6).recorded_rate.values[0]
    found, true = (
        pileup.recover_spectrum(SCAN_KEV[::-1], scan[::-1], counter),
        1e7 * BROAD.fraction_above(SCAN_KEV),
    )
    assert pileup.l2ren(found.rate * found.spectrum.fraction_above(SCAN_KEV), true) < 0.005
    assert pileup.l2ren(scan, true) > 0.2 and found.rate == pytest.approx(1e7, rel=0.005)


def test_stable_when_each_threshold_has_its_own_counting_noise():
    thresholds = SCAN_KEV[::3]
    runs = [
        pileup.simulate(BROAD, RETRIGGER, 1e7, e, 3e4, seed) for seed, e in enumerate(thresholds)
    ]
    scan = xr.concat(runs, "threshold", data_vars="all").isel(rate=0)
    found = pileup.recover_spectrum(
        thresholds, scan.recorded_rate, RETRIGGER, errors=scan.recorded_rate_error, max_kev=120
    )
    error = pileup.l2ren(
        found.rate * found.spectrum.fraction_above(thresholds),
        1e7 * BROAD.fraction_above(thresholds),
    )
    assert error < 0.02 and found.noise == pytest.approx(error, rel=0.5)
    assert abs(found.rate - 1e7) < 4 * found.rate_error and found.spectrum.max_kev <= 121


def test_pulses_below_the_scan_can_be_stated():
    flat, thresholds = pileup.Spectrum.from_histogram([0, 100], [1]), np.arange(20.0, 150, 2)
    scan = pileup.simulate(flat, RETRIGGER, 2e7, thresholds, 3e6).recorded_rate[0]
    assert pileup.recover_spectrum(
        thresholds, scan, RETRIGGER, fraction_below=0.2
    ).rate == pytest.approx(2e7, rel=0.01)
    assert pileup.recover_spectrum(thresholds, scan, RETRIGGER).rate < 1.8e7


def test_a_scan_near_saturation_warns_and_a_saturated_one_is_refused():
    scan = pileup.simulate(BROAD, RETRIGGER, 1.3e8, SCAN_KEV, 3e6).isel(rate=0)
    with pytest.warns(pileup.CorrectionWarning, match="saturation"):
        pileup.recover_spectrum(
            SCAN_KEV, scan.recorded_rate, RETRIGGER, errors=scan.recorded_rate_error
        )
    with pytest.raises(ValueError, match="below saturation"):
        pileup.recover_spectrum([1, 2, 3], [1e7] * 3, RETRIGGER)

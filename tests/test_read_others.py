"""Waveforms, measurements and images."""

import numpy as np
import pytest

import pileup

TIMES_NS = np.arange(-400, 1200, 1.0)


def gaussian(times_ns):
    return np.exp(-((times_ns / np.where(times_ns < 0, 14.39, 53.56)) ** 2) / 2)


def export(path, times, volts, header="", delimiter=","):
    np.savetxt(path, np.column_stack([times, volts]), "%.9g", delimiter, header=header, comments="")
    return path


@pytest.mark.parametrize(
    ("header", "per_ns", "gain", "offset", "noise"),
    [
        ("Time (ns),Signal", 1, 1, 0, 0),
        ("Model,Scope\nRecord length,1600\nTIME,CH1", 1e-9, -0.2, 0.05, 0.01),
        ("x-axis,1\nsecond,Volt", 1e-9, 0.03, -1, 0.02),
        ("t [µs],U [mV]", 1e-3, -80, 3, 0.003),
        ("", 1, 5, 100, 0.005),
    ],
)
def test_an_oscilloscope_export_gives_the_clean_pulse(
    tmp_path, header, per_ns, gain, offset, noise
):
    heights = gaussian(TIMES_NS) + np.random.default_rng(0).normal(0, noise, TIMES_NS.size)
    pulse = pileup.read_pulse(
        export(tmp_path / "scope.csv", TIMES_NS * per_ns, offset + gain * heights, header)
    )
    assert pulse.fwhm_ns == pytest.approx(80, rel=0.001 + 1.5 * noise)
    assert np.trapezoid(pulse.heights, pulse.times_ns) == pytest.approx(
        85.16, rel=0.001 + 1.5 * noise
    )
    assert pulse.duration_ns < 450
    assert pileup.count([0], [60], pileup.Counter(pulse), [10, 30, 50]).tolist() == [1, 1, 1]
    assert ("negative" in pulse.origin) == (gain < 0)


def test_undershoot_survives_and_a_record_may_start_with_the_pulse(tmp_path):
    t = np.linspace(0, 16, 400)
    pulse = pileup.read_pulse(
        export(tmp_path / "a.txt", 50 * t, 2 - t * (2 - t) * np.exp(-t), "ns V", " ")
    )
    assert pulse.heights.min() == pytest.approx(-0.345, abs=0.003)
    triangle = pileup.read_pulse(
        export(tmp_path / "b.txt", [0, 40, 160], [0, 2, 0], "time_ns,height")
    )
    assert triangle.fwhm_ns == 80


@pytest.mark.parametrize(
    ("times", "heights", "message"),
    [
        (TIMES_NS / 1000, gaussian(TIMES_NS), "time_unit="),
        (TIMES_NS, np.random.default_rng(0).normal(size=1600), "stands out from noise"),
        (TIMES_NS, gaussian(TIMES_NS) + gaussian(TIMES_NS - 900), "more than one pulse"),
        (TIMES_NS, np.where(TIMES_NS == -390, np.nan, 1), "row 11: the signal"),
        (TIMES_NS, np.column_stack([TIMES_NS, TIMES_NS]), "columns="),
    ],
)
def test_a_bad_waveform_is_refused(tmp_path, times, heights, message):
    with pytest.raises(ValueError, match=message):
        pileup.read_pulse(export(tmp_path / "scope.csv", times, heights))


@pytest.mark.parametrize(
    "content",
    [
        "threshold_kev,current,recorded_rate,error\n20,1.5,2e6,1e3\n40,3,1e6,500",
        "Tube current (mA);Threshold (eV);Counts;Exposure (ms);Error\n1,5;20000;4000;2;2\n3;40000;2000;2;1",
        "Threshold\tTransmission\tMeasured rate (Mcps)\tUncertainty\n20\t1.5\t2\t0.001\n40\t3\t1\t0.0005",
    ],
)
def test_measurements_in_any_units(tmp_path, content):
    (tmp_path / "m.csv").write_text(content)
    points = pileup.read_measurements(tmp_path / "m.csv")
    found = [
        points[name].values
        for name in ("threshold", "drive", "recorded_rate", "recorded_rate_error")
    ]
    assert np.array(found) == pytest.approx(np.array([[20, 40], [1.5, 3], [2e6, 1e6], [1e3, 500]]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("threshold,counts\n1,2\n3,4", "counts and exposure"),
        ("threshold,recorded_rate\n1,2\n3,-4", "row 3: the recorded_rate is -4"),
        ("threshold (mV),recorded_rate\n1,2\n3,4", "converted to keV"),
    ],
)
def test_bad_measurements_are_refused(tmp_path, content, message):
    (tmp_path / "m.csv").write_text(content)
    with pytest.raises(ValueError, match=message):
        pileup.read_measurements(tmp_path / "m.csv")


@pytest.mark.parametrize("shape", [(2, 5), (5, 3)])
def test_images(tmp_path, shape):
    image = np.arange(np.prod(shape)).reshape(shape) - 1
    np.save(tmp_path / "a.npy", image)
    np.savetxt(tmp_path / "a.csv", image, "%d", ";")
    for name in "a.npy", "a.csv":
        assert pileup.read_image(tmp_path / name).tolist() == image.tolist()

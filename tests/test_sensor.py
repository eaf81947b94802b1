import numpy as np
import pytest
import xraydb
from scipy import integrate, special

import pileup
from pileup import Sensor, Spectrum


def detect(energy_kev, sensor, photons=100_000, **options):
    return pileup.detect(Spectrum.from_lines(energy_kev, 1), sensor, photons, **options)


def share(detection, low_kev, high_kev):
    """Pulses in a band per incident photon."""
    return (
        -np.diff(detection.spectrum.fraction_above([low_kev, high_kev]))[0]
        * detection.pulses_per_photon
    )


@pytest.mark.parametrize(
    ("material", "formula", "density", "energy_kev", "thickness_um"),
    [
        ("Si", "Si", 2.33, 12.4, 200),
        ("CdTe", "CdTe", 5.85, 100, 500),
        ("GaAs", "GaAs", 5.32, 30, 50),
        ("CZT", "Cd9Zn1Te10", 5.78, 60, 100),
    ],
)
def test_absorption_follows_beer_lambert(material, formula, density, energy_kev, thickness_um):
    total, coherent = (
        xraydb.material_mu(formula, energy_kev * 1e3, density, kind) for kind in ("total", "coh")
    )
    low, high = 1 - np.exp(-np.array([total - coherent, total]) * thickness_um / 1e4)
    absorbed = detect(energy_kev, Sensor(material, 200, thickness_um, 300, 0)).absorbed_fraction
    assert low - 0.005 < absorbed < high + 0.005


def test_k_escape_from_a_thick_slab_matches_its_closed_form():
    # 11 keV excites Ga but not As. A K photon made at an exponential depth leaves through the
    # entrance with the chance (1 − ln(1 + x)/x) / 2, where x is the ratio of the attenuations.
    edge, line_ev = xraydb.xray_edge("Ga", "K"), xraydb.xray_lines("Ga")["Ka1"].energy
    incoming, outgoing = (xraydb.material_mu("GaAs", ev, 5.32, "photo") for ev in (11e3, line_ev))
    on_gallium = xraydb.mu_elam("Ga", 11e3, "photo") * 5.32 * 69.723 / 144.645 / incoming
    x = incoming / outgoing
    expected = on_gallium * (1 - 1 / edge.jump_ratio) * edge.fyield * (1 - np.log1p(x) / x) / 2
    found = detect(11, Sensor("GaAs", 1e5, 500, 500, 0, 0.1), bin_kev=0.1)
    assert share(found, 0.5, 2) == pytest.approx(expected, rel=0.06)


def test_compton_scattering_in_thin_silicon_ends_at_its_edge():
    found = detect(100, Sensor("Si", 1e5, 100, 500, 0, 0.01), 2_000_000)
    edge_kev = 100 * (1 - 1 / (1 + 200 / 511))
    expected = xraydb.material_mu("Si", 1e5, 2.33, "incoh") * 0.01
    assert share(found, 0, edge_kev + 1) == pytest.approx(expected, rel=0.06)
    assert share(found, edge_kev + 1, 99) < 0.02 * expected


def test_sharing_follows_the_width_of_the_cloud():
    # 3 keV stops within microns, so every cloud drifts the whole way.
    sensor = Sensor("Si", 50, 500, 100, 0, 0.01)
    sigma = float(sensor.cloud_sigma_um(3, 500)) / 50
    assert sigma * 50 == pytest.approx(
        500 * (2 * 0.02585 / 100) ** 0.5, rel=0.08
    )  # mostly diffusion
    x = np.linspace(-1, 2, 601)
    along = special.ndtr((1 - x) / sigma) - special.ndtr(-x / sigma)
    expected = integrate.trapezoid(
        integrate.trapezoid(1.0 * (np.outer(along, along) > 2 / 3), x), x
    )
    found = detect(3, sensor, bin_kev=0.02)
    assert share(found, 2, 4) == pytest.approx(expected, rel=0.03)
    assert found.spectrum.mean_kev * found.pulses_per_photon == pytest.approx(3, rel=0.015)


def test_noise_widens_the_peak_and_a_seed_fixes_the_result():
    sensor = Sensor("Si", 1e5, 500, 200, 0.5)
    found, again, other = (detect(8, sensor, bin_kev=0.1, seed=seed) for seed in (1, 1, 2))
    assert share(found, 7.5, 8.5) / found.pulses_per_photon == pytest.approx(0.683, abs=0.01)
    assert found.spectrum.mean_kev == again.spectrum.mean_kev != other.spectrum.mean_kev


def test_the_tube_ends_at_its_voltage_and_a_filter_attenuates_as_tabulated():
    bare, filtered = (pileup.tube_spectrum(120, {"Al": mm}) for mm in (2, 6.8))
    assert filtered.max_kev == 120
    at = np.searchsorted(bare.lower_kev, [30, 90])
    ratio = filtered.weights[at] / bare.weights[at]
    expected = np.exp(-0.48 * xraydb.material_mu("Al", np.array([30.25e3, 90.25e3]), 2.7))
    assert ratio[0] / ratio[1] == pytest.approx(expected[0] / expected[1], rel=0.02)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Sensor("Ge", 100, 100, 100, 0), "material is 'Ge'"),
        (lambda: Sensor("Si", 0.055, 100, 100, 0), "pitch_um is 0.055"),
        (lambda: detect(1000, Sensor("Si", 100, 100, 100, 0)), "at most 800"),
        (lambda: detect(0.6, Sensor("Si", 100, 100, 100, 0)), "min_deposit_kev"),
        (lambda: pileup.tube_spectrum(120, {"al": 1}), "such as 'Al'"),
        (lambda: pileup.tube_spectrum(120, anode="Mo"), "kvp for a Mo anode is 120"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()

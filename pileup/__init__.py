"""Pulse pileup in X-ray photon-counting detectors: models, simulator and corrections.

Names load on first use, so that `import pileup` and an idle `doit` cost next to nothing.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

from ._core.version import __version__ as __version__

if TYPE_CHECKING:
    from ._core.counter import Counter as Counter
    from ._core.metrics import differential_spectrum as differential_spectrum
    from ._core.metrics import l2ren as l2ren
    from ._core.pulse import AsymmetricGaussianPulse as AsymmetricGaussianPulse
    from ._core.pulse import Pulse as Pulse
    from ._core.pulse import RectangularPulse as RectangularPulse
    from ._core.pulse import SampledPulse as SampledPulse
    from ._core.result import load_result as load_result
    from ._core.result import save_result as save_result
    from ._core.spectrum import Spectrum as Spectrum
    from ._correction.calibrate import Calibration as Calibration
    from ._correction.calibrate import calibrate as calibrate
    from ._correction.correct import CorrectionWarning as CorrectionWarning
    from ._correction.correct import correct as correct
    from ._correction.correct import correction_error as correction_error
    from ._correction.lookup import lookup_table as lookup_table
    from ._correction.lookup import write_lookup_table as write_lookup_table
    from ._correction.unfold import Recovery as Recovery
    from ._correction.unfold import recover_spectrum as recover_spectrum
    from ._models.crossing_range import ModelRangeWarning as ModelRangeWarning
    from ._models.merit import rate_at_loss as rate_at_loss
    from ._models.merit import relative_snr as relative_snr
    from ._models.predict import predict as predict
    from ._readers.images import read_image as read_image
    from ._readers.measurements import read_measurements as read_measurements
    from ._readers.spectra import read_spectrum as read_spectrum
    from ._readers.waveforms import read_pulse as read_pulse
    from ._sensor.detection import Detection as Detection
    from ._sensor.detection import detect as detect
    from ._sensor.sensor import Sensor as Sensor
    from ._sensor.tube import tube_spectrum as tube_spectrum
    from ._simulator.given_train import count as count
    from ._simulator.given_train import trace as trace
    from ._simulator.simulate import simulate as simulate
    from .study._quick_look import plot as plot

_EXPORTS = {
    "_core.counter": ["Counter"],
    "_core.metrics": ["differential_spectrum", "l2ren"],
    "_core.pulse": ["AsymmetricGaussianPulse", "Pulse", "RectangularPulse", "SampledPulse"],
    "_core.result": ["load_result", "save_result"],
    "_core.spectrum": ["Spectrum"],
    "_correction.calibrate": ["Calibration", "calibrate"],
    "_correction.correct": ["CorrectionWarning", "correct", "correction_error"],
    "_correction.lookup": ["lookup_table", "write_lookup_table"],
    "_correction.unfold": ["Recovery", "recover_spectrum"],
    "_models.crossing_range": ["ModelRangeWarning"],
    "_models.merit": ["rate_at_loss", "relative_snr"],
    "_models.predict": ["predict"],
    "_readers.images": ["read_image"],
    "_readers.measurements": ["read_measurements"],
    "_readers.spectra": ["read_spectrum"],
    "_readers.waveforms": ["read_pulse"],
    "_sensor.detection": ["Detection", "detect"],
    "_sensor.sensor": ["Sensor"],
    "_sensor.tube": ["tube_spectrum"],
    "_simulator.given_train": ["count", "trace"],
    "_simulator.simulate": ["simulate"],
    "study._quick_look": ["plot"],
}
_MODULE_OF = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'pileup' has no attribute {name!r}")
    globals()[name] = getattr(_import_module(f".{_MODULE_OF[name]}", __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

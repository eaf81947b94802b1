"""The counting logic of one pixel."""

from dataclasses import dataclass

from . import checks
from .pulse import Pulse, store_time


@dataclass(frozen=True)
class Counter:
    """A comparator on a train of pulses. The signal is high while strictly above the threshold.

    With `retrigger_ns=None` the counter is paralyzable: it counts rising edges. Otherwise it
    counts as soon as the signal is high, ignores everything for `retrigger_ns`, and looks again.
    """

    pulse: Pulse
    retrigger_ns: float | None = None

    def __post_init__(self) -> None:
        wanted = "a RectangularPulse, AsymmetricGaussianPulse or SampledPulse"
        checks.instance("pulse", self.pulse, Pulse, wanted)
        if self.retrigger_ns is not None:
            store_time(self, "retrigger_ns")

    def __repr__(self) -> str:
        mode = "paralyzable" if self.retrigger_ns is None else f"retrigger_ns={self.retrigger_ns:g}"
        return f"Counter({self.pulse!r}, {mode})"


def check_counter(counter: object) -> None:
    checks.instance("counter", counter, Counter, "a Counter, as in Counter(RectangularPulse(80))")

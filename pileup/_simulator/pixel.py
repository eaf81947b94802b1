"""One pixel's electronics: a pulse train goes in, counts come out."""

import numpy as np

from .._core import checks
from .._core.checks import Floats
from .._core.counter import Counter
from .._core.lone_pulse import lone_pulse_steps
from .._core.pulse import RectangularPulse
from .._core.spectrum import quanta
from . import waveform
from .comparator import Comparators, make_ladder
from .train import Train, memory_ns

_MAX_TIME_RATIO = 1e9


class Pixel:
    """A counter and its thresholds, prepared for many trains. Safe to share between threads."""

    def __init__(self, counter: Counter, thresholds_kev: Floats) -> None:
        self.counter, self.duration_ns = counter, counter.pulse.duration_ns
        if (counter.retrigger_ns or 0) > _MAX_TIME_RATIO * self.duration_ns:
            wanted = f"at most {_MAX_TIME_RATIO:g} times the pulse's {self.duration_ns:g} ns"
            raise checks.refuse("retrigger_ns", counter.retrigger_ns, wanted)
        self.memory_ns = memory_ns(counter)
        levels, self.columns = np.unique(quanta(thresholds_kev), return_inverse=True)
        self.ladder = make_ladder(levels.astype(float))
        self._top_level = float(levels[-1])
        self.lone_steps = lone_pulse_steps(counter)

    def count(self, train: Train, grid: waveform.Grid | None = None) -> Floats:
        """Counts over (window, distinct threshold); `columns` gives the caller's order."""
        # Times this close are equal but for rounding, as when τR = τP.
        rounding_ns = 4 * np.spacing(train.times_ns[-1:].sum() + self.memory_ns)
        tie_ns = max(rounding_ns, 1e-11 * self.duration_ns)
        bank = Comparators(self.ladder, self.counter.retrigger_ns, train.borders_ns, tie_ns)
        bank.feed_lone_pulses(train.lone_heights, train.lone_ends, *self.lone_steps)
        pulse, pulses = self.counter.pulse, (train.times_ns, train.heights)
        if isinstance(pulse, RectangularPulse):
            for piece in waveform.steps(*pulses, pulse.width_ns, tie_ns, self._top_level):
                bank.feed_steps(*piece)
        else:
            pieces = waveform.samples(*pulses, grid) if grid else waveform.corners(*pulses, pulse)
            for piece in pieces:
                bank.feed_ramps(*piece)
        return bank.finish()

"""Units named in a heading or by the caller."""

import re
from typing import NamedTuple

from .._core import checks


class Units(NamedTuple):
    argument: str
    factors: dict[str, float]
    spellings: dict[str, str]

    def named_in(self, text: str) -> str | None:
        """The first unit in the text."""
        found = [
            (match.start(), unit)
            for unit, spelling in self.spellings.items()
            if (match := re.search(rf"(?<![^\W\d_])({spelling})(?![^\W\d_])", text, re.I))
        ]
        return min(found)[1] if found else None

    def checked(self, unit: str | None) -> str | None:
        if unit is None:
            return None
        for known, spelling in self.spellings.items():
            if isinstance(unit, str) and re.fullmatch(spelling, unit, re.I):
                return known
        raise checks.refuse(self.argument, unit, "one of " + ", ".join(map(repr, self.factors)))

    @property
    def request(self) -> str:
        return f"pass {self.argument}= one of {', '.join(map(repr, self.factors))}"


IN_KEV = Units(
    "energy_unit", {"eV": 1e-3, "keV": 1, "MeV": 1e3}, {"eV": "ev", "keV": "kev", "MeV": "mev"}
)
IN_NS = Units(
    "time_unit",
    {"s": 1e9, "ms": 1e6, "us": 1e3, "ns": 1, "ps": 1e-3},
    {
        "s": "s|secs?|seconds?",
        "ms": "ms|msec|milliseconds?",
        "us": "[uµμ]s(ec)?|microseconds?",
        "ns": "ns|nsec|nanoseconds?",
        "ps": "ps|psec|picoseconds?",
    },
)
PER_SECOND = Units(
    "rate_unit",
    {"cps": 1, "kcps": 1e3, "Mcps": 1e6},
    {"cps": "cps|hz", "kcps": "kcps|khz", "Mcps": "mcps|mhz"},
)

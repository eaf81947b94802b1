"""X-ray tube spectra, from SpekPy."""

import difflib
from collections.abc import Mapping

import numpy as np

from .._core import checks
from .._core.spectrum import Spectrum

KVP_RANGES = {"W": (10, 500), "Mo": (20, 50), "Rh": (20, 50), "Ag": (20, 50), "Cu": (20, 50)}


def tube_spectrum(
    kvp: float,
    filters_mm: Mapping[str, float] | None = None,
    anode: str = "W",
    anode_angle_deg: float = 12.0,
) -> Spectrum:
    """The photons on a tube's central axis, behind filters such as {"Al": 6.8}."""
    checks.choice("anode", anode, KVP_RANGES)
    kvp = checks.number(f"kvp for a {anode} anode", kvp, *KVP_RANGES[anode])
    anode_angle_deg = checks.number("anode_angle_deg", anode_angle_deg, 1, 89)
    filters_mm = {} if filters_mm is None else filters_mm
    checks.instance("filters_mm", filters_mm, Mapping, "a mapping such as {'Al': 6.8}")
    layers = [
        (check_filter(name), checks.number(f"filters_mm[{name!r}]", thickness, low=0))
        for name, thickness in filters_mm.items()
    ]
    import spekpy  # takes seconds

    bin_kev = 0.5 if kvp > 50 else 0.2
    tube = spekpy.Spek(kvp=kvp, th=anode_angle_deg, targ=anode, dk=bin_kev)
    for name, thickness_mm in layers:
        tube.filter(name, thickness_mm)
    centres_kev, fluence = tube.get_spectrum()
    if not fluence.any():
        raise checks.refuse("filters_mm", filters_mm, "thin enough to let photons through")
    edges_kev = np.append(centres_kev - bin_kev / 2, centres_kev[-1] + bin_kev / 2)
    origin = ", ".join([f"{anode} tube at {kvp:g} kVp", *(f"{mm:g} mm {n}" for n, mm in layers)])
    return Spectrum.from_histogram(edges_kev.round(9), fluence, origin=origin)


def check_filter(name: str) -> str:
    """Return a material that SpekPy knows, or refuse it with the nearest ones."""
    from importlib.util import find_spec
    from pathlib import Path

    # Listing SpekPy's material files is instant, where importing it is not.
    spec = find_spec("spekpy")
    folder = Path(str(spec and spec.origin)).parent / "data"
    known = {path.stem.lower(): path.stem for path in folder.glob("matl_*/*.comp")}
    if name not in known.values():
        near = [repr(known[key]) for key in difflib.get_close_matches(str(name).lower(), known)]
        hint = " or ".join(near or ["'Al'", "'Water, Liquid'"])
        raise checks.refuse("a filter's material", name, f"one that SpekPy knows, such as {hint}")
    return name

"""Count-rate correction tables in the NeXus NXmx convention."""

from pathlib import Path

import numpy as np

from .._core import checks
from .._core.checks import Floats
from .._core.counter import Counter
from .._core.files import PathLike, replacing
from .._core.lone_pulse import lone_counts
from .._core.result import provenance
from .._core.spectrum import Spectrum
from .curve import inverse_curve

MAX_ENTRIES = 10**8


def lookup_table(
    spectrum: Spectrum, counter: Counter, threshold_kev: float, exposure_s: float
) -> Floats:
    """Entry c is what a counter free of pileup would have counted where c was measured.

    The table ends at the last count that can be corrected: the measured count cutoff is
    `len(table) - 1`, and the corrected count cutoff is `table[-1]`.
    """
    exposure_s = checks.positive("exposure_s", exposure_s)
    incoming_rate = inverse_curve(spectrum, counter, threshold_kev).incoming_rate
    counts_per_pulse = lone_counts(spectrum, counter, np.array([threshold_kev]))[0]
    if counts_per_pulse == 0:
        wanted = f"below the spectrum's end, {spectrum.max_kev:g} keV: above it only pileup counts"
        raise checks.refuse("threshold_kev", threshold_kev, wanted)
    if incoming_rate.highest_rate * exposure_s > MAX_ENTRIES:
        longest_s = MAX_ENTRIES / incoming_rate.highest_rate
        raise checks.refuse("exposure_s", exposure_s, f"at most {longest_s:.3g}, for 1e8 entries")
    measured = np.arange(int(incoming_rate.highest_rate * exposure_s) + 1)
    rates, past_the_end = incoming_rate(measured / exposure_s)
    return rates[: rates.size - past_the_end] * (exposure_s * counts_per_pulse)


def write_lookup_table(
    path: PathLike,
    spectrum: Spectrum,
    counter: Counter,
    threshold_kev: float,
    exposure_s: float,
    *,
    overwrite: bool = False,
) -> None:
    """Write `lookup_table` to a new file: CSV for .csv, NeXus for .h5, .hdf5 or .nxs."""
    suffix = Path(path).suffix.lower()
    checks.choice("the suffix of path", suffix, (".csv", ".h5", ".hdf5", ".nxs"))
    if Path(path).exists() and not overwrite:  # it may be a detector's master file
        raise ValueError(
            f"path {str(path)!r} exists; pass overwrite=True to replace the whole file"
        )
    table = lookup_table(spectrum, counter, threshold_kev, exposure_s)
    fields = {
        "count_time": (float(exposure_s), "s"),
        "threshold_energy": (float(threshold_kev), "keV"),
        "measured_count_cutoff": (table.size - 1, "counts"),
        "corrected_count_cutoff": (float(table[-1]), "counts"),
    }
    with replacing(path) as temporary:
        if suffix == ".csv":
            header = [f"# {name} = {value!r} {units}" for name, (value, units) in fields.items()]
            header.append("measured_count,countrate_correction_lookup_table")
            rows = np.column_stack([np.arange(table.size), table])
            np.savetxt(temporary, rows, "%d,%.10g", header="\n".join(header), comments="")
            return
        import h5py

        with h5py.File(temporary, "w") as file:
            file.attrs.update(provenance(spectrum, counter))
            group = file
            for name in "entry", "instrument", "detector":
                group = group.create_group(name)
                group.attrs["NX_class"] = f"NX{name}"
            group["countrate_correction_lookup_table"] = table
            for name, (value, units) in fields.items():
                group.create_dataset(name, data=value).attrs["units"] = units

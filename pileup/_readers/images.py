"""One frame of counts."""

from pathlib import Path

import numpy as np

from .._core import checks
from .._core.checks import Floats
from .._core.files import PathLike
from .source import open_source
from .table import find_table


def read_image(path: PathLike, *, sheet: str | None = None, decimal: str | None = None) -> Floats:
    """Read a 2-D array from a .npy file, or from a table with one row of pixels in each row."""
    if Path(path).suffix.lower() == ".npy":
        try:
            image = checks.floats("its content", np.load(path))
        except (ValueError, EOFError) as error:
            raise ValueError(
                f"{Path(path).name} is not a NumPy array of numbers: {error}"
            ) from None
        if image.ndim != 2:
            raise checks.refuse(f"the shape of {Path(path).name}", image.shape, "(rows, columns)")
        return image
    table = find_table(open_source(path, sheet), decimal)
    if table.positions != list(range(len(table.positions))):
        raise table.source.error("an image has only pixels in its rows; write masked ones as -1")
    return table.values.T if table.lying else table.values

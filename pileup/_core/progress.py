"""Progress bars for terminals and notebooks."""

import os
import sys
from typing import Any


def progress_bar(total: int, description: str, unit: str, show: bool | None = None) -> Any:
    """A tqdm bar. By default it appears after a second, and not if PILEUP_PROGRESS is 0."""
    from tqdm.auto import tqdm

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    by_default = watched and os.environ.get("PILEUP_PROGRESS") != "0"
    return tqdm(
        total=total,
        desc=description,
        unit=f" {unit}",
        unit_scale=True,
        leave=False,
        delay=0 if show else 1,
        disable=not (by_default if show is None else show),
    )

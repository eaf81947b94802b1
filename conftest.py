"""Settings for the tests and for the notebooks that nbval runs."""

import os
import shutil
import tempfile

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_configure(config: pytest.Config) -> None:
    figures = tempfile.mkdtemp(prefix="pileup-figures-")
    config.add_cleanup(lambda: shutil.rmtree(figures, ignore_errors=True))
    os.environ.update(PILEUP_FIGURES=figures, PILEUP_PROGRESS="0", OPENBLAS_NUM_THREADS="1")

"""Settings for all tests."""

import os
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")

from mpi4py import MPI

import pytest


@pytest.fixture
def shared_path(tmp_path):
    """A temporary folder that is the same on all ranks."""
    return Path(MPI.COMM_WORLD.bcast(str(tmp_path)))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.failed and MPI.COMM_WORLD.size > 1:
        # The other ranks may be waiting for this one.
        os.write(2, f"\n{report.nodeid}\n{report.longreprtext}\n".encode())
        MPI.COMM_WORLD.Abort(1)
    return report

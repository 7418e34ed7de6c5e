"""Errors, warnings, conditions and sums that all ranks agree on."""

import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
from dolfinx import la
from numpy.typing import NDArray

from basix_hm.warning import AccuracyWarning

# A warning points at the first line outside these folders, which is the user's.
_LIBRARIES = str(Path(__file__).parents[1]) + "/", str(Path(dolfinx.__file__).parent) + "/"
# Ranks with the same error get to its handler within so many seconds. We look so often.
_PATIENCE, _POLL = 20.0, 1e-3


@contextmanager
def on_all_ranks(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank if the block, which must not communicate, raises on one."""
    error = None
    try:
        yield
    except Exception as caught:
        error = caught
    first = comm.allreduce(comm.size if error is None else comm.rank, MPI.MIN)
    if first == comm.size:
        return
    # Built-in types and ours can be rebuilt anywhere; the exception itself may not pickle.
    kind = next(
        t for t in type(error).__mro__ if t.__module__.startswith(("builtins", "basix_hm."))
    )
    kind = ValueError if issubclass(kind, UnicodeError) else kind
    kind, message = comm.bcast((kind, str(error)), root=first)
    raise error or kind(message)


def all_arrive(comm: MPI.Comm) -> bool:
    """Whether all ranks get here soon, after an error that may have struck only some of them.

    If not, the others are waiting somewhere else, and the run can only be ended.
    """
    request, deadline = comm.Ibarrier(), time.monotonic() + _PATIENCE
    while not (done := request.Test()) and time.monotonic() < deadline:
        time.sleep(_POLL)
    return done


def anywhere(comm: MPI.Comm, condition: object) -> bool:
    """Whether `condition` holds on some rank."""
    return comm.allreduce(bool(condition), MPI.LOR)


def warn_once(comm: MPI.Comm, message: str, category: type[Warning] = RuntimeWarning) -> None:
    """Warn on rank 0. If warnings are errors there, they are on every rank."""
    with on_all_ranks(comm):
        if comm.rank == 0:
            warnings.warn(message, category, skip_file_prefixes=_LIBRARIES)


def warn_inaccurate(comm: MPI.Comm, message: str) -> None:
    """Say that a result is probably far off. `message` names the cause and the remedy."""
    warn_once(comm, message, AccuracyWarning)


def summed_over_ranks(vector: la.Vector) -> NDArray[Any]:
    """Add up all copies of each entry, and give the sum to all of them."""
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return vector.array

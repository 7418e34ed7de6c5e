"""Errors and warnings that all ranks agree on."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI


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
    # Built-in types can be rebuilt anywhere; the exception itself may not pickle.
    kind = next(t for t in type(error).__mro__ if t.__module__ == "builtins")
    kind = ValueError if issubclass(kind, UnicodeError) else kind
    kind, message = comm.bcast((kind, str(error)), root=first)
    raise error or kind(message)


def anywhere(comm: MPI.Comm, condition: object) -> bool:
    """Whether `condition` holds on some rank."""
    return comm.allreduce(bool(condition), MPI.LOR)


def warn_once(comm: MPI.Comm, message: str, stacklevel: int = 3) -> None:
    """Warn on rank 0. If warnings are errors there, they are on every rank."""
    with on_all_ranks(comm):
        if comm.rank == 0:
            warnings.warn(message, RuntimeWarning, stacklevel=stacklevel)

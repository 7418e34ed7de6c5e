"""Keep mpi4py's locks off the communicators that DOLFINx frees.

A collective that pickles, such as `allreduce`, leaves an attribute on its communicator. If C++
frees the communicator while a Python exception is on its way, mpi4py's callback for the attribute
fails with a lock in hand, and the next such collective on any communicator waits for ever. So
these collectives run on a copy of the communicator that C++ never sees.

PETSc's communicators need no such care: petsc4py sets the exception aside while it frees them.
"""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

_PICKLING = "allgather allreduce alltoall bcast exscan gather reduce scan scatter".split()

# The main thread has one for each group of ranks, however many meshes it makes.
_copies: list[MPI.Intracomm] = []


def _lasting_copy(comm: MPI.Intracomm) -> MPI.Intracomm:
    """A communicator of the same ranks that is never freed. Collective."""
    for copy in _copies:
        if comm.Compare(copy) == MPI.CONGRUENT:
            return copy
    _copies.append(MPI.Intracomm(comm).Dup())
    return _copies[-1]


def _on_the_copy(name: str) -> Callable[..., Any]:
    def collective(comm: MPI.Intracomm, *args: Any, **kwargs: Any) -> Any:
        if MPI.Is_thread_main():
            return getattr(_lasting_copy(comm), name)(*args, **kwargs)
        # Threads would mix their messages on a shared copy. A lasting one for each communicator
        # would use up MPI's supply, since nothing tells us when the original is freed.
        copy = MPI.Intracomm(comm).Dup()
        try:
            return getattr(copy, name)(*args, **kwargs)
        finally:
            copy.Free()

    return collective


# petsc4py knows mpi4py's communicators by the module of their type.
_Guarded = type(
    "Intracomm",
    (MPI.Intracomm,),
    {"__module__": MPI.__name__} | {name: _on_the_copy(name) for name in _PICKLING},
)


def guarded(comm: MPI.Comm) -> MPI.Comm:
    """The same communicator, on which no collective leaves anything behind."""
    return _Guarded(comm) if type(comm) is MPI.Intracomm else comm

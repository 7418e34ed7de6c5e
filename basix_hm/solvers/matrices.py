"""Building and releasing PETSc's distributed matrices."""

from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc


def from_rows(comm: MPI.Comm, rows: Any, local_columns: int) -> PETSc.Mat:
    """A distributed matrix from this rank's rows, a CSR array with global columns."""
    indices = (a.astype(PETSc.IntType, copy=False) for a in (rows.indptr, rows.indices))
    size = (rows.shape[0], None), (local_columns, rows.shape[1])
    csr = (*indices, rows.data.astype(PETSc.ScalarType, copy=False))
    return PETSc.Mat().createAIJ(size, csr=csr, comm=comm)


def incidence(rows: Any, columns: Any, shape: tuple[int, int]) -> Any:
    """The CSR array with True at the given places, which are broadcast and may repeat."""
    rows, columns = (a.ravel() for a in np.broadcast_arrays(rows, columns))
    return scipy.sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape)


def destroy_members(*holders: Any) -> None:
    """Destroy the PETSc objects among the attributes, and in the lists, of `holders`.

    On several ranks petsc4py would keep them until their communicator is next cleaned up,
    which for that of a discarded mesh is never.
    """
    for holder in holders:
        for value in getattr(holder, "__dict__", {}).values():
            for member in value if isinstance(value, list) else [value]:
                if isinstance(member, PETSc.Object):
                    member.destroy()

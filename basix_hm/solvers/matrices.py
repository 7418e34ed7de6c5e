"""Between PETSc's distributed matrices and SciPy's local rows."""

from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from petsc4py import PETSc


def checked_indices(indices: Any) -> Any:
    """Rising row pointers in PETSc's integer type."""
    if indices[-1] > np.iinfo(PETSc.IntType).max:
        raise OverflowError(
            "A rank's matrix has too many entries for 32-bit indices. Use more ranks, or a PETSc "
            "with 64-bit indices."
        )
    return indices.astype(PETSc.IntType, copy=False)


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


def selection(comm: MPI.Comm, chosen: NDArray[Any], local_columns: int) -> PETSc.Mat:
    """The matrix that gives each rank the `chosen` entries of a distributed vector."""
    shape = len(chosen), comm.allreduce(local_columns)
    return from_rows(comm, incidence(np.arange(len(chosen)), chosen, shape), local_columns)


def own_block(A: PETSc.Mat) -> Any:
    """A copy of the owned rows and columns, as a CSR array."""
    pointers, columns, values = A.getDiagonalBlock().getValuesCSR()
    return scipy.sparse.csr_array((values, columns, pointers), A.local_size)


def coupled_to_other_ranks(A: PETSc.Mat) -> NDArray[np.bool_]:
    """Whether each owned row has entries outside `own_block`."""
    block = A.getDiagonalBlock()
    (x, y), (x_own, y_own) = A.createVecs(), block.createVecs()
    x_own.array[:] = x.array[:] = np.random.default_rng(A.comm.rank).uniform(1, 2, x.local_size)
    A.mult(x, y)
    block.mult(x_own, y_own)
    return y.array_r != y_own.array_r

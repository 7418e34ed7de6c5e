"""Between PETSc's distributed matrices and SciPy's local rows."""

import ctypes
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


def from_blocks(comm: MPI.Comm, own: Any, outer: Any = None) -> PETSc.Mat:
    """A distributed matrix that shares the memory of each rank's CSR arrays.

    `own` goes on the diagonal. `outer` has the rest of the rows, with global columns.
    """
    outer = scipy.sparse.csr_array(own.shape) if outer is None else outer
    csr = tuple(
        (
            checked_indices(block.indptr),
            block.indices.astype(PETSc.IntType, copy=False),
            block.data.astype(PETSc.ScalarType, copy=False),
        )
        for block in (own, outer)
    )
    size = [(count, None) for count in own.shape]
    return PETSc.Mat().createAIJWithArrays(size, csr if comm.size > 1 else csr[0], comm=comm)


def summed(comm: MPI.Comm, own: Any, pieces: list[tuple[Any, Any, Any]]) -> PETSc.Mat:
    """The square matrix with `own` on its diagonal, plus small pieces from any of several ranks.

    A piece is a sparse array, with the global numbers of its rows and of its columns.
    """
    entries = [(piece.tocoo(), rows, columns) for piece, rows, columns in pieces]
    rest = PETSc.Mat().createAIJ([(own.shape[0], None)] * 2, comm=comm)
    rest.setPreallocationCOO(
        np.concatenate([rows[e.row] for e, rows, _ in entries], dtype=PETSc.IntType),
        np.concatenate([columns[e.col] for e, _, columns in entries], dtype=PETSc.IntType),
    )
    rest.setValuesCOO(np.concatenate([e.data for e, *_ in entries], dtype=PETSc.ScalarType))
    outer, ghosts = outer_block(rest)
    rows = outer.data.copy(), ghosts[outer.indices], outer.indptr.copy()
    outer = scipy.sparse.csr_array(rows, (own.shape[0], rest.size[1]))
    return from_blocks(comm, own + own_block(rest), outer)


def _outputs(function: str, handle: int | None, count: int, *rest: Any) -> list[int | None]:
    """Call a function of PETSc's C API on a matrix, and return its `count` output pointers."""
    pointers = [ctypes.c_void_p() for _ in range(count)]
    call = getattr(ctypes.CDLL(PETSc.__file__), function)
    if call(ctypes.c_void_p(handle), *map(ctypes.byref, pointers), *rest):
        raise RuntimeError(f"PETSc's {function} failed.")
    return [pointer.value for pointer in pointers]


def _view(owner: PETSc.Mat, address: int | None, dtype: Any, count: int) -> NDArray[Any]:
    size = int(count) * np.dtype(dtype).itemsize
    memory: Any = (ctypes.c_char * size).from_address(address or 0)
    memory.owner = owner
    return np.frombuffer(memory, dtype) if size else np.zeros(0, dtype)


def _csr_views(owner: PETSc.Mat, handle: int | None) -> tuple[NDArray[Any], ...]:
    rows, columns, values = _outputs("MatSeqAIJGetCSRAndMemType", handle, 3, None)
    pointers = _view(owner, rows, PETSc.IntType, owner.local_size[0] + 1)
    indices = _view(owner, columns, PETSc.IntType, pointers[-1])
    return _view(owner, values, PETSc.ScalarType, pointers[-1]), indices, pointers


def own_block(A: PETSc.Mat) -> Any:
    """The owned rows and columns of an AIJ matrix, as a CSR array that shares its memory.

    It is valid until the pattern of A changes. petsc4py only offers a slow copy.
    """
    if A.getType() not in (PETSc.Mat.Type.SEQAIJ, PETSc.Mat.Type.MPIAIJ):
        raise ValueError(f"Multigrid needs a matrix of type aij, not {A.getType()}.")
    block = A.getDiagonalBlock()
    return scipy.sparse.csr_array(_csr_views(block, block.handle), A.local_size)


def outer_block(A: PETSc.Mat) -> tuple[Any, NDArray[Any]]:
    """The rest of the owned rows on several ranks: a CSR array, and its columns' numbers."""
    _, handle, numbers = _outputs("MatMPIAIJGetSeqAIJ", A.handle, 3)
    values, indices, pointers = _csr_views(A, handle)
    width = indices.max(initial=-1) + 1
    block = scipy.sparse.csr_array((values, indices, pointers), (A.local_size[0], width))
    return block, _view(A, numbers, PETSc.IntType, width)


def index_set(indices: NDArray[Any]) -> PETSc.IS:
    """The indices, for this rank alone."""
    return PETSc.IS().createGeneral(indices.astype(PETSc.IntType), PETSc.COMM_SELF)


def fetch_rows(A: PETSc.Mat, rows: NDArray[Any]) -> Any:
    """Any sorted rows of A, as a CSR array with global columns. Collective."""
    everything = PETSc.IS().createStride(A.size[1], comm=PETSc.COMM_SELF)
    return own_block(A.createSubMatrices(index_set(rows), everything)[0]).copy()

"""Gauss-Seidel over overlapping patches, multiplicative across ranks too.

High orders couple ranks so strongly that sweeping on all of them at once can diverge. So only
patches that no other rank's patches touch are swept at once. For the rest the ranks take
turns, by colours, and a partition changes nothing but the order of the patches.
"""

from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from petsc4py import PETSc

from basix_hm.fem.collective import on_all_ranks
from basix_hm.kernels.sparse import PatchSweeps
from basix_hm.solvers.matrices import (
    coupled_to_other_ranks,
    from_rows,
    incidence,
    own_block,
    selection,
)


def _colours(comm: MPI.Comm, A: PETSc.Mat, rows: NDArray[Any]) -> list[int]:
    """A colour for each rank, such that A does not couple the `rows` of ranks of one colour."""
    Z = from_rows(comm, incidence(0, rows, (1, A.size[1])), A.local_size[1])
    coupled = Z.matMult(A).matMult(Z.copy().transpose())
    colours: list[int] = []
    for neighbours in comm.allgather(coupled.getValuesCSR()[1].tolist()):
        taken = {colours[rank] for rank in neighbours if rank < len(colours)}
        colours.append(min(set(range(len(taken) + 1)) - taken))
    return colours


class _Turn:
    """The rows near other ranks that the ranks of one colour sweep over."""

    def __init__(self, comm: MPI.Comm, A: PETSc.Mat, rows: NDArray[Any]) -> None:
        self._select = selection(comm, rows, A.local_size[1])
        self._rows_of_A = self._select.matMult(A)
        self._residual, self._step = self._select.createVecLeft(), self._select.createVecLeft()

    def take(self, sweeps: PatchSweeps, b: PETSc.Vec, x: PETSc.Vec, backwards: bool) -> None:
        """Correct x on these rows."""
        self._select.mult(b, self._residual)
        self._rows_of_A.mult(x, self._step)
        self._residual.axpy(-1, self._step)
        self._step.set(0)
        if self._step.local_size:
            sweeps(self._residual.array_r, self._step.array, backwards)
        self._select.multTransposeAdd(self._step, x, x)


class Smoother:
    """The smoother of one level. Collective.

    Args:
        A: The level's matrix.
        csr: Its block of owned rows and columns, from `own_block`.
        patches: A CSR array with a row of global indices for each patch of this rank.
            None makes each owned row a patch.
        folder: The kernel cache.
    """

    def __init__(self, A: PETSc.Mat, csr: Any, patches: Any, folder: Path) -> None:
        comm = A.comm.tompi4py()
        first, end = A.getOwnershipRange()
        if patches is None:
            rows = np.arange(first, end + 1, dtype=PETSc.IntType)
            entries = np.ones(end - first, bool), rows[:-1], rows - first
            patches = scipy.sparse.csr_array(entries, (end - first, A.size[1]))
        self._turns: list[_Turn] = []
        if comm.size > 1:
            shared = self._reach_other_ranks(A, patches)
            self._prepare_turns(comm, A, patches[shared], folder)
            patches = patches[~shared]
        with on_all_ranks(comm):
            self._inner = PatchSweeps(folder, csr, patches.indptr, patches.indices - first)

    @staticmethod
    def _reach_other_ranks(A: PETSc.Mat, patches: Any) -> NDArray[np.bool_]:
        """Whether a patch has a row that is another rank's or is coupled to one."""
        first, end = A.getOwnershipRange()
        outward = np.append(coupled_to_other_ranks(A), True)
        local = patches.indices - first
        local[(local < 0) | (local >= end - first)] = end - first
        counts = np.concatenate([[0], outward[local].cumsum()])
        return np.diff(counts[patches.indptr]) > 0

    def _prepare_turns(self, comm: MPI.Comm, A: PETSc.Mat, patches: Any, folder: Path) -> None:
        rows, members = np.unique(patches.indices, return_inverse=True)
        index_set = PETSc.IS().createGeneral(rows.astype(PETSc.IntType), PETSc.COMM_SELF)
        block = A.createSubMatrices(index_set)[0]
        with on_all_ranks(comm):
            self._outer = PatchSweeps(folder, own_block(block), patches.indptr, members)
        colours = _colours(comm, A, rows)
        for colour in range(max(colours) + 1):
            self._turns.append(_Turn(comm, A, rows if colours[comm.rank] == colour else rows[:0]))

    def sweep(self, b: PETSc.Vec, x: PETSc.Vec, backwards: bool) -> None:
        """One pass over all patches. The backward pass is the adjoint of the forward one."""
        if not backwards:
            self._inner(b.array_r, x.array, False)
        for turn in self._turns[::-1] if backwards else self._turns:
            turn.take(self._outer, b, x, backwards)
        if backwards:
            self._inner(b.array_r, x.array, True)


class SmootherKSP:
    """The context of a Python KSP that does `max_it` sweeps in one direction."""

    def __init__(self, smoother: Smoother, backwards: bool) -> None:
        self._smoother, self._backwards = smoother, backwards

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Called by PCMG."""
        for _ in range(ksp.max_it):
            self._smoother.sweep(b, x, self._backwards)
        ksp.setConvergedReason(PETSc.KSP.ConvergedReason.CONVERGED_ITS)

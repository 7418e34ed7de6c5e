"""Constrain combinations of DOFs in vectors and matrices, which stay in the stored DOFs.

With H the orthogonal projection onto what is fixed and P = 1 - H, a matrix A becomes P A P + d H.
That is what a stock condition does, where H is diagonal and d = 1. Here d is the mean diagonal of
the DOFs in a combination, so that neither part drowns the other. The pattern of A is kept, and a
factorisation or multigrid needs to know nothing of this.
"""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy.sparse import csr_array, eye_array

from basix_hm.fem.conditions.combined import (
    Combinations,
    CombinedCondition,
    Condition,
    refresh_walls,
)
from basix_hm.linalg.matrices import from_blocks
from basix_hm.solvers.system.vectors import owned, parts

# A combination below this part of its terms is zero but for their rounding.
_ROUNDING = 1e-14


def combined_ids(bcs: Sequence[Condition]) -> NDArray[np.int_]:
    """Numbers that tell whether a list has the same combined conditions as before."""
    return np.array([id(bc) for bc in bcs if isinstance(bc, CombinedCondition)], int)


class Projection:
    """The combinations that some conditions fix. Collective. Without any, it does nothing.

    Args:
        spaces: The space of each block.
        bcs: The conditions.
        free: For each block, whether each owned DOF is not fixed as a whole.

    Attributes:
        blocks: The combinations of each block; empty if no condition has any.
    """

    def __init__(
        self,
        spaces: Sequence[fem.FunctionSpace] = (),
        bcs: Sequence[Condition] = (),
        free: Sequence[NDArray[np.bool_]] = (),
    ) -> None:
        refresh_walls(bcs)
        pairs = zip(spaces, free, strict=True) if len(combined_ids(bcs)) else []
        self.blocks, self._free = [Combinations(V, bcs, mask) for V, mask in pairs], free
        self._starts = np.cumsum([0, *map(len, free)])
        self._stiffness: list[NDArray[Any]] = []

    def _entries(self, x: PETSc.Vec, writing: bool = True) -> Iterator[NDArray[Any]]:
        """The owned entries of each of `blocks`."""
        if not self.blocks:
            return
        arrays = [part.array if writing else part.array_r for part in parts(x)]
        yield from arrays if len(arrays) > 1 else np.split(arrays[0], self._starts[1:-1])

    def apply(self, x: PETSc.Vec) -> None:
        """x = P x."""
        for block, entries in zip(self.blocks, self._entries(x), strict=True):
            entries[block.dofs] -= block.fixed @ entries[block.dofs]

    def add_fixed(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y += H x, which is nothing if x meets the conditions as well as rounding allows."""
        arrays = self._entries(x, writing=False), self._entries(y)
        for block, source, target in zip(self.blocks, *arrays, strict=True):
            values = source[block.dofs]
            fixed = block.fixed @ values
            target[block.dofs] += fixed * (abs(fixed) > _ROUNDING * block.means(abs(values)))

    def set_values(self, x: PETSc.Vec) -> None:
        """Give the combinations their values, after the whole DOFs have got theirs."""
        for block, entries in zip(self.blocks, self._entries(x), strict=True):
            block.set(entries)

    def scale(self, x: PETSc.Vec) -> None:
        """Multiply x by the last constrained matrix, if x vanishes on all that is free."""
        for block, d, entries in zip(self.blocks, self._stiffness, self._entries(x), strict=True):
            entries[block.dofs] *= d

    def constrain(self, A: PETSc.Mat) -> None:
        """Turn an assembled matrix into P A P + d H."""
        if not self.blocks:
            return
        diagonal, self._stiffness = np.split(owned(A.getDiagonal()), self._starts[1:-1]), []
        for block, entries, free in zip(self.blocks, diagonal, self._free, strict=True):
            # A DOF that is fixed as a whole has a diagonal of one, and keeps that.
            free = free[block.dofs]
            total, count = block.means(entries[block.dofs] * free), block.means(free)
            self._stiffness.append(
                np.divide(total, count, np.ones_like(total), where=total * free != 0)
            )

        nested, numbers = A.getType() == "nest", range(len(self.blocks))
        pieces = [[i] for i in numbers] if nested else [list(numbers)]
        H = [self._matrix(A, piece, scaled=False) for piece in pieces]
        for i, j in product(range(len(pieces)), repeat=2):
            if not (M := A.getNestSubMatrix(i, j) if nested else A):
                continue
            within = PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN
            M.axpy(-1, H[i] @ _as_aij(M), within)
            M.axpy(-1, _as_aij(M) @ H[j], within)
            if i == j:
                M.axpy(1, self._matrix(A, pieces[i], scaled=True), within)
        A.assemble()

    def on_both_sides(self, M: PETSc.Mat) -> PETSc.Mat:
        """P M P, for an AIJ matrix of any pattern."""
        if not self.blocks:
            return M
        P = -self._matrix(M, list(range(len(self.blocks))), scaled=False)
        return M.ptap(P + from_blocks(M.comm.tompi4py(), eye_array(M.local_size[0], format="csr")))

    def _matrix(self, A: PETSc.Mat, piece: list[int], scaled: bool) -> PETSc.Mat:
        """H or d H, for some consecutive blocks."""
        first, end = self._starts[piece[0]], self._starts[piece[-1] + 1]
        total = csr_array((end - first, end - first))
        for i in piece:
            H, dofs = self.blocks[i].fixed.tocoo(), self.blocks[i].dofs + self._starts[i] - first
            values = H.data * self._stiffness[i][H.row] if scaled else H.data
            total += csr_array((values, (dofs[H.row], dofs[H.col])), total.shape)
        return from_blocks(A.comm.tompi4py(), total)


def _as_aij(A: PETSc.Mat) -> PETSc.Mat:
    """PETSc multiplies no other types by ours."""
    return A if A.getType() in ("seqaij", "mpiaij") else A.convert("aij", PETSc.Mat())

"""A matrix that the user adds to a form, such as that of springs at points."""

import zlib

from petsc4py import PETSc

from basix_hm.parallel.collective import anywhere
from basix_hm.solvers.system.projection import Projection


class AddedMatrix:
    """The term M of an operator A + M. All calls are collective.

    Args:
        M: A matrix of the whole system, which may be nested. Its entries may change.
    """

    def __init__(self, M: PETSc.Mat) -> None:
        self._M = M
        # For each matrix that M was added to, a checksum of the pattern that it has room for.
        self._patterns: dict[int, list[int]] = {}

    def states(self) -> list[int]:
        """Numbers that change whenever M does."""
        if self._M.getType() != PETSc.Mat.Type.NEST:
            return [self._M.stateGet()]
        count = range(self._M.getNestSize()[0])
        blocks = (self._M.getNestSubMatrix(i, j) for i in count for j in count)
        return [block.stateGet() for block in blocks if block]

    def add_product(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y += M x."""
        self._M.multAdd(x, y, y)

    def add_to(self, A: PETSc.Mat, free: PETSc.Vec, projection: Projection) -> bool:
        """Add M to A, but for what is constrained. Returns whether that has reallocated A."""
        M = self._M.convert("aij", PETSc.Mat())
        M.diagonalScale(free, free)
        M = projection.on_both_sides(M)
        pattern = [zlib.crc32(indices) for indices in M.getValuesCSR()[:2]]
        if not anywhere(A.comm.tompi4py(), pattern != self._patterns.get(A.handle)):
            A.axpy(1, M, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
            return False
        # A point on a facet couples the cells on its two sides, so M need not fit into A.
        A.axpy(1, M, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        # Multigrid needs a symmetric pattern.
        M.zeroEntries()
        A.axpy(1, M.transpose(), PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        self._patterns[A.handle] = pattern
        return True

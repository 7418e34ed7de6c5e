"""The assembled matrices of a system, from which its preconditioner is made."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from dolfinx.fem import petsc
from numpy.typing import NDArray
from petsc4py import PETSc

from basix_hm.fem.conditions.combined import Condition, whole_parts
from basix_hm.hooks.assembly_mode import only_preconditioning
from basix_hm.solvers.arguments import Forms
from basix_hm.solvers.system.matrix_free import MatrixFree


class Bilinear(NamedTuple):
    """A bilinear form or a square array of them: in UFL, compiled, and its matrix."""

    ufl: Forms
    compiled: Any
    matrix: PETSc.Mat


class Assembled:
    """The matrix of one form, with the constraints of `operator`. All calls are collective.

    Attributes:
        signs: After a `fill` with `pinned`, the sign of the form's diagonal at each owned DOF.
    """

    def __init__(self, form: Bilinear, operator: MatrixFree) -> None:
        self.ufl, self._compiled, self.matrix = form
        self._operator = operator
        # While DOFs are pinned, the matrix without the pins, so that others need no assembly.
        self._unpinned: PETSc.Mat | None = None

    @property
    def is_saved(self) -> bool:
        """Whether `fill` needs no assembly."""
        return self._unpinned is not None

    def forget(self) -> None:
        """Note that the form, the mesh or the conditions have changed."""
        self._unpinned = None

    def fill(self, bcs: Sequence[Condition], pinned: NDArray[np.bool_] | None) -> bool:
        """Bring the matrix up to date. Returns whether that has moved it in memory."""
        A, operator = self.matrix, self._operator
        A.zeroEntries()
        if self._unpinned:
            A.axpy(1, self._unpinned, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        else:
            with only_preconditioning():
                petsc.assemble_matrix(A, self._compiled, bcs=whole_parts(bcs))
            A.assemble()
        if pinned is not None:
            if not self._unpinned:
                self._unpinned = A.copy()
                self.signs = np.where(A.getDiagonal().array_r.real < 0, -1, 1)
            A.zeroRowsColumnsLocal(np.flatnonzero(pinned).astype(PETSc.IntType))
        operator.projection.constrain(A)
        return bool(operator.added and operator.added.add_to(A, operator.free, operator.projection))

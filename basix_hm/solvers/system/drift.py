"""How far a form has moved from the matrix A0 of which the preconditioner P was made.

The drift is the largest relative change on any function: the spectral radius of P^-1 (A - A0).
Changes of the highest terms show on rough functions, and those of lower terms on smooth ones.
"""

import numpy as np
from petsc4py import PETSc

from basix_hm.solvers.system.matrix_checks import random_vector
from basix_hm.solvers.system.matrix_free import MatrixFree


def drift_of_form(operator: MatrixFree, A0: PETSc.Mat, pc: PETSc.PC, weights: PETSc.Vec) -> float:
    """The drift by the form's action, which needs no assembly. Collective.

    It takes two steps of the power method from noise. The first leaves the functions that have
    changed most, and the second measures their change.
    """
    scale, old, new = weights.copy(), operator.vector(), operator.vector()
    scale.reciprocal()
    x, sizes = random_vector(operator, scale, 4), []
    for _ in range(2):
        A0.mult(x, old)
        operator.mult(x, new)
        new.axpy(-1, old)
        pc.apply(new, x)
        operator.project(x, x)
        sizes.append(operator.norm(x, weights))
    return sizes[0] and sizes[1] / sizes[0]


class MatrixDrift:
    """The drift of a matrix that is assembled anew, in the place of A0. Collective.

    Args:
        operator: The form's action, for its vectors.
        A: The matrix, while it is still A0.
        pc: The preconditioner.
        root: The square root of the diagonal of A0.
    """

    def __init__(self, operator: MatrixFree, A: PETSc.Mat, pc: PETSc.PC, root: PETSc.Vec) -> None:
        self._operator, self._A, self._pc, self._root = operator, A, pc, root
        # A mixture of the softest modes, and A0 times that.
        self._soft, self._force = operator.vector(), operator.vector()
        pc.apply(random_vector(operator, root, 4), self._soft)
        A.mult(self._soft, self._force)

    def measure(self, root: PETSc.Vec, weights: PETSc.Vec) -> float:
        """The drift at both ends of the spectrum, given the root of the present diagonal."""
        operator = self._operator
        change, response = operator.vector(), operator.vector()
        change.pointwiseDivide(root, self._root)
        change.pointwiseMult(change, change)
        change.shift(-1)
        stiffest = change.norm(PETSc.NormType.INFINITY)
        self._A.mult(self._soft, change)
        change.axpy(-1, self._force)
        self._pc.apply(change, response)
        softest = operator.norm(response, weights) / (operator.norm(self._soft, weights) or np.nan)
        return float(np.max([stiffest, softest]))

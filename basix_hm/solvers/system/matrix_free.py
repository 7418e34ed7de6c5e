"""The bilinear form applied without a matrix.

The matrix has lost a factor h^-2m to round-off before it meets a vector. The action forms the
derivatives of that vector first, and loses at most h^-m.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.corealg.multifunction import MultiFunction

from basix_hm.solvers.arguments import Forms
from basix_hm.solvers.system.added_matrix import AddedMatrix
from basix_hm.solvers.system.projection import Projection
from basix_hm.solvers.system.vectors import assemble, assign

# A matrix with more relative round-off than this would spoil the conjugacy of the directions.
_MOST_LOSS = 1e-2
# The errors of many directions add up, so each may have only a part of the tolerance.
_SHARE_OF_TOLERANCE = 0.25


def _action(a: ufl.Form | None, test_space: fem.FunctionSpace, w: fem.Function) -> ufl.BaseForm:
    if not isinstance(a, ufl.Form) or a.empty():
        return ufl.ZeroBaseForm((ufl.TestFunction(test_space),))
    trial = a.arguments()[1]

    # `ufl.replace` is slow to start, and leaves a reference cycle that would keep the mesh alive.
    def replaced(node: Any, *operands: Any) -> Any:
        if not operands:
            return w if isinstance(node, ufl.Argument) and node == trial else node
        return MultiFunction.reuse_if_untouched(None, node, *operands)

    return map_integrand_dags(replaced, a)


class MatrixFree:
    """The operator of a form, or of a square array of forms.

    Args:
        a: The UFL form or forms.
        spaces: The space of each block.
        template: A vector of the system, from `dolfinx.fem.petsc.create_vector`.
        matrix: A matrix of the system, to be added to the form.
        options: Passed to `dolfinx.fem.form`.

    Attributes:
        forms: The compiled action, as linear forms that add up to it.
        free: 1 at the unconstrained DOFs and 0 at the others.
        projection: The combinations of the unconstrained ones that are constrained too.
        added: That of `matrix`, or None.
        jit_options: Those among `options`.
    """

    def __init__(
        self,
        a: Forms,
        spaces: Sequence[fem.FunctionSpace],
        template: PETSc.Vec,
        matrix: PETSc.Mat | None = None,
        **options: Any,
    ) -> None:
        self.added = None if matrix is None else AddedMatrix(matrix)
        self._w = [fem.Function(V) for V in spaces]
        self._template, self.jit_options = template, options.get("jit_options")
        if isinstance(a, Sequence):
            forms = [
                [_action(row[j], V, w) for row, V in zip(a, spaces, strict=True)]
                for j, w in enumerate(self._w)
            ]
        else:
            forms = [_action(a, a.arguments()[0].ufl_function_space(), self._w[0])]
        self.forms = fem.form(forms, dtype=PETSc.ScalarType, **options)
        self.free, self._result, self._masked = self.vector(), self.vector(), self.vector()
        self.projection = Projection()

    def vector(self) -> PETSc.Vec:
        """A new vector of the system."""
        x = self._template.duplicate()
        x.setAttr("_blocks", self._template.getAttr("_blocks"))
        return x

    def norm(self, x: PETSc.Vec, weights: PETSc.Vec) -> float:
        """The Euclidean norm of x times `weights`, entry by entry."""
        self._masked.pointwiseMult(weights, x)
        return float(self._masked.norm())

    def project(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = x without all that is constrained. They may be one vector."""
        y.pointwiseMult(self.free, x)
        self.projection.apply(y)

    def unconstrained(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = A x, with no regard to boundary conditions."""
        assign(x, self._w)
        assemble(self._result, self.forms)
        if self.added:
            self.added.add_product(x, self._result)
        self._result.copy(y)

    def mult(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = A x, with the constraints as in the assembled matrix."""
        self.project(x, self._masked)
        self.unconstrained(self._masked, y)
        self.project(y, y)
        self._masked.aypx(-1, x)
        self.projection.scale(self._masked)
        y.axpy(1, self._masked)

    def residual(self, b: PETSc.Vec, x: PETSc.Vec, r: PETSc.Vec) -> float:
        """r = b - A x at the free DOFs, for an x that has the boundary values. Returns |x A x|."""
        energy = 0.0
        if x.norm(PETSc.NormType.INFINITY) == 0:
            b.copy(r)
        else:
            self.unconstrained(x, r)
            energy = abs(x.dot(r))
            r.aypx(-1, b)
        self.project(r, r)
        return energy


class KrylovOperator:
    """The context of the Python Mat that the Krylov solver multiplies by.

    The directions of conjugate gradients shrink with the error. Once one is so small that the
    round-off of the faster assembled matrix cannot reach the tolerance, that matrix is used.

    Args:
        operator: The matrix-free operator.
        A: The assembled matrix.
        weights: Scale the DOFs so that their norm measures a function's size.
        root: The square root of the diagonal of A.
        loss: The least relative round-off of A on smooth functions; infinite to never use A.
    """

    def __init__(
        self, operator: MatrixFree, A: PETSc.Mat, weights: PETSc.Vec, root: PETSc.Vec, loss: float
    ) -> None:
        self._operator, self._A, self._weights, self._root = operator, A, weights, root
        self._loss = loss
        self.start(0.0)

    def avoid_matrix(self) -> None:
        """Note that the assembled matrix is no longer that of the form."""
        self._loss = np.inf

    def start(self, rtol: float) -> None:
        """Begin a Krylov solve with this tolerance."""
        self._rtol, self._largest = rtol, 0.0

    def mult(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = A x."""
        if self._loss > _MOST_LOSS:
            self._operator.mult(x, y)
            return
        size = self._operator.norm(x, self._weights)
        # The first direction is nearly the whole solution, and always gets the action.
        if self._loss * size < _SHARE_OF_TOLERANCE * self._rtol * self._largest:
            self._A.mult(x, y)
            return
        self._largest = max(self._largest, size)
        self._operator.mult(x, y)
        # Free edges and soft material have modes of low energy, which lose far more.
        if energy := abs(x.dot(y)):
            rounding = np.finfo(float).eps * self._operator.norm(x, self._root) ** 2
            self._loss = max(self._loss, rounding / energy)

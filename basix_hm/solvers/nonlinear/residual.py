"""The function whose zero Newton's method seeks, and its round-off."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from basix_hm.fem.conditions.combined import Condition
from basix_hm.fem.conditions.constrained import free_dofs
from basix_hm.solvers.arguments import Functions
from basix_hm.solvers.system.projection import Projection
from basix_hm.solvers.system.system import System
from basix_hm.solvers.system.vectors import assemble, assign, set_boundary_values, set_owned

# Points that lie this many times a step of round-off apart are rounded independently. F is linear
# between them if its Jacobian changes by less than the second number.
_SPACING, _LINEAR = 1e3, 1e-8


class Residual:
    """F(u) less the load, under the conditions of one solve. All calls are collective.

    Args:
        F: The compiled form or forms.
        u: The function or functions in them, which each call overwrites.
        system: That of the Jacobian.
        bcs: The conditions.
        load: A vector of the system.

    Attributes:
        unbalanced: F less the load at the point of the last `evaluate`, at all DOFs.
    """

    def __init__(
        self, F: Any, u: Functions, system: System, bcs: Sequence[Condition], load: PETSc.Vec
    ) -> None:
        self._F, self._u, self._operator, self._load = F, u, system.operator, load
        self._norm = system.norm
        self.unbalanced, self._free, self._values = (self._operator.vector() for _ in range(3))
        self._point: PETSc.Vec | None = None
        set_owned(self._free, free := free_dofs(system.spaces, bcs))
        self._projection = Projection(system.spaces, bcs, free)
        set_boundary_values(self._values, F, bcs)
        self._projection.set_values(self._values)

    def _assemble(self, x: PETSc.Vec, f: PETSc.Vec) -> None:
        assemble(f, [self._F])
        f.axpy(-1, self._load)
        if added := self._operator.added:
            added.add_product(x, f)

    def evaluate(self, x: PETSc.Vec, f: PETSc.Vec) -> None:
        """f = F(x) at the free DOFs, and x less its boundary value at the others."""
        assign(x, self._u)
        if self._point is None or not x.equal(self._point):
            self._assemble(x, self.unbalanced)
            self._point = x.copy()
        mismatch = self._values.copy()
        mismatch.aypx(-1, x)
        f.waxpy(-1, mismatch, self.unbalanced)
        f.pointwiseMult(self._free, f)
        self._projection.apply(f)
        f.axpy(1, mismatch)

    def mismatch(self, x: PETSc.Vec, f: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = what x lacks to meet the conditions, given its residual f."""
        y.pointwiseMult(self._free, f)
        y.aypx(-1, f)
        # In f, the mismatch of a combination can be lost in the rounding of the forces beside it.
        if self._projection.blocks:
            self._projection.add_fixed(x - self._values, y)

    def slope(self, x: PETSc.Vec, direction: PETSc.Vec) -> PETSc.Vec:
        """The Jacobian at x times a direction."""
        force = self._operator.vector()
        assign(x, self._u)
        self._operator.unconstrained(direction, force)
        return force

    def rounding(self, direction: PETSc.Vec, response: Callable[[PETSc.Vec], float]) -> float:
        """A sample of the round-off that F has even at u = 0, where large terms may cancel.

        It is the `response` to a second difference along a small direction: the size of the
        correction that this gives. It is 0 unless the Jacobian, which must be the true one, shows
        that F is linear along the direction.
        """
        points, slopes = [direction.copy() for _ in range(3)], []
        for i, x in enumerate(points, 1):
            x.scale(i * _SPACING)
            slopes.append(self.slope(x, direction))
            first, energy = slopes[0].dot(direction), slopes[-1].dot(direction)
            if not abs(energy - first) <= _LINEAR * abs(first):
                return 0.0
        # The energy needs no solve, but misses what goes into other fields than the direction's.
        slopes[-1].axpy(-1, slopes[0])
        if not response(slopes[-1]) <= _LINEAR * self._norm(direction):
            return 0.0
        difference, f = self._operator.vector(), self._operator.vector()
        difference.set(0)
        for weight, x in zip((1, -2, 1), points, strict=True):
            assign(x, self._u)
            self._assemble(x, f)
            difference.axpy(weight, f)
        return response(difference) if np.isfinite(difference.norm()) else 0.0

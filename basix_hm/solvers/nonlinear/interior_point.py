"""A guess of the contact zone, by Mehrotra's interior point method.

Each bound acts as a spring of stiffness force / gap, and all products force * gap go to zero
together. That takes 10 to 20 factorisations on any mesh, while the active set method moves the edge
of the zone by about one cell for each. Only the assembled matrix is used, since the guess need not
be exact.
"""

from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from basix_hm.solvers.system.system import System

type Array = NDArray[np.float64]

_MOST_ITERATIONS = 40
# A step goes this part of the way to where a gap or a force would vanish.
_INSIDE = 0.995
# With the same factors, the step is corrected for its own quadratic term up to this many times.
_CORRECTORS = 4
# A bound is in doubt unless its gap or its force is about to fall below this part of what it is.
# The guess is taken once those in doubt number at most the second share of those that touch, and
# the products have fallen to the third part of the first ones.
_VANISHING, _DOUBTFUL, _FALLEN = 0.1, 0.05, 1e-4
# Springs of this part of the diagonal hold a body that rests only on its bounds.
_WEAK = 1e-13
# A bound beyond this is PETSc's way to say that there is none.
_NO_BOUND = 1e100


class _Step(NamedTuple):
    """Changes for each bound, that of the residual, and the share of them that may be taken."""

    gaps: Array
    forces: Array
    residual: Array
    length: float


class InteriorPoint:
    """Solves A d + residual = the forces of the bounds on d. All calls are collective.

    Args:
        system: Has solved with the factors of A. Its set-up is spent.
        room: The lower and the upper bounds of d, with shape (2, owned DOFs).
        residual: At d = 0.
    """

    def __init__(self, system: System, room: Array, residual: NDArray[Any]) -> None:
        self._system, self._residual, self._signs = system, residual.real, system.assembled.signs
        is_bound = (abs(room) < _NO_BOUND) & (system.operator.free.array_r != 0)
        is_upper, self._dofs = np.nonzero(is_bound)
        self._sides, self._count = 2 * is_upper - 1, system.comm.allreduce(len(is_upper))
        self._true_gaps = self._sides * room[is_bound]
        # The gaps will start positive, with an excess over the true ones that the steps remove.
        self._gaps: Array = self._true_gaps
        self._forces: Array = np.zeros(len(is_upper))
        self._load, self._move = system.operator.vector(), system.operator.vector()

    def _at_dofs(self, of_bounds: Array) -> Array:
        return self._signs * np.bincount(self._dofs, of_bounds, len(self._signs))

    def _mean(self, of_bounds: NDArray[Any]) -> float:
        return float(self._system.comm.allreduce(of_bounds.sum())) / self._count

    def _largest(self, *values: Array) -> float:
        return self._system.comm.allreduce(max(v.max(initial=0) for v in values), MPI.MAX)

    def _step(self, pc: PETSc.PC, products: Array | float) -> _Step:
        """Newton's step towards these products."""
        gaps, forces, excess = self._gaps, self._forces, self._gaps - self._true_gaps
        pushes = self._at_dofs(self._sides * (products + forces * excess) / gaps)
        self._load.array[:] = -self._residual - pushes
        self._system.operator.project(self._load, self._load)
        pc.apply(self._load, self._move)
        move = self._move.array_r[self._dofs].real
        of_gaps = -excess - self._sides * move
        of_forces = (products - forces * of_gaps) / gaps - forces
        of_residual = self._load.array_r.real - self._at_dofs(forces / gaps * move)
        fastest = self._largest(-of_gaps / gaps, -of_forces / forces)
        return _Step(of_gaps, of_forces, of_residual, _INSIDE / max(fastest, _INSIDE))

    def _advance(self, pc: PETSc.PC, step: _Step) -> None:
        """Go on, given the step that aims at products of zero."""
        gaps, forces, t = self._gaps, self._forces, step.length
        reached = self._mean((gaps + t * step.gaps) * (forces + t * step.forces))
        aim = reached**3 / self._mean(gaps * forces) ** 2
        for i in range(_CORRECTORS):
            corrected = self._step(pc, aim - step.length * step.gaps * step.forces)
            if i and not corrected.length > step.length:
                break
            step = corrected
        t = step.length
        self._true_gaps = self._true_gaps + t * (step.gaps + gaps - self._true_gaps)
        self._gaps, self._forces = gaps + t * step.gaps, forces + t * step.forces
        self._residual = self._residual + t * step.residual

    def _free_move(self) -> NDArray[Any]:
        """About what d would be without the bounds."""
        self._load.array[:] = _WEAK * self._signs * self._system.facts.root.array_r**2
        pc = self._system.with_springs(self._load)
        self._load.array[:] = -self._residual
        self._system.operator.project(self._load, self._load)
        pc.apply(self._load, self._move)
        return self._move.array_r

    def zone(self, usual_force: NDArray[Any]) -> NDArray[np.int_]:
        """For each owned DOF: 1 if it seems to lie on the upper bound, -1 on the lower one, else 0.

        `usual_force` is a vector of the size of the loads.

        Raises:
            ZeroDivisionError: If a factorisation fails, or there is no scale.
        """
        dofs = self._dofs
        size = self._largest(abs(self._free_move()[dofs]), -self._true_gaps)
        first = size * self._mean(abs(self._residual[dofs]) + abs(usual_force[dofs]))
        if not first > 0:
            raise ZeroDivisionError
        self._gaps = np.maximum(self._true_gaps, size)
        self._forces = first / self._gaps
        for _ in range(_MOST_ITERATIONS):
            self._load.array[:] = self._at_dofs(self._forces / self._gaps)
            pc = self._system.with_springs(self._load)
            step = self._step(pc, 0.0)
            rates = np.array([step.gaps / self._gaps, step.forces / self._forces])
            touching, doubtful = rates[0] < rates[1], rates.min(axis=0) > _VANISHING - 1
            has_fallen = not self._mean(self._gaps * self._forces) > _FALLEN * first
            if has_fallen and self._mean(doubtful) <= _DOUBTFUL * self._mean(touching):
                break
            self._advance(pc, step)
        return np.sign(np.bincount(dofs, self._sides * touching, len(self._signs))).astype(int)

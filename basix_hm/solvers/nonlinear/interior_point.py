"""A guess of the contact zone, by Mehrotra's interior point method.

Each bound acts as a spring of stiffness force / gap, and all products force * gap go to zero
together. That takes a dozen or two factorisations on any mesh, while the active set method moves
the edge of the zone by about one cell for each. Only the assembled matrix is used, since the guess
need not be exact.
"""

from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from basix_hm.solvers.system.system import System

_MOST_ITERATIONS = 40
# A step goes this part of the way to where a gap or a force would vanish.
_INSIDE = 0.995
# A bound is in doubt unless either its gap or its force is about to fall below this part of what
# it is. The guess is taken once the second number of those that touch are in doubt, at most.
_VANISHING, _DOUBTFUL = 0.1, 0.02
# The products must have fallen to this part of the first ones by then.
_FALLEN = 1e-4
# A bound beyond this is PETSc's way to say that there is none.
_NO_BOUND = 1e100


def contact_zone(
    system: System,
    room: NDArray[np.float64],
    residual: NDArray[Any],
    usual_move: NDArray[Any],
    usual_force: NDArray[Any],
) -> NDArray[np.int_]:
    """For each owned DOF: 1 if it seems to lie on the upper bound, -1 on the lower one, else 0.

    Collective. It solves A d + residual = the forces of the bounds, and spends the set-up.

    Args:
        system: Has solved with the factors of A.
        room: The lower and the upper bounds of d, with shape (2, owned DOFs).
        residual: At d = 0.
        usual_move, usual_force: Vectors that give the scales to start from.

    Raises:
        ZeroDivisionError: If a factorisation fails, or there is no scale.
    """
    comm, operator, signs = system.comm, system.operator, system.assembled.signs
    upper, dofs = np.nonzero((abs(room) < _NO_BOUND) & (operator.free.array_r != 0))
    sides, count = 2 * upper - 1, comm.allreduce(len(dofs))
    load, move = operator.vector(), operator.vector()

    def at_dofs(values: NDArray[Any]) -> NDArray[Any]:
        return signs * np.bincount(dofs, values, len(signs))

    def mean(values: NDArray[Any]) -> float:
        return float(comm.allreduce(values.sum())) / count

    def direction(pc: PETSc.PC, products: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any], float]:
        """Newton's changes of the gaps and forces for these products, and the longest step."""
        load.array[:] = -residual - at_dofs(sides * (products + forces * excess) / gaps)
        operator.project(load, load)
        pc.apply(load, move)
        of_gaps = -excess - sides * move.array_r[dofs].real
        of_forces = (products - forces * of_gaps) / gaps - forces
        fastest = max((-of_gaps / gaps).max(initial=0), (-of_forces / forces).max(initial=0))
        return of_gaps, of_forces, 1 / max(comm.allreduce(fastest, MPI.MAX), _INSIDE)

    # The gaps start positive, with an excess over the true ones that the steps remove.
    true_gaps = sides * room[upper, dofs]
    size = comm.allreduce(np.maximum(abs(usual_move[dofs]), -true_gaps).max(initial=0), MPI.MAX)
    gaps = np.maximum(true_gaps, size)
    excess, first = gaps - true_gaps, size * mean(abs(residual[dofs]) + abs(usual_force[dofs]))
    if not first > 0:
        raise ZeroDivisionError
    forces, touching = first / gaps, np.zeros(len(dofs), bool)
    for _ in range(_MOST_ITERATIONS):
        springs = forces / gaps
        load.array[:] = at_dofs(springs)
        pc, product = system.with_springs(load), mean(gaps * forces)
        of_gaps, of_forces, t = direction(pc, np.zeros(len(dofs)))
        # Where the gap falls faster than the force, it is the gap that will vanish.
        touching = of_gaps / gaps < of_forces / forces
        doubtful = np.minimum(of_gaps / gaps, of_forces / forces) > _VANISHING - 1
        if product < _FALLEN * first and mean(doubtful) <= _DOUBTFUL * mean(touching):
            break
        aim = (
            mean((gaps + min(t, 1) * of_gaps) * (forces + min(t, 1) * of_forces)) ** 3 / product**2
        )
        of_gaps, of_forces, t = direction(pc, aim - of_gaps * of_forces)
        t *= _INSIDE
        gaps, forces, excess = gaps + t * of_gaps, forces + t * of_forces, (1 - t) * excess
        # The step has solved a linear equation, which gives A times it.
        residual = residual + t * (load.array_r - at_dofs(springs * move.array_r[dofs].real))
    return np.sign(np.bincount(dofs, sides * touching, len(signs))).astype(int)

"""Simplified Newton iterations, which keep the factors P of an earlier Jacobian.

Each costs one residual and one solve with the factors, a small part of a new Jacobian and its
factorisation. Anderson's method speeds them up: it goes on from that combination of the last points
whose corrections P^-1 F combine to the least. For a linear problem that amounts to GMRES.
"""

from collections import deque
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from basix_hm.solvers.system.vectors import owned

# The points to combine.
_DEPTH = 6
# New factors cost about as much as ten iterations, and so pay once the corrections no longer
# shrink at this mean rate. The first may lag behind it by the second number.
_RATE, _LAG = 0.25, 2.0
# The least-squares problem leaves out directions that depend on the others up to this part.
_DEPENDENT = 1e-10


def is_fast_enough(sizes: list[float]) -> bool:
    """Whether corrections of these sizes, from the first on, shrink as they should."""
    return sizes[-1] < min(sizes[-2], _LAG * sizes[0] * _RATE ** (len(sizes) - 1))


class Anderson:
    """The last points of one run of iterations. Collective.

    Args:
        weights: Scale the DOFs so that their norm measures a function's size.
    """

    def __init__(self, weights: PETSc.Vec) -> None:
        self._weights, self._comm = owned(weights), weights.comm.tompi4py()
        self._ends: deque[PETSc.Vec] = deque(maxlen=_DEPTH)
        self._corrections: deque[NDArray[Any]] = deque(maxlen=_DEPTH)

    def advance(self, step: PETSc.Vec, correction: PETSc.Vec) -> None:
        """Improve a step, given the correction that would follow it."""
        step.axpy(1, correction)
        latest, ends = owned(correction) * self._weights, list(self._ends)
        changes = np.array([earlier - latest for earlier in self._corrections])
        self._ends.append(step.copy())
        self._corrections.append(latest)
        if not ends:
            return
        products = self._comm.allreduce(changes.conj() @ np.vstack([changes, latest]).T)
        lengths = np.sqrt(products.diagonal().real) + np.finfo(float).tiny
        gram, right = products[:, :-1] / lengths / lengths[:, None], -products[:, -1] / lengths
        shares = np.linalg.lstsq(gram, right, rcond=_DEPENDENT)[0] / lengths
        # As differences, which leave the DOFs with boundary values exactly as they are.
        difference = step.duplicate()
        for share, end in zip(self._comm.bcast(shares), ends, strict=True):
            difference.waxpy(-1, self._ends[-1], end)
            step.axpy(share, difference)

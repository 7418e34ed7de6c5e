"""The forces on the supports.

The residual at a constrained DOF is the work of its support on that basis function. The constant
1 has the DOFs 1 where they are values or means of u and 0 elsewhere, so those DOFs carry the
forces, and the others carry moments.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from basix_hm.fem.conditions.combined import Condition
from basix_hm.fem.conditions.constrained import fixed_dofs
from basix_hm.fem.dofmaps import owned_size
from basix_hm.solvers.components import components, dofs_of_one
from basix_hm.solvers.system.system import System
from basix_hm.solvers.system.vectors import owned

# The last correction is tiny beside the solution, so this relative error does. Asked for more, its
# solve may stall in the round-off of small cells.
_FEW_DIGITS = 1e-4

# One total, or one for each component or point. It is complex where PETSc is.
type Force = float | NDArray[np.float64]


class Reactions:
    """The forces at the constrained DOFs of a solution. Collective.

    Args:
        system: The problem, or its linearisation at the solution.
        bcs: All of its conditions.
        unbalanced: The load less the form's action on the solution, at all DOFs.
    """

    def __init__(self, system: System, bcs: Sequence[Condition], unbalanced: PETSc.Vec):
        self._spaces, self._comm = system.spaces, system.comm
        self._bcs = list({id(bc): bc for bc in bcs}.values())
        # The solver's tolerance leaves some load on the free DOFs. One more correction, which is
        # never rounded into the solution, takes it to the supports.
        correction, moved = system.operator.vector(), system.operator.vector()
        correction.set(0)
        # Projected anew for each residual, the forces on a slanted wall would drown that load.
        system.operator.project(unbalanced, moved)
        system.solve(moved, correction, _FEW_DIGITS, confirm=False)
        system.operator.unconstrained(correction, moved)
        ends = np.cumsum([owned_size(V) for V in self._spaces])
        self._forces = np.split(owned(unbalanced) - owned(moved), ends[:-1])
        for V, forces in zip(self._spaces, self._forces, strict=True):
            sharing = np.zeros(len(forces))
            for bc in self._bcs:
                sharing[fixed_dofs(V, bc)] += 1
            forces /= np.maximum(sharing, 1)

    def of(self, bc: Condition, each: bool) -> Force:
        """See `LinearProblem.reaction`."""
        if not any(bc is known for known in self._bcs):
            raise ValueError("bc is not one of the conditions that the problem was solved with.")
        if each and not hasattr(bc, "point_dofs"):
            raise ValueError("each=True needs a condition from point_support.")
        totals = []
        for V, forces in zip(self._spaces, self._forces, strict=True):
            fixed = fixed_dofs(V, bc)
            if not self._comm.allreduce(len(fixed)):
                continue
            if each:
                return self._at_points(forces, bc.point_dofs)
            for component in components(V):
                if self._comm.allreduce(np.isin(fixed, component.dofmap.list).sum()):
                    carrying = fixed[np.isin(fixed, dofs_of_one(component))]
                    totals.append(self._comm.allreduce(forces[carrying].sum().item()))
        if each:
            return np.zeros(0)
        return np.array(totals) if len(totals) > 1 else sum(totals, 0.0)

    def _at_points(self, forces: NDArray[Any], dofs: NDArray[np.int32]) -> NDArray[Any]:
        """`dofs` has shape (points, blocks), with -1 for those of other ranks."""
        mine = dofs >= 0
        found = np.zeros(dofs.shape, forces.dtype)
        found[mine] = forces[dofs[mine]]
        found = self._comm.allreduce(found)
        return found[:, 0] if found.shape[1] == 1 else found

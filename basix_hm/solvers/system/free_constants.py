"""Problems whose solution is fixed only up to a constant, as between no-flux walls.

Such a problem has a solution if its load sums to zero. One value is then set to zero for the solve,
and the solution is shifted afterwards to have mean zero.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from basix_hm.fem.conditions.combined import Condition
from basix_hm.fem.conditions.constrained import free_dofs
from basix_hm.fem.dofmaps import owned_size
from basix_hm.solvers.components import components, dofs_of_one, field_numbers, has_values
from basix_hm.solvers.errors import UnsolvableError
from basix_hm.solvers.system.system import System
from basix_hm.solvers.system.vectors import assemble

# The form's action on a constant is this part of that on noise at most, if round-off is all it is.
_ROUND_OFF = 1e-13
# A load whose sum is below this part of its size is taken for one that sums to zero but for the
# error of quadrature.
_BALANCED = 1e-4


class FreeConstants:
    """The components of a single space to which any constant can be added. Collective.

    Args:
        system: The problem.
        blocked: Whether its form is an array of blocks, which are left as they are.
        keywords: For compiling a form.
    """

    def __init__(self, system: System, blocked: bool, **keywords: Any) -> None:
        self._system, self._keywords, V = system, keywords, system.spaces[0]
        self._parts = [W for W in components(V) if has_values(W) and not blocked]
        # For each of those, the owned DOFs that are 1 for the constant 1.
        self._ones = [dofs[dofs < owned_size(V)] for dofs in map(dofs_of_one, self._parts)]
        self._unsupported: list[int] = []
        self._found: list[int] = []

    def pinned(self, bcs: Sequence[Condition]) -> NDArray[np.bool_] | None:
        """Find them, before the system's `update`. Gives the DOFs to set to zero, if any."""
        system, comm = self._system, self._system.comm
        free = free_dofs(system.spaces, bcs)[0]
        supports = comm.allreduce(np.array([(~free[ones]).sum() for ones in self._ones]))
        unsupported = np.flatnonzero(supports == 0).tolist()
        if unsupported != self._unsupported or (unsupported and system.has_changed()):
            self._found = [i for i in unsupported if self._has_no_energy(self._ones[i])]
            self._unsupported = unsupported
        if not self._found:
            return None
        pinned = np.zeros_like(free)
        for ones in (self._ones[i] for i in self._found):
            if comm.rank == comm.allreduce(comm.rank if len(ones) else comm.size, MPI.MIN):
                pinned[ones[0]] = True
        return pinned

    def _has_no_energy(self, ones: NDArray[np.int32]) -> bool:
        """Whether the form vanishes if either of its arguments is this constant."""
        operator, comm = self._system.operator, self._system.comm
        one, noise, of_one, of_noise = (operator.vector() for _ in range(4))
        one.set(0)
        one.array[ones] = 1
        noise.array[:] = np.random.default_rng([10, comm.rank]).normal(size=one.local_size)
        noise.pointwiseMult(one, noise)
        operator.unconstrained(one, of_one)
        operator.unconstrained(noise, of_noise)
        # A mass term can drown in the round-off of the action, but not in that of the energy.
        if not abs(one.dot(of_one)) <= _ROUND_OFF**2 * abs(noise.dot(of_noise)):
            return False
        size = _ROUND_OFF * of_noise.norm(PETSc.NormType.NORM_1)
        return bool(max(of_one.norm(PETSc.NormType.NORM_1), abs(one.dot(of_noise))) <= size)

    @cached_property
    def _unit_load(self) -> fem.Form:
        v = ufl.TestFunction(self._system.spaces[0])
        ones = ufl.as_tensor(np.ones(v.ufl_shape)) if v.ufl_shape else 1
        return fem.form(ufl.inner(ones, v) * ufl.dx, dtype=PETSc.ScalarType, **self._keywords)

    def balance(self, b: PETSc.Vec, carried: PETSc.Vec | None = None) -> None:
        """Make the load b sum to zero, or raise if it is far from that.

        If b is only the remainder of a load, `carried` is about the other part.
        """
        # For each free constant, the weights of the DOFs in the mean of its component.
        self._means: list[NDArray[Any]] = []
        for i in self._found:
            integrals, ones = self._system.operator.vector(), self._ones[i]
            assemble(integrals, [self._unit_load])
            mean = integrals.array_r * np.isin(np.arange(b.local_size), self._parts[i].dofmap.list)
            sizes = (abs(x.array_r[ones]).sum() for x in (b, carried) if x is not None)
            sums = [mean[ones].sum(), b.array_r[ones].sum(), sum(sizes)]
            volume, total, size = self._system.comm.allreduce(np.array(sums))
            if abs(total) > _BALANCED * size.real:
                raise UnsolvableError(
                    "The problem is singular: it has too few supports, so a constant can be added "
                    f"to {self._name(i)}. There is a solution only if the load sums to zero, but "
                    f"it sums to {total:.3g}. Add a support or a term of order zero, or subtract "
                    f"the mean {total / volume:.6g} from the load."
                )
            self._means.append(mean / volume)
            b.array[:] -= total * self._means[-1]

    def _name(self, i: int) -> str:
        """Of one of the components, in a message."""
        numbers, count = field_numbers(self._system.spaces)
        field = self._system.comm.allreduce(numbers[self._ones[i]].max(initial=0), MPI.MAX)
        return f"field {field}" if count > 1 else "the solution"

    def centre(self, x: PETSc.Vec) -> None:
        """After `balance` and the solve, give each of them mean zero."""
        for i, mean in zip(self._found, self._means, strict=True):
            x.array[self._ones[i]] -= self._system.comm.allreduce(mean @ x.array_r)

"""The buckling of a plate under uniform membrane forces N. All of it is collective.

It buckles under c N if a(u, v) = -c * integral of N grad u . grad v has a solution u. Where N both
pulls and pushes, as shear does, the load factors c have both signs. The negative ones belong to the
reversed forces, and are left out.
"""

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

import basix_hm
from basix_hm.models.structure import Structure
from basix_hm.models.vibration import Modes

Array = NDArray[np.float64]

# Relatively, a smaller principal force is rounding.
_ROUNDING = 1e-12
# Load factors that differ by less than this part are copies of a repeated one.
_REPEATED = 1e-6
# A factor below this part of `Buckling.scale` is that of a rigid motion.
_RIGID = 1e-7
# Until a positive factor is found, each search at least doubles the reach of the one before.
_MOST_SEARCHES = 30
# Seen from a far target the negative factors crowd together, and it takes this many to part them.
_KRYLOV_VECTORS = 80


class Buckling(Modes):
    """Modes whose eigenvalues are the least positive load factors."""

    def distance(self, other: Modes) -> float:
        """The largest relative difference from the other's load factors."""
        return float(abs(self.eigenvalues / other.eigenvalues - 1).max())


def compresses(N: Array) -> bool:
    """Whether the forces (2, 2) are negative in some direction."""
    return bool(np.linalg.eigvalsh(N)[0] < -_ROUNDING * abs(N).max())


def lowest_factors(structure: Structure, N: Array, count: int, solver: str = "auto") -> Buckling:
    """The first `count` ways to buckle under the forces N (2, 2), which must compress."""
    V, scale = structure.space(), structure.scale(2) / abs(N).max()
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    forces = fem.Constant(V.mesh, N.astype(dolfinx.default_scalar_type))
    a, b = structure.stiffness(V), -ufl.inner(forces * ufl.grad(u), ufl.grad(v)) * ufl.dx
    bcs, springs = structure.conditions(V), structure.point_springs(V)

    # A search gives the factors nearest to its target, so all within some distance of it. The next
    # starts from the upper end of that range, where it also finds any copies that were cut off.
    found: list[tuple[float, fem.Function]] = []
    target = 0.0
    for _ in range(_MOST_SEARCHES):
        options = {"eps_ncv": 2 * count + _KRYLOV_VECTORS} if target else None
        values, shapes = basix_hm.EigenProblem(
            a,
            b,
            bcs,
            matrix=springs,
            count=count,
            target=target,
            solver=solver,
            petsc_options=options,
        ).solve()
        if np.abs(values).min() < _RIGID * scale:
            raise ValueError("The plate has too few supports: it tilts under any force.")
        start = (1 - _REPEATED) * target
        found = [pair for pair in found if pair[0] < start]
        found += [pair for pair in zip(values.real, shapes, strict=True) if pair[0] >= start]
        if len(found) >= count:
            factors, shapes = zip(*sorted(found, key=lambda pair: pair[0])[:count], strict=True)
            return Buckling(structure, np.array(factors), list(shapes), scale)
        target += abs(values - target).max()
    raise ValueError(
        f"The mesh has only {len(found)} shapes that buckle under these forces. Refine it."
    )

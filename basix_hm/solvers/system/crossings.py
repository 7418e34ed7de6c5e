"""The sizes from which multigrid is faster than a factorisation."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from basix_hm.elements import bases_in
from basix_hm.mesh.survey import survey
from basix_hm.reference.key import ElementKey
from basix_hm.solvers.system.precision import matrix_loss

# The unknowns above which multigrid is faster than a factorisation: see docs/performance.md.
# For the paper's element by dimension, for m <= n, for m = n + 1, and for higher m.
_CROSSINGS = {2: (10_000, 200_000, 500_000), 3: (6_000, 75_000, 200_000)}
# For higher degrees by dimension: as a rule, and where multigrid takes over 20 iterations.
_CROSSINGS_ABOVE_LOWEST = {2: (30_000, 150_000), 3: (10_000, 16_000)}
# It does from this degree on, and from m = 3 on in 3D.
_SLOW_DEGREE = 8
# Factors whose matrix has lost this much need many iterations, so the crossing comes sooner.
_SPOILING_LOSS, _CROSSING_IF_SPOILED = 1e3, 20_000
# In 1D a factorisation is always faster, but beyond this loss it fails.
_FAILING_LOSS = 1e6
# A field split takes more iterations than one cycle, and must be checked first.
_LATER_FOR_FIELDS = 4
# The crossings hold for cells whose sizes differ by up to this many halvings.
_USUAL_HALVINGS = 2


def highest_m(V: fem.FunctionSpace) -> int:
    """The highest m of the Li-Wu elements in V, or 0."""
    return max((basis.m for basis in bases_in(V.ufl_element())), default=0)


def _halvings(mesh: Mesh) -> float:
    """How often the size of the largest cell must be halved to give the smallest. Collective."""
    h = survey(mesh).h
    largest = mesh.comm.allreduce(h.max(initial=0), MPI.MAX)
    return float(np.log2(largest / mesh.comm.allreduce(h.min(initial=np.inf), MPI.MIN)))


def _crossing(key: ElementKey) -> int:
    m, n = key.m, key.n
    if key.is_lowest:
        return _CROSSINGS[n][min(max(m - n, 0), 2)]
    return _CROSSINGS_ABOVE_LOWEST[n][key.subdegree >= _SLOW_DEGREE or m >= n == 3]


def multigrid_pays(V: fem.FunctionSpace, unknowns: int, several_fields: bool = False) -> bool:
    """Whether multigrid should solve a definite problem sooner than a factorisation.

    V is its space, or that of its block of the highest order.
    """
    key = max((basis.key for basis in bases_in(V.ufl_element())), default=None)
    if key is None:
        return False
    if key.n == 1:
        return matrix_loss(V) > _FAILING_LOSS and not several_fields
    crossing = _crossing(key)
    if key.m > key.n and matrix_loss(V) > _SPOILING_LOSS:
        crossing = min(crossing, _CROSSING_IF_SPOILED)
    crossing *= _LATER_FOR_FIELDS if several_fields else 1
    # Each halving adds a level to multigrid, and next to nothing to a factorisation. That
    # catches up more slowly in 2D than in 3D.
    grading = max(_halvings(V.mesh) / _USUAL_HALVINGS, 1)
    return bool(unknowns > crossing * grading ** (2 if key.n == 2 else 1))

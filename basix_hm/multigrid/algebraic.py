"""PETSc's algebraic multigrid, for a field that is not in a Li-Wu space."""

import basix
import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc
from numpy.typing import NDArray
from petsc4py import PETSc

from basix_hm.elements import ROUNDED_ZERO
from basix_hm.linalg.petsc_options import Options, pushed

# With PETSc's defaults, the iterations grow with the mesh.
_SMOOTHING = {"mg_levels_ksp_max_it": 3}
_COARSENING = {"pc_gamg_aggressive_coarsening": 0, "pc_gamg_threshold": 0.01}


def _set_up(pc: PETSc.PC, defaults: Options) -> None:
    """The user's options go before the defaults."""
    prefix = pc.getOptionsPrefix()
    given = PETSc.Options(prefix)
    with pushed(prefix, {name: x for name, x in defaults.items() if not given.hasName(name)}):
        pc.setUseAmat(False)
        pc.setFromOptions()
        pc.setUp()


def _aggregate(pc: PETSc.PC, V: fem.FunctionSpace) -> None:
    A, n, components = pc.getOperators()[1], V.mesh.geometry.dim, V.dofmap.index_map_bs
    A.setBlockSize(components)
    if components == n > 1 and V.element.interpolation_ident:
        # The rotations of a displacement have as little energy as its translations.
        coordinates = A.createVecRight()
        coordinates.array[:] = V.tabulate_dof_coordinates()[: A.local_size[0] // n, :n].ravel()
        A.setNearNullSpace(PETSc.NullSpace().createRigidBody(coordinates))
    pc.setType("gamg")
    _set_up(pc, _SMOOTHING | _COARSENING)


def _is_lagrange_of_high_degree(V: fem.FunctionSpace) -> bool:
    element = V.ufl_element()
    is_lagrange = element.element_family == basix.ElementFamily.P and not element.discontinuous
    return is_lagrange and not element.is_symmetric and element.degree > 1


def use_algebraic_multigrid(pc: PETSc.PC, V: fem.FunctionSpace, free: NDArray[np.bool_]) -> None:
    """Set up `pc`, whose matrix is one of V, as smoothed aggregation. Collective.

    A Lagrange space of higher degree is first coarsened to degree one, since aggregates of its own
    DOFs give levels that are both dense and poor. `free` masks the unconstrained owned unknowns.
    """
    if not _is_lagrange_of_high_degree(V):
        _aggregate(pc, V)
        return
    linear, A = fem.functionspace(V.mesh, ("P", 1, V.value_shape)), pc.getOperators()[1]
    P = petsc.interpolation_matrix(linear, V)
    P.assemble()
    # A vertex's function is left out if it does not vanish at the constrained DOFs.
    kept, fixed = P.createVecs()
    fixed.array[:] = ~free
    P.multTranspose(fixed, kept)
    kept.array[:] = abs(kept.array_r) < ROUNDED_ZERO
    P.diagonalScale(None, kept)
    coarse = A.ptap(P).copy()
    coarse.setDiagonal(1 - kept, PETSc.InsertMode.ADD)

    pc.setType("mg")
    pc.setMGLevels(2)
    pc.setMGInterpolation(1, P)
    pc.getMGSmoother(1).getPC().setType("jacobi")
    below = pc.getMGCoarseSolve()
    below.setOperators(coarse)
    below.getPC().setOptionsPrefix(pc.getOptionsPrefix())
    _aggregate(below.getPC(), linear)
    _set_up(pc, _SMOOTHING)

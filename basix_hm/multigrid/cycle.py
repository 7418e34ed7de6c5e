"""PETSc's PCMG on the auxiliary B-spline hierarchy."""

from collections.abc import Mapping, Sequence

import numpy as np
from dolfinx.fem import DirichletBC, FunctionSpace
from numpy.typing import NDArray
from petsc4py import PETSc

from basix_hm.fem.conditions.constrained import free_dofs
from basix_hm.fem.dofmaps import is_li_wu
from basix_hm.fem.sites import Sites, owned_sites
from basix_hm.mesh.survey import survey
from basix_hm.multigrid.coarse.coarsest import CoarsestSolver
from basix_hm.multigrid.coarse.operators import coarse_operators
from basix_hm.multigrid.coarse.probing import Action
from basix_hm.multigrid.routines import library
from basix_hm.multigrid.smoothers.patches import star_patches, tile_patches
from basix_hm.multigrid.smoothers.smoother import Smoother, SmootherKSP
from basix_hm.multigrid.splines.finest_level import spline_levels
from basix_hm.multigrid.tuning import tuning
from basix_hm.parallel import petsc_cleanup
from basix_hm.parallel.collective import on_all_ranks
from basix_hm.private_api import constrains


def _has_facet_terms(V: FunctionSpace, A: PETSc.Mat) -> bool:
    """Whether A has more entries than the cells' matrices together, as with `dS`."""
    cells = V.mesh.topology.index_map(V.mesh.topology.dim).size_global
    return bool(A.getInfo()["nz_used"] > cells * V.ufl_element().dim ** 2)


class Multigrid:
    """The part of the preconditioner that depends on the space but not the matrix. Collective.

    Args:
        V: A scalar or vector Li-Wu space.
        sites: Its owned DOFs.
        free: Whether each owned unknown is unconstrained.
        jit_options: DOLFINx's, for the folder of compiled code.
        has_springs: Whether the matrix has terms at points, which act as a penalty does.
    """

    def __init__(
        self,
        V: FunctionSpace,
        sites: list[Sites],
        free: NDArray[np.bool_],
        jit_options: Mapping[str, object] | None = None,
        has_springs: bool = False,
    ) -> None:
        self._has_springs = has_springs
        self._V, self._sites, self._key = V, sites, sites[0].basis.key
        self._free = free.reshape(-1, V.dofmap.index_map_bs).copy()
        with on_all_ranks(V.mesh.comm):
            self._library = library(jit_options)

    def _build_levels(self, A: PETSc.Mat) -> None:
        """The first matrix decides on the tuning."""
        V, sites, self._sites = self._V, self._sites, []
        self._tuning = tuning(self._key, self._has_springs or _has_facet_terms(V, A))
        self._hierarchy, self._to_element = spline_levels(
            self._library, V.mesh, sites, self._free, self._tuning
        )
        self._prolongations = [*self._hierarchy.subdivisions, self._to_element.operator()]

    def _smoother(self, level: int, A: PETSc.Mat) -> tuple[Smoother, int]:
        """The smoother of a level with the matrix A, and its number of sweeps."""
        chosen, patches = self._tuning, None
        if level == len(self._prolongations):
            if chosen.star:
                patches = star_patches(
                    self._library, self._V, chosen.star == "closed", chosen.stars
                )
            return Smoother(self._library, A, patches), chosen.sweeps
        if chosen.tiles:
            patches = tile_patches(self._V.mesh.comm, self._hierarchy, level, chosen.tiles)
        return Smoother(self._library, A, patches), chosen.spline_sweeps

    def configure(self, pc: PETSc.PC, A: PETSc.Mat, action: Action | None = None) -> bool:
        """Make `pc` a V-cycle for the assembled matrix A, whose matrix-free form is `action`.

        Returns whether round-off has left the cycle effective on the smoothest functions.
        """
        pc.setType("none")
        if self._sites:
            self._build_levels(A)
        P, resolution = self._prolongations, survey(self._V.mesh).resolution
        finest = self._to_element.galerkin(A)
        operators, accurate = coarse_operators(
            A, finest, self._hierarchy, P, self._key.m, resolution, action
        )
        operators.append(A)
        pc.setType("mg")
        pc.setUseAmat(False)
        pc.setMGLevels(len(operators))
        coarse = pc.getMGCoarseSolve()
        coarse.setOperators(operators[0])
        coarse.getPC().setType("python")
        solver = CoarsestSolver(operators[0], coarse.getOptionsPrefix())
        coarse.getPC().setPythonContext(petsc_cleanup.context(solver))

        options = PETSc.Options(f"{pc.getOptionsPrefix() or ''}mg_levels_")
        for level, operator in enumerate(operators[1:], 1):
            pc.setMGInterpolation(level, P[level - 1])
            pc.getMGSmoother(level).setOperators(operator)
            if options.hasName("ksp_type") or options.hasName("pc_type"):
                continue
            smoother, sweeps = self._smoother(level, operator)
            for ksp, backwards in (
                (pc.getMGSmootherUp(level), True),
                (pc.getMGSmootherDown(level), False),
            ):
                ksp.setOperators(operator)
                ksp.setType("python")
                ksp.setPythonContext(petsc_cleanup.context(SmootherKSP(smoother, backwards)))
                ksp.getPC().setType("none")
                ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
                ksp.setTolerances(max_it=sweeps)
        pc.setFromOptions()
        return accurate


class _FollowingMultigrid:
    """The context of a Python PC that rebuilds its PCMG when the matrix changes."""

    def __init__(self, multigrid: Multigrid, size: int) -> None:
        self._multigrid, self._size = multigrid, size

    def setUp(self, pc: PETSc.PC) -> None:
        """Called by PETSc for each new matrix."""
        A = pc.getOperators()[1]
        if A.size != (self._size, self._size) or "aij" not in A.getType():
            raise ValueError(
                "Multigrid needs an assembled matrix of type AIJ, of a form on the space that was "
                "given to set_multigrid."
            )
        # The smoothers read its memory, which the user may reassemble while reusing this cycle.
        A = A.copy()
        self._cycle = PETSc.PC().create(pc.comm)
        self._cycle.setOptionsPrefix(pc.getOptionsPrefix())
        self._cycle.setOperators(A)
        self._multigrid.configure(self._cycle, A)
        self._cycle.setUp()
        petsc_cleanup.collect(pc.comm.tompi4py())

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """One V-cycle."""
        self._cycle.apply(b, x)

    applyTranspose = apply

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Show the levels."""
        if hasattr(self, "_cycle"):
            self._cycle.view(viewer)


def set_multigrid(
    pc: PETSc.PC,
    V: FunctionSpace,
    bcs: Sequence[DirichletBC] = (),
    *,
    jit_options: Mapping[str, object] | None = None,
) -> None:
    """Precondition your own KSP, SNES or SLEPc solver with a multigrid V-cycle. Collective.

    `LinearProblem(..., solver="multigrid")` is simpler, and is not limited by the round-off of the
    assembled matrix, as your own solver is. The matrix must be of type AIJ, and symmetric and
    positive definite or nearly so. The cycle is rebuilt when the matrix changes, and takes PETSc's
    `mg_*` options under the prefix of `pc`.

    Args:
        pc: The preconditioner to set up, such as `ksp.getPC()`.
        V: The scalar or vector Li-Wu space of the matrix.
        bcs: The boundary conditions that the matrix is assembled with.
        jit_options: DOLFINx's JIT options. The compiled smoother is kept in their `cache_dir`.

    Raises:
        ValueError: If V is not a scalar or vector Li-Wu space. Mixed spaces and subspaces are not
            supported.

    Example:
        >>> from dolfinx.fem.petsc import LinearProblem
        >>> mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> V = dolfinx.fem.functionspace(mesh, basix_hm.element("triangle", 2, degree=4))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> a, L = basix_hm.inner_grad(u, v, 2) * ufl.dx, v * ufl.dx
        >>> bcs, options = [basix_hm.clamped(V)], {"ksp_type": "cg", "ksp_rtol": 1e-8}
        >>> problem = LinearProblem(a, L, bcs=bcs, petsc_options_prefix="p_", petsc_options=options)
        >>> basix_hm.set_multigrid(problem.solver.getPC(), V, bcs)
        >>> print(basix_hm.evaluate(problem.solve(), [(0.5, 0.5)]).round(6))
        [0.001265]
    """
    if not is_li_wu(V):
        raise ValueError(
            "Multigrid needs a scalar or vector Li-Wu space. For a mixed space, use a direct "
            "solver. For a subspace, collapse it first."
        )
    (free,) = free_dofs([V], [bc for bc in bcs if constrains(bc, V)])
    multigrid = Multigrid(V, owned_sites(V), free, jit_options)
    context = _FollowingMultigrid(multigrid, V.dofmap.index_map.size_global * V.dofmap.index_map_bs)
    petsc_cleanup.watch(context, V.mesh.comm)
    pc.setType("python")
    pc.setPythonContext(petsc_cleanup.context(context))

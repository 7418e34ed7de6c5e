"""DOLFINx's linear problem, with solvers that are right on fine meshes."""

import sys
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from basix_hm.fem.collective import anywhere, warn_once
from basix_hm.fem.roundoff import only_preconditioning
from basix_hm.solvers import inspection
from basix_hm.solvers.direct import use_factorisation
from basix_hm.solvers.multigrid import Multigrid
from basix_hm.solvers.operator import MatrixFree, assemble, parts, set_owned
from basix_hm.solvers.options import pushed
from basix_hm.solvers.refinement import ConvergenceError, Refinement, dof_weights
from basix_hm.solvers.sites import free_dofs, is_scalar_li_wu, owned_sites
from basix_hm.solvers.supports import moves_freely

SOLVERS = ("auto", "direct", "multigrid")

# The number of unknowns from which multigrid is faster, by dimension.
_CROSSOVER = {1: np.inf, 2: 30_000, 3: 10_000}

_CAUSES = (
    "Either the problem is singular (too few supports, or a form that does not control all "
    "derivatives of order m), or the mesh is too fine for double precision."
)


def _checked_spaces(a: Any) -> list[Any]:
    """The space of each block of the solution."""
    rows = a if isinstance(a, Sequence) else [[a]]
    spaces: dict[int, Any] = {}
    for i, row in enumerate(rows):
        for j, form in enumerate(row):
            if form is None:
                continue
            if not isinstance(form, ufl.BaseForm) or len(form.arguments()) != 2:
                raise TypeError("a must be a bilinear UFL form, not compiled, or blocks of them.")
            for k, argument in zip((i, j), form.arguments(), strict=True):
                if (
                    spaces.setdefault(k, argument.ufl_function_space())
                    != argument.ufl_function_space()
                ):
                    raise ValueError("The test and the trial space must be the same.")
    if sorted(spaces) != list(range(len(rows))):
        raise ValueError("The blocks of a must form a square with no empty row.")
    return [spaces[k] for k in range(len(rows))]


def _or_zero(L: Any, V: Any) -> Any:
    """Let None, 0 and a form that UFL has dropped as zero stand for no load."""
    if L is None or (isinstance(L, int) and L == 0) or (isinstance(L, ufl.Form) and L.empty()):
        return ufl.ZeroBaseForm((ufl.TestFunction(V),))
    return L


class LinearProblem(petsc.LinearProblem):
    """Solve a(u, v) = L(v), or raise.

    The assembled matrix only preconditions; residuals come from the form itself, which keeps
    the digits that the matrix loses on fine meshes.

    Args:
        a: The bilinear UFL form, or a square array of them.
        L: The linear form or forms. None stands for zero.
        bcs: Dirichlet conditions.
        solver: "direct", "multigrid", or "auto" for the faster one that applies.
        load: A vector to add to the right-hand side, from `point_load`; for blocks, one or
            None for each. It is read at every solve.
        progress: Whether to report each stage and iteration on stderr.
        petsc_options_prefix: As for the stock class, but optional.
        petsc_options: As for the stock class. `ksp_rtol` (default 1e-8) is the relative error
            to reach, and a `pc_type` takes the place of `solver`.
        **kwargs: `u`, `P`, `kind` and the other keywords of the stock class.

    Attributes:
        iterations: The Krylov iterations of the last solve.
        method: What it used: "direct", "multigrid", or "custom" for your own `pc_type`.
    """

    # The stock destructor reads these, also after a failed construction.
    _solver = _A = _b = _x = _P_mat = None

    def __init__(
        self,
        a: Any,
        L: Any = None,
        bcs: Sequence[fem.DirichletBC] | None = None,
        *,
        solver: str = "auto",
        load: Any = None,
        progress: bool = False,
        petsc_options_prefix: str = "basix_hm_",
        petsc_options: Mapping[str, Any] | None = None,
        **kwargs: Any,
    ) -> None:
        if solver not in SOLVERS:
            raise ValueError(f"solver must be one of {', '.join(SOLVERS)}, not {solver!r}.")
        self._spaces = _checked_spaces(a)
        self._blocked = isinstance(a, Sequence)
        self._comm, self._progress = self._spaces[0].mesh.comm, progress
        self._scalar = not self._blocked and is_scalar_li_wu(self._spaces[0])
        if solver == "multigrid" and not self._scalar:
            raise ValueError('Multigrid needs a scalar Li-Wu space. Use solver="direct".')
        if self._blocked:
            L = list(map(_or_zero, L or [None] * len(a), self._spaces))
        else:
            L = _or_zero(L, self._spaces[0])
        self._loads = self._checked_loads(load)
        bcs = [bcs] if isinstance(bcs, fem.DirichletBC) else bcs
        super().__init__(a, L, bcs=bcs, petsc_options_prefix=petsc_options_prefix, **kwargs)

        self._forms = [a, kwargs.get("P")]
        names = ("form_compiler_options", "jit_options", "entity_maps")
        self._operator = MatrixFree(a, self._spaces, self.b, **{k: kwargs.get(k) for k in names})
        self._shell = PETSc.Mat().createPython(self.A.getSizes(), self._operator, self._comm)
        self._shell.setUp()
        self._request, self._options = solver, dict(petsc_options or {})
        self._state: tuple[list[int], list[Any]] | None = None
        self._multigrid: Multigrid | None = None
        self._own: set[str] | None = None
        self.iterations, self.method = 0, ""

        # These two types mean that the choice is ours.
        self.solver.setType("preonly")
        self.solver.getPC().setType("none")
        self.solver.setTolerances(rtol=1e-8, atol=0, max_it=300)
        with pushed(petsc_options_prefix, self._options):
            self.solver.setFromOptions()
        # We raise in any case, with the cause, and "auto" may still have a way out.
        self.solver.setErrorIfNotConverged(False)
        if progress:
            report = _reporter(self._comm)
            self.solver.setMonitor(
                lambda _, i, norm: report(f"  iteration {i}: residual {norm:.2e}")
            )
        self._report = _reporter(self._comm) if progress else lambda message: None

    def _checked_loads(self, load: Any) -> list[Any]:
        loads = list(load) if isinstance(load, Sequence) else [load]
        loads = [None] * len(self._spaces) if load is None else loads
        fits = len(loads) == len(self._spaces) and all(
            vector is None
            or isinstance(vector, PETSc.Vec)
            and vector.local_size == V.dofmap.index_map.size_local * V.dofmap.index_map_bs
            for vector, V in zip(loads, self._spaces, strict=True)
        )
        if anywhere(self._comm, not fits):
            raise ValueError("load must be a vector of the problem's space, as from point_load.")
        return loads

    def solve(self) -> Any:
        """Solve, reusing the set-up if the matrix has not changed, and return `u`.

        Raises:
            ConvergenceError: If the problem is singular or the iteration fails. `u` is then
                left as it was.
        """
        with pushed(self.solver.getOptionsPrefix(), self._options) as options:
            if self._own is None:
                self._own = {"ksp"} if self.solver.getType() == "preonly" else set()
                if self.solver.getPC().getType() == "none" and not options.hasName("pc_type"):
                    self._own.add("pc")
            self._update()
            try:
                self._iterate()
            except ConvergenceError as error:
                if self.method != "multigrid" or self._request != "auto":
                    raise
                warn_once(self._comm, f"Using the direct solver, as multigrid failed. {error}")
                self._request, self._state = "direct", None
                self._update()
                self._iterate()
        for part in parts(self.x):
            part.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)
        petsc.assign(self.x, self.u)
        return self.u

    def _update(self) -> None:
        """Assemble and set up, unless nothing that the matrix depends on has changed."""
        for bc in self.bcs:
            if not any(V._cpp_object.contains(bc.function_space) for V in self._spaces):
                raise ValueError("A boundary condition belongs to another space than the problem.")
        checksums = inspection.fingerprint(self._forms)
        free = [free_dofs(V, self.bcs) for V in self._spaces]
        known, self._state = self._state, None
        same_dofs = known is not None and all(map(np.array_equal, free, known[1]))
        if anywhere(self._comm, not same_dofs or known is None or checksums[0] != known[0][0]):
            self._multigrid = None
        if anywhere(self._comm, not same_dofs or known is None or checksums != known[0]):
            set_owned(self._operator.free, free)
            self._assemble_matrices()
            self._set_up()
        self._state = checksums, free

    def _assemble_matrices(self) -> None:
        self._report(f"assembling {self.A.size[0]} unknowns")
        for matrix, form in ((self.A, self.a), (self.P_mat, self.preconditioner)):
            if matrix is not None:
                matrix.zeroEntries()
                with only_preconditioning():
                    petsc.assemble_matrix(matrix, form, bcs=self.bcs)
                matrix.assemble()

    def _choose(self, definite: bool) -> str:
        """The method for this matrix."""
        if "pc" not in (self._own or ()):
            return "custom"
        if self._request != "auto":
            return self._request
        if self.A.size[0] < _CROSSOVER[self._spaces[0].mesh.topology.dim]:
            return "direct"
        if not self._scalar:
            reason = "a scalar Li-Wu space"
        elif not definite:
            reason = "a real, symmetric and positive matrix"
        else:
            return "multigrid"
        warn_once(self._comm, f"Using the direct solver, as multigrid needs {reason}.", 6)
        self._request = "direct"
        return "direct"

    def _set_up(self) -> None:
        ksp, pc, operator, V = self.solver, self.solver.getPC(), self._operator, self._spaces[0]
        matrix = self.A if self.P_mat is None else self.P_mat
        root, positive = inspection.root_of_diagonal(matrix, operator)
        if not np.isfinite(root.norm(PETSc.NormType.NORM_1)):
            raise ConvergenceError("The matrix is NaN or infinite: check the form's coefficients.")
        sites = owned_sites(V) if self._scalar else []
        if sites and moves_freely(V.mesh, sites, operator, self.A.getDiagonal()):
            raise ConvergenceError(
                "The problem is singular: it has too few supports, so a polynomial of degree "
                "below m can be added to the solution."
            )
        symmetric = inspection.is_real_symmetric(matrix, operator, root)
        self.method = self._choose(symmetric and positive)
        self._report(f"setting up the {self.method} solver")

        if self.method == "direct" and matrix.getType() == "nest":
            matrix = matrix.convert("aij", PETSc.Mat())
        ksp.setOperators(self._shell, matrix)
        if "ksp" in (self._own or ()):
            use_cg = self.method == "multigrid" and symmetric and self.P_mat is None
            ksp.setType("cg" if use_cg else "gmres")
            ksp.setNormType(PETSc.KSP.NormType.NATURAL if use_cg else PETSc.KSP.NormType.DEFAULT)
            ksp.setGMRESRestart(100)
        if self.method == "multigrid":
            self._multigrid = self._multigrid or Multigrid(V, sites, operator.free.array_r.real > 0)
            action = (lambda x, y: operator.unconstrained(x, y)) if self.P_mat is None else None
            self._multigrid.configure(pc, matrix, action)
        elif self.method == "direct":
            pc.setType("none")
            use_factorisation(pc, symmetric)
            pc.setFromOptions()
        else:
            pc.setUseAmat(False)

        weights = set_owned(operator.vector(), list(map(dof_weights, self._spaces)))
        self._refinement = Refinement(operator, ksp, weights, self._report)
        if self.method != "multigrid" and pc.getType() in ("lu", "cholesky"):
            # A singular problem can pass with a lucky load, but not with a random one.
            x = operator.vector()
            x.set(0)
            self._refine(inspection.random_vector(operator, root, 2), x, 1e-3)

    def _refine(self, b: PETSc.Vec, x: PETSc.Vec, rtol: float) -> None:
        try:
            self._refinement.solve(b, x, rtol, self.method == "multigrid")
        except ConvergenceError as error:
            raise ConvergenceError(f"The solver did not converge. {error} {_CAUSES}") from None

    def _iterate(self) -> None:
        operator, b, x = self._operator, self._operator.vector(), self.x
        assemble(b, [self.L])
        if any(vector is not None for vector in self._loads):
            blocks = [
                np.zeros(V.dofmap.index_map.size_local * V.dofmap.index_map_bs)
                if vector is None
                else vector.array_r
                for vector, V in zip(self._loads, self._spaces, strict=True)
            ]
            b.axpy(1, set_owned(operator.vector(), blocks))
        x.set(0)
        spaces = fem.extract_function_spaces(self.L)
        petsc.set_bc(x, fem.bcs_by_block(spaces, self.bcs) if self._blocked else self.bcs)
        # `b` is what the stock class has there: the right-hand side that goes with `A`.
        operator.residual(b, x, self.b)
        self.b.axpy(1, x)
        if not np.isfinite(self.b.norm(PETSc.NormType.NORM_1)):
            raise ValueError("The load or the boundary data is NaN or infinite.")
        self._refine(b, x, self.solver.rtol)
        self.iterations = self._refinement.iterations


def _reporter(comm: Any) -> Any:
    """A function that prints a line with the time since now, on rank 0."""
    start = time.perf_counter()

    def report(message: str) -> None:
        if comm.rank == 0:
            print(f"[{time.perf_counter() - start:7.1f} s] {message}", file=sys.stderr, flush=True)

    return report

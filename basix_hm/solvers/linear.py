"""DOLFINx's linear problem, with solvers that are right on fine meshes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx.fem import petsc
from petsc4py import PETSc

from basix_hm.checks.data import check_data
from basix_hm.checks.forms import check_solution
from basix_hm.checks.walls import check_wall_data
from basix_hm.fem.conditions.combined import Condition
from basix_hm.linalg.petsc_options import Options
from basix_hm.linalg.preallocation import lean_matrices
from basix_hm.solvers.arguments import (
    Conditions,
    Forms,
    Functions,
    Loads,
    Matrices,
    as_list,
    loads_for,
    or_zero,
    spaces_of,
)
from basix_hm.solvers.progress import reporter
from basix_hm.solvers.reactions import Force, Reactions
from basix_hm.solvers.system.assembled import Bilinear
from basix_hm.solvers.system.free_constants import FreeConstants
from basix_hm.solvers.system.system import System, compiler_keywords
from basix_hm.solvers.system.vectors import assemble, assign, parts, set_boundary_values


class LinearProblem(petsc.LinearProblem):
    """The linear problem a(u, v) = L(v): a subclass of `dolfinx.fem.petsc.LinearProblem`.

    On a fine mesh, the assembled matrix of a high-order problem loses many digits to round-off.
    This class uses the matrix only as a preconditioner, and takes residuals from the form itself.
    It returns the discrete solution to a relative error of 1e-8 (1e-6 where round-off allows no
    more), or raises an error. If the solution is determined only up to a constant, as between
    no-flux walls, it returns the one with mean zero. All calls are collective.

    Args:
        a: The bilinear UFL form, or a square array of forms for a block system.
        L: The linear form, or a list of them for a block system. None stands for zero.
        bcs: A boundary condition or a list of them, such as `[clamped(V)]`.
        solver: "direct" for a factorisation, "multigrid", or "auto" for the faster one that
            applies. Multigrid needs a Li-Wu space and a matrix that is symmetric and definite, or
            nearly so. In a mixed space or blocks, that must hold for each field by itself.
        load: A vector from `point_load`, to be added to the right-hand side. For a block system,
            give a vector or None for each block. It is read at every solve.
        matrix: A square PETSc matrix to be added to that of `a`, such as k P^T P for springs, with
            P from `point_matrix`. For a block system, give a matrix or None for each block, or a
            square array of them. It is read at every solve.
        progress: Whether to report each stage and iteration on stderr.
        petsc_options_prefix: As for DOLFINx's class, but optional.
        petsc_options: As for DOLFINx's class. `ksp_rtol` is the relative error to reach, and a
            `pc_type` replaces the preconditioner that `solver` would choose.
        **kwargs: `u`, `P`, `kind`, `jit_options` and the other keywords of DOLFINx's class.

    Attributes:
        iterations: The number of Krylov iterations in the last solve.

    Raises:
        TypeError: If `a` is not a bilinear UFL form or an array of them, or `L` is not linear.
        ValueError: If the test and trial spaces differ, `load` or `matrix` does not fit the space,
            or `solver` is unknown or does not apply to the space.

    Example:
        >>> mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> V = dolfinx.fem.functionspace(mesh, basix_hm.element("triangle", 2, degree=4))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> a, L = basix_hm.inner_grad(u, v, 2) * ufl.dx, v * ufl.dx
        >>> bc = basix_hm.clamped(V)
        >>> problem = basix_hm.LinearProblem(a, L, [bc])
        >>> uh = problem.solve()
        >>> print(basix_hm.evaluate(uh, [(0.5, 0.5)]).round(6))
        [0.001265]
        >>> problem.method, round(problem.reaction(bc), 6)
        ('direct', 1.0)
    """

    def __init__(
        self,
        a: Forms,
        L: ufl.Form | Sequence[ufl.Form | None] | None = None,
        bcs: Conditions = None,
        *,
        solver: str = "auto",
        load: Loads = None,
        matrix: Matrices = None,
        progress: bool = False,
        petsc_options_prefix: str = "basix_hm_",
        petsc_options: Options | None = None,
        **kwargs: Any,
    ) -> None:
        spaces = spaces_of(a)
        report = reporter(spaces[0].mesh.comm, progress)
        if isinstance(a, Sequence):
            L = [None] * len(a) if L is None else L
            if not isinstance(L, Sequence) or len(L) != len(a):
                raise ValueError("For a block system, L must have a form or None for each block.")
            L = list(map(or_zero, L, spaces))
        else:
            L = or_zero(L, spaces[0])
        self._loads = tuple(loads_for(spaces, load))
        with lean_matrices(spaces[0], kwargs.get("jit_options")):
            super().__init__(
                a, L, bcs=as_list(bcs), petsc_options_prefix=petsc_options_prefix, **kwargs
            )
        P = kwargs.get("P")
        self._system = System(
            Bilinear(a, self.a, self.A),
            None if P is None else Bilinear(P, self.preconditioner, self.P_mat),
            self.solver,
            self.b,
            solver,
            dict(petsc_options or {}),
            report,
            matrix,
            **compiler_keywords(kwargs),
        )
        self._constants = FreeConstants(
            self._system, isinstance(a, Sequence), **compiler_keywords(kwargs)
        )
        # The load and the conditions of the last solve, if it succeeded.
        self._solved: tuple[PETSc.Vec, list[Condition]] | None = None
        self._reactions: Reactions | None = None
        self.iterations = 0
        if progress:
            self.solver.setMonitor(lambda _, i, r: report(f"  iteration {i}: residual {r:.2e}"))

    def __del__(self) -> None:
        """Leave PETSc's objects to `petsc_cleanup`: the stock destructor can hang."""

    @property
    def method(self) -> str:
        """Whether the last solve was "direct", "multigrid", or "custom" with your `pc_type`."""
        return self._system.choice.name

    def solve(self) -> Functions:
        """Solve the problem with the present values of its coefficients and boundary data.

        A repeated solve starts from the last solution if that is close. It keeps the factorisation
        or the multigrid levels if the matrix has changed little.

        Returns:
            The solution `u`: a `Function`, or a list of them for a block system. Each solve
            overwrites the same functions.

        Raises:
            ConvergenceError: If the problem is singular, its matrix is not finite, the iteration
                fails or memory runs out. `u` is then left as it was.
            ValueError: If the load or the boundary data is NaN or infinite.
        """
        system, operator, x = self._system, self._system.operator, self.x
        guess = x.copy() if self._solved else None
        self._solved = self._reactions = None
        if guess is None or system.has_changed():
            system.check_form(self.a, self.bcs)
        check_data(self.L)
        system.update(self.bcs, self._constants.pinned(self.bcs))
        b = operator.vector()
        assemble(b, [self.L])
        if self._loads:
            b.axpy(1, system.stacked(self._loads))
        self._constants.balance(b)
        set_boundary_values(x, self.L, self.bcs)
        operator.projection.set_values(x)
        # `self.b` is what the stock class has there: the right-hand side that goes with `A`.
        operator.residual(b, x, self.b)
        operator.projection.scale(fixed := x.copy())
        self.b.axpy(1, fixed)
        if not np.isfinite(self.b.norm(PETSc.NormType.NORM_1)):
            raise ValueError(
                "The load or the boundary data is NaN or infinite. Look in them for a division by "
                "zero, or a function that is used outside its domain."
            )
        self.iterations = system.solve(b, x, guess=guess)
        self._constants.centre(x)
        system.check_resolved(x)
        for part in parts(x):
            part.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)
        assign(x, self.u)
        self._solved = b, list(self.bcs)
        check_solution(self.a, self.u)
        check_wall_data(self.a, self.L, self.bcs, self.u)
        return self.u

    def reaction(self, bc: Condition, each: bool = False) -> Force:
        """The total force that a support carries in the last solution.

        It is positive where the support resists a positive load, so the reactions of all conditions
        add up to the total load, less what springs and bedding carry. Conditions that share a DOF
        share its force equally. Moments are not included. The first call after a solve costs one
        more solve.

        Args:
            bc: One of the problem's conditions.
            each: For a `point_support`, whether to give the force at each point instead of the sum.

        Returns:
            On all ranks a number, or an array with an entry for each component that `bc`
            constrains. With `each`, the first axis runs over the points.

        Raises:
            RuntimeError: If there is no solution yet, or the form or the mesh has changed since.
            ValueError: If `bc` is not one of the problem's conditions, or `each` is set for a
                condition that is not a `point_support`.
            NotImplementedError: If `bc` constrains a space that is neither Li-Wu nor Lagrange.
        """
        if self._reactions is None:
            if self._solved is None or self._system.has_changed():
                raise RuntimeError(
                    "Ask for a reaction after solve(), and before changing the form or the mesh."
                )
            b, bcs = self._solved
            unbalanced = self._system.operator.vector()
            self._system.operator.unconstrained(self.x, unbalanced)
            unbalanced.aypx(-1, b)
            self._reactions = Reactions(self._system, bcs, unbalanced)
        return self._reactions.of(bc, each)

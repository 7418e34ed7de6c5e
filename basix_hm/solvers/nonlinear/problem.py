"""DOLFINx's nonlinear problem, with solvers that are right on fine meshes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from numpy.typing import NDArray
from petsc4py import PETSc

from basix_hm.checks.data import check_data
from basix_hm.checks.forms import check_solution
from basix_hm.checks.walls import check_wall_data
from basix_hm.fem.conditions.combined import Condition
from basix_hm.fem.dofmaps import owned_size
from basix_hm.linalg.petsc_options import Options, pushed
from basix_hm.linalg.preallocation import lean_matrices
from basix_hm.parallel import petsc_cleanup
from basix_hm.solvers.arguments import (
    Conditions,
    Forms,
    Functions,
    Loads,
    Matrices,
    as_list,
    loads_for,
    spaces_of,
)
from basix_hm.solvers.errors import ConvergenceError, CreepingError, name_of
from basix_hm.solvers.nonlinear.newton import Damping, Newton
from basix_hm.solvers.nonlinear.obstacles import Bound, bound_values
from basix_hm.solvers.progress import reporter
from basix_hm.solvers.reactions import Force, Reactions
from basix_hm.solvers.system.assembled import Bilinear
from basix_hm.solvers.system.corrections import TOLERANCE
from basix_hm.solvers.system.free_constants import FreeConstants
from basix_hm.solvers.system.system import System, compiler_keywords
from basix_hm.solvers.system.vectors import assign, set_owned

_ADVICE = "Start nearer to the solution, for instance by taking smaller load steps or time steps."


class NonlinearProblem(petsc.NonlinearProblem):
    """The nonlinear problem F(u; v) = 0: a subclass of `dolfinx.fem.petsc.NonlinearProblem`.

    It uses Newton's method. Each step is solved as by `LinearProblem`, and is shortened if it
    overshoots. The iteration stops when the next correction is small, since on a fine mesh the norm
    of the residual is mostly round-off. If the solution is fixed only up to a constant, as between
    no-flux walls, it keeps the mean of the first guess. All calls are collective.

    Args:
        F: The residual, a UFL form with a test function. For a block system, a list of them.
        u: The `Function` in F, or a list of them. It gives the first guess and gets the solution.
        bcs: A boundary condition or a list of them, such as `[clamped(V)]`.
        solver: "direct", "multigrid" or "auto", as for `LinearProblem`.
        load: A vector from `point_load`, to solve F = load. For a block system, give a vector or
            None for each block.
        matrix: A matrix M as for `LinearProblem`, to solve F + M u = load.
        bounds: A pair (lower, upper) of bounds for u at its `value_dofs`, as in an obstacle
            problem. Each is None, a number, or anything that `u.interpolate` takes, and is read at
            every solve.
        progress: Whether to report each stage and step on stderr.
        J: The Jacobian. The default is the derivative of F.
        petsc_options_prefix: As for DOLFINx's class, but optional.
        petsc_options: As for DOLFINx's class. `snes_rtol` (default 1e-8) is the relative error to
            reach. A `snes_linesearch_type` replaces the damping of the steps, and a `pc_type`
            replaces the preconditioner that `solver` would choose.
        **kwargs: `P`, `kind`, `jit_options` and the other keywords of DOLFINx's class.

    Attributes:
        iterations: The number of Newton steps in the last solve.
        linear_iterations: The number of Krylov iterations in all of those steps.

    Raises:
        TypeError: If F is not a UFL form with only a test function, or `bounds` is not a pair.
        ValueError: If F does not depend on u, `load` or `matrix` does not fit, `solver` is
            unknown or does not apply, or `snes_type` is not `newtonls` or `vinewtonrsls`.
        NotImplementedError: If a block system has `bounds`. Use a mixed element instead.

    Example:
        A clamped plate on a foundation that stiffens as it is compressed:

        >>> mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> V = dolfinx.fem.functionspace(mesh, basix_hm.element("triangle", 2, degree=4))
        >>> u, v = dolfinx.fem.Function(V), ufl.TestFunction(V)
        >>> F = (basix_hm.inner_grad(u, v, 2) + (1e3 * u**3 - 1e3) * v) * ufl.dx
        >>> uh = basix_hm.NonlinearProblem(F, u, [basix_hm.clamped(V)]).solve()
        >>> print(basix_hm.evaluate(uh, [(0.5, 0.5)]).round(2))
        [0.9]
    """

    def __init__(
        self,
        F: ufl.Form | Sequence[ufl.Form],
        u: Functions,
        bcs: Conditions = None,
        *,
        solver: str = "auto",
        load: Loads = None,
        matrix: Matrices = None,
        bounds: tuple[Bound, Bound] | None = None,
        progress: bool = False,
        J: Forms | None = None,
        petsc_options_prefix: str = "basix_hm_",
        petsc_options: Options | None = None,
        **kwargs: Any,
    ) -> None:
        is_exact = J is None or isinstance(F, ufl.Form) and ufl.derivative(F, u).equals(J)
        J = _jacobian(F, u) if J is None else J
        spaces = spaces_of(J)
        if bounds is not None and not (isinstance(bounds, tuple | list) and len(bounds) == 2):
            raise TypeError("bounds must be a pair (lower, upper), with None for no bound.")
        self.bcs, self._bounds, self._loads = as_list(bcs), bounds, loads_for(spaces, load)
        report = reporter(spaces[0].mesh.comm, progress)
        with lean_matrices(spaces[0], kwargs.get("jit_options")):
            super().__init__(F, u, J=J, petsc_options_prefix=petsc_options_prefix, **kwargs)

        P, ksp = kwargs.get("P"), PETSc.KSP().create(self.A.comm)
        ksp.setOptionsPrefix(petsc_options_prefix)
        options = dict(petsc_options or {})
        if solver == "auto" and bounds is not None:
            # Each trial of a contact zone needs a new set-up, and factors keep their pattern.
            solver = "direct"
        self._system = System(
            Bilinear(J, self.J, self.A),
            None if P is None else Bilinear(P, self.preconditioner, self.P_mat),
            ksp,
            self.b,
            solver,
            options,
            report,
            matrix,
            lazy=True,
            **compiler_keywords(kwargs),
        )
        self._newton = petsc_cleanup.context(Newton(self.F, u, self._system, report, is_exact))
        self._constants = FreeConstants(
            self._system, isinstance(J, Sequence), **compiler_keywords(kwargs)
        )
        self._set_defaults(ksp, options)
        self._reactions: Reactions | None = None
        self._solved: list[Condition] | None = None
        self.iterations = self.linear_iterations = 0

    def _set_defaults(self, ksp: PETSc.KSP, given: Options) -> None:
        snes, newton = self.solver, self._newton
        snes.setFunction(newton.evaluate, self.b)
        snes.setJacobian(newton.jacobian, self.A, self.P_mat)
        # Options for KSP and PC are for the system's solver. SNES applies it once a step, as a PC.
        self._step_solver = snes.getKSP()
        self._step_solver.setOptionsPrefix(f"{snes.getOptionsPrefix()}step_")
        snes.setTolerances(rtol=TOLERANCE)
        # PETSc's default takes all within 1e-8 of a bound to be on it, whatever the units.
        with pushed(snes.getOptionsPrefix(), {"snes_vi_zero_tolerance": 0, **given}) as options:
            self._search_given = options.hasName("snes_linesearch_type")
            snes.setFromOptions()
        if self._bounds is not None:
            snes.setType(PETSc.SNES.Type.NEWTONLS)
        self._is_bounded()
        if not self._search_given:
            snes.getLineSearch().setType("none")
        snes.setLineSearchPreCheck(newton.damp)
        self._step_solver.setType("preonly")
        self._step_solver.getPC().setType("python")
        self._step_solver.getPC().setPythonContext(newton)
        # Between solves, `solver.getKSP()` is the one that is worth configuring.
        self._ksp = ksp
        snes.setKSP(ksp)

    def _is_bounded(self) -> bool:
        """Whether u has bounds, ours or those set on SNES. Raises for a method that we lack."""
        kind, types = self.solver.getType(), PETSc.SNES.Type
        if kind not in (types.NEWTONLS, types.VINEWTONRSLS):
            raise ValueError(
                f"snes_type must be newtonls, or with bounds vinewtonrsls, not {kind}. "
                "For another method, use dolfinx.fem.petsc.NonlinearProblem."
            )
        bounded = self._bounds is not None or kind == types.VINEWTONRSLS
        if bounded and isinstance(self.u, Sequence):
            raise NotImplementedError(
                "bounds do not work for a block system. Put the fields into one space, with "
                "basix.ufl.mixed_element."
            )
        return bounded

    def _take_over_snes(self) -> Damping:
        """Put our test in the place of all others that may have been set. Return the damping."""
        snes, bounded = self.solver, self._is_bounded()
        snes.setErrorIfNotConverged(False)
        snes.setTolerances(stol=0)
        snes.setNormSchedule(PETSc.SNES.NormSchedule.ALWAYS)
        snes.setConvergenceTest(self._newton.test)
        # Within bounds the residual does not vanish, so no search for its zero can judge a step.
        if bounded:
            snes.getLineSearch().setType("none")
        searches = self._search_given or snes.getLineSearch().getType() != "none"
        return Damping.NONE if bounded or searches else Damping.IMPATIENT

    def __del__(self) -> None:
        """Leave PETSc's objects to `petsc_cleanup`: the stock destructor can hang."""

    @property
    def method(self) -> str:
        """Whether the last solve was "direct", "multigrid", or "custom" with your `pc_type`."""
        return self._system.choice.name

    def solve(self) -> Functions:
        """Solve the problem, starting from the present values of `u`.

        The factorisation or the multigrid levels are kept while the Jacobian changes little, also
        from one call to the next.

        Returns:
            The function or functions `u`, which now contain the solution.

        Raises:
            ConvergenceError: If Newton's method or one of its linear solves fails. `u` is then left
                as it was, so a loop can try a smaller step of the load or of time.
            ValueError: If the lower bound is above the upper one somewhere, or a bound is NaN.
        """
        newton, system = self._newton, self._system
        functions = self.u if isinstance(self.u, Sequence) else [self.u]
        before = [f.x.array.copy() for f in functions]
        self._solved = self._reactions = None
        self.iterations = self.linear_iterations = 0
        check_data(self.F)
        set_owned(self.x, [f.x.array[: owned_size(f.function_space)] for f in functions])
        try:
            failure = self._iterate(damping := self._take_over_snes())
            # Only now, as looking for free constants would slow down every step in time.
            if failure and not newton.constants:
                newton.constants = self._constants
                assign(newton.first, self.u)
                if self._constants.pinned(self.bcs) is not None:
                    failure = self._iterate(damping, newton.first)
            if failure and newton.has_damped:
                # Full steps may leap past the point where the damped ones end.
                leap_failed = self._iterate(Damping.NONE, newton.first)
                if leap_failed and isinstance(failure, CreepingError):
                    failure = self._iterate(Damping.PATIENT, newton.first)
                failure = leap_failed and failure
            assign(newton.first if failure else self.x, self.u)
            # Only now, since a step on the way may overshoot to where the form is unresolved.
            system.check_form(self.J, self.bcs)
            if failure:
                raise failure
            system.check_resolved(self.x)
        except BaseException as error:
            for f, values in zip(functions, before, strict=True):
                f.x.array[:] = values
            if type(error) is not ConvergenceError:
                raise
            cause = system.fault or f"{error} {_ADVICE}"
            raise ConvergenceError(f"Newton's method failed. {cause}") from None
        finally:
            newton.snes = newton.error = None
        self._solved = list(self.bcs)
        if not newton.is_zero(self.x):
            check_solution(self.J, self.u)
            check_wall_data(self.J, self.F, self.bcs, self.u)
        return self.u

    def _iterate(self, damping: Damping, start: PETSc.Vec | None = None) -> ConvergenceError | None:
        """Run SNES from `x` or from `start`, and return why it failed if it did."""
        snes, newton = self.solver, self._newton
        if start is not None:
            start.copy(self.x)
        newton.start(snes, self.bcs, self.x, self._system.stacked(self._loads), damping)
        if (limits := self._limits()) is not None:
            self.x.array[:] = self.x.array_r.clip(*limits)
            newton.keep_within(limits, self.x)
        snes.setKSP(self._step_solver)
        try:
            snes.solve(None, self.x)
        except BaseException:
            # A monitor that raises leaves the vector locked for good.
            self._x = self._system.operator.vector()
            raise
        finally:
            snes.setKSP(self._ksp)
        reasons = PETSc.SNES.ConvergedReason
        of_search = reasons.DIVERGED_LINE_SEARCH, reasons.DIVERGED_LOCAL_MIN
        if snes.getConvergedReason() in (*of_search, reasons.CONVERGED_FNORM_ABS):
            # A search for a smaller residual also fails at the solution, where that is round-off.
            newton.judge(self.x)
            if newton.converged:
                snes.setConvergedReason(reasons.CONVERGED_SNORM_RELATIVE)
        if limits is not None:
            # A step to a bound may miss it by round-off.
            self.x.array[:] = self.x.array_r.clip(*limits)
        self.iterations += snes.getIterationNumber()
        self.linear_iterations += newton.iterations
        if isinstance(newton.error, ConvergenceError):
            return newton.error
        if newton.error:
            raise newton.error
        if newton.converged:
            return None
        reason = name_of(snes.getConvergedReason(), reasons)
        more = " The option snes_max_it allows more steps." * (reason == "DIVERGED_MAX_IT")
        return ConvergenceError(f"SNES stopped with {reason} at step {self.iterations}.{more}")

    def _limits(self) -> NDArray[np.float64] | None:
        """The bounds, ours or those set on SNES, with shape (2, owned DOFs)."""
        if self._bounds is not None:
            return bound_values(self._system.spaces[0], self._bounds, self.bcs)
        if self.solver.getType() == PETSc.SNES.Type.VINEWTONRSLS:
            return np.array([bound.array_r for bound in self.solver.getVariableBounds()])
        return None

    def reaction(self, bc: Condition, each: bool = False) -> Force:
        """The total force that a support carries in the last solution.

        The arguments and the result are those of `LinearProblem.reaction`.

        Raises:
            RuntimeError: If there is no solution yet.
            ValueError: If `bc` is not one of the problem's conditions, or `each` is set for a
                condition that is not a `point_support`.
        """
        if self._solved is None:
            raise RuntimeError("Ask for a reaction after solve().")
        if self._reactions is None:
            self._system.update(self._solved, self._newton.pinned)
            self._reactions = Reactions(
                self._system, self._solved, -self._newton.residual.unbalanced
            )
        return self._reactions.of(bc, each)


def _jacobian(F: ufl.Form | Sequence[ufl.Form], u: Functions) -> Forms:
    forms, functions = (x if isinstance(x, Sequence) else [x] for x in (F, u))
    if not all(isinstance(form, ufl.Form) and len(form.arguments()) == 1 for form in forms):
        raise TypeError(
            "F must be a UFL form that is not compiled yet, with a test function and no trial "
            "function. Write it in terms of the Function u."
        )
    used = {f for form in forms for f in form.coefficients()}
    if len(forms) != len(functions) or not all(f in used for f in functions):
        raise ValueError(
            "u must be the Function that F depends on. For a block system, give a list with one "
            "Function for each form."
        )
    return fem.forms.derivative_block(F, u)

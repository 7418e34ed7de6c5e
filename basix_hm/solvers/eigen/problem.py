"""The eigenvalue problem a(u, v) = lambda b(u, v), for vibration and buckling."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from petsc4py import PETSc

from basix_hm.checks.data import check_data
from basix_hm.checks.forms import check_solution
from basix_hm.elements import bases_in
from basix_hm.linalg.petsc_options import Options, pushed
from basix_hm.linalg.preallocation import lean_matrices
from basix_hm.mesh.survey import survey
from basix_hm.reference.dofs import layers
from basix_hm.reference.nodal import NodalBasis
from basix_hm.solvers.arguments import Conditions, Matrices, as_list, spaces_of
from basix_hm.solvers.eigen.ritz import EQUAL, ritz_pairs
from basix_hm.solvers.eigen.shift_invert import SlepcOptions, Subspace
from basix_hm.solvers.eigen.shifted_form import shifted_form
from basix_hm.solvers.errors import (
    ConvergenceError,
    OutOfMemoryError,
    TooFewPairsError,
    UnsolvableError,
)
from basix_hm.solvers.progress import reporter
from basix_hm.solvers.system.assembled import Bilinear
from basix_hm.solvers.system.matrix_checks import random_vector
from basix_hm.solvers.system.matrix_free import MatrixFree
from basix_hm.solvers.system.system import System
from basix_hm.solvers.system.vectors import set_owned

# The error of a solve is relative to the mode nearest to the shift, so the farthest wanted one may
# be at most this many times as far. If it is more, the shift moves away by a part of its distance.
_MOST_SPREAD, _STEP_ASIDE = 1e3, 1e-2
# How many shifts to try, and how much further to step after one at which the solve fails.
_SHIFTS, _STEP_AFTER_FAILURE = 5, 1e2


def _slepc_options(prefix: str, options: Options) -> SlepcOptions:
    """SLEPc's options that apply. The others would change which eigenvalues are found."""
    known = [f"eps_{name}" for name in SlepcOptions._fields]
    if others := [key for key in options if key.startswith(("eps_", "st_")) and key not in known]:
        raise ValueError(
            f"EigenProblem sets up SLEPc itself and takes only {', '.join(known)}, not "
            f"{', '.join(others)}. Choose the eigenvalues with count= and target=, and the "
            "linear solver with solver=."
        )
    with pushed(prefix, options) as database:
        tol, max_it, ncv = map(database.getReal, known, SlepcOptions())
    return SlepcOptions(tol, int(max_it), int(ncv))


def _waves(basis: NodalBasis, mesh: Mesh) -> float:
    """About how many more waves the roughest function has along the mesh than the smoothest."""
    lowest_degree = basis.m + layers(basis.m, basis.n)[-1]
    return survey(mesh).resolution * basis.degree / lowest_degree


class EigenProblem:
    """The eigenvalue problem a(u, v) = lambda b(u, v), as for vibration or buckling.

    It uses SLEPc's Krylov-Schur method, with the linear solves of `LinearProblem`, so the round-off
    of the assembled matrix does not reach the result. Neither form has to be definite or symmetric.
    A structure without supports gives its rigid motions, with eigenvalue zero. All calls are
    collective.

    Args:
        a: A bilinear UFL form, such as the stiffness. Its space may be a vector or mixed space.
        b: A bilinear UFL form on the same space, such as the mass.
        bcs: A boundary condition or a list of them. The eigenfunctions vanish at the constrained
            DOFs, whatever values the conditions prescribe.
        count: How many eigenvalues to find. A repeated one counts as often as it occurs.
        target: A real number. The eigenvalues nearest to it are found. The default is zero.
        solver: "direct", "multigrid" or "auto", for the linear solves with a - target b.
        matrix: A matrix to be added to that of `a`, as for `LinearProblem`.
        progress: Whether to report each stage on stderr.
        petsc_options_prefix: The prefix of `petsc_options` in PETSc's database.
        petsc_options: Options for the KSP of the linear solves, and SLEPc's `eps_tol` (default
            1e-7), `eps_max_it` (100) and `eps_ncv` (at least 2 `count` + 8).
        **keywords: `form_compiler_options`, `jit_options` and `entity_maps`, as for `fem.form`.

    Attributes:
        method: Whether the last solve was "direct", "multigrid", or "custom" with your `pc_type`.
        iterations: The number of Krylov iterations in all linear solves of the last solve.

    Raises:
        TypeError: If `a` or `b` is not a bilinear UFL form.
        ValueError: If their spaces differ, `count` is not a positive integer, `target` is not
            finite, `matrix` does not fit, `solver` is unknown or does not apply, or another SLEPc
            option is given.

    Example:
        The lowest eigenvalues of a clamped square plate:

        >>> mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> V = dolfinx.fem.functionspace(mesh, basix_hm.element("triangle", 2, degree=4))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> a, b = basix_hm.inner_grad(u, v, 2) * ufl.dx, u * v * ufl.dx
        >>> values, modes = basix_hm.EigenProblem(a, b, [basix_hm.clamped(V)], count=2).solve()
        >>> print(values.round())
        [1295. 5384.]
    """

    def __init__(
        self,
        a: ufl.Form,
        b: ufl.Form,
        bcs: Conditions = None,
        *,
        count: int = 6,
        target: float | None = None,
        solver: str = "auto",
        matrix: Matrices = None,
        progress: bool = False,
        petsc_options_prefix: str = "basix_hm_",
        petsc_options: Options | None = None,
        **keywords: Any,
    ) -> None:
        if not all(isinstance(f, ufl.Form) and len(f.arguments()) == 2 for f in (a, b)):
            raise TypeError(
                "a and b must be bilinear UFL forms that are not compiled yet. For several fields, "
                "use a mixed element instead of blocks."
            )
        self._V: fem.FunctionSpace = spaces_of(a)[0]
        if spaces_of(b) != [self._V]:
            raise ValueError("a and b must be forms on the same space.")
        if not isinstance(count, int | np.integer) or count < 1:
            raise ValueError(f"count must be a positive integer, not {count!r}.")
        self._count, self._target = int(count), float(target or 0)
        if not np.isfinite(self._target):
            raise ValueError("target must be finite.")
        self._a, self._b, self.bcs, self._keywords = a, b, as_list(bcs), keywords
        # A target among the eigenvalues makes the matrix indefinite.
        self._solver = "direct" if solver == "auto" and self._target > 0 else solver
        self._prefix, self._options = petsc_options_prefix, dict(petsc_options or {})
        self._added = matrix
        self._slepc = _slepc_options(self._prefix, self._options)
        self._comm = self._V.mesh.comm
        self._report = reporter(self._comm, progress)
        self._compiled = fem.form(a, dtype=PETSc.ScalarType, **keywords)
        self._template = petsc.create_vector(self._V)
        self._move_to(self._target)
        self._B = MatrixFree(b, [self._V], self._template, **keywords)
        self.method, self.iterations = "", 0

    def _move_to(self, shift: float) -> None:
        """Make the system of a - shift b."""
        form, compiled = self._a, self._compiled
        if shift:
            form = shifted_form(self._a, self._b, shift)
            compiled = fem.form(form, dtype=PETSc.ScalarType, **self._keywords)
        with lean_matrices(self._V, self._keywords.get("jit_options")):
            matrix = petsc.create_matrix(compiled)
        ksp = PETSc.KSP().create(self._comm)
        ksp.setOptionsPrefix(self._prefix)
        self._shift = shift
        self._system = System(
            Bilinear(form, compiled, matrix),
            None,
            ksp,
            self._template,
            self._solver,
            self._options,
            self._report,
            self._added,
            many_solves=True,
            **self._keywords,
        )

    def solve(self) -> tuple[NDArray[np.inexact], list[fem.Function]]:
        """Find the eigenvalues and their eigenfunctions.

        Returns:
            An array of the `count` eigenvalues in order of increasing magnitude, and a list of
            their functions. Each function has |b(u, u)| = 1, and those of a symmetric problem are
            orthogonal. In a real build of PETSc they are complex only if an eigenvalue is.

        Raises:
            ConvergenceError: If fewer than `count` eigenpairs converge, or the linear solves fail,
                as they do if `a` and `b` vanish on the same function.
            ValueError: If `count` is more than the number of unconstrained DOFs.
        """
        check_data(self._B.forms)
        self.iterations, failure, step = 0, None, 0.0
        for _ in range(_SHIFTS):
            if self._shift != self._target - step:
                self._move_to(self._target - step)
                self._report(f"moving the shift to {self._shift:.3g}")
            self._system.check_form(self._compiled, self.bcs)
            self._system.update(self.bcs)
            free = round(self._system.operator.free.sum().real)
            if free < self._count:
                raise ValueError(
                    f"count is {self._count}, but the problem has only {free} free DOFs. Ask for "
                    "fewer eigenvalues, or use a finer mesh."
                )
            subspace = Subspace(self._system, self._B, self._slepc)
            try:
                if (farthest := self._search(subspace)) is None:
                    return self._pairs(subspace)
                step += _STEP_ASIDE * farthest
            except (OutOfMemoryError, TooFewPairsError):
                raise
            except ConvergenceError as error:
                # The shift may be an eigenvalue, as 0 is for a free plate.
                failure = ConvergenceError(
                    f"{error} The solve with a - shift b failed for every shift that was tried, "
                    "which happens if a and b vanish on the same function."
                )
                step = _STEP_AFTER_FAILURE * step or self._first_step()
            finally:
                self.iterations += subspace.iterations
                self.method = self._system.choice.name
        raise failure or _too_few(self._count)

    def _first_step(self) -> float:
        """A distance from the target of the order of the lowest eigenvalues but zero, or less."""
        system, operator = self._system, self._system.operator
        scale, load = system.facts.root.copy(), operator.vector()
        scale.reciprocal()
        rough = random_vector(operator, scale, 6)
        self._B.unconstrained(rough, load)
        load.pointwiseMult(operator.free, load)
        if not (size := operator.norm(load, scale)) > 0:
            raise UnsolvableError("The form b is zero, NaN or infinite. Check its coefficients.")
        highest = operator.norm(rough, system.facts.root) / size
        if bases := list(bases_in(self._V.ufl_element())):
            spread = max(_waves(basis, self._V.mesh) ** (2 * basis.m) for basis in bases)
        else:
            spread = rough.size ** (2 / self._V.mesh.topology.dim)
        return max(highest / spread, _STEP_ASIDE * abs(self._target))

    def _nearest(self, values: NDArray[Any]) -> NDArray[np.intp]:
        return np.argsort(abs(values - self._target), kind="stable")[: self._count]

    def _search(self, subspace: Subspace) -> float | None:
        """Grow the subspace until it has the wanted eigenvalues.

        If the shift turns out too near to one of them, return its distance from the farthest.
        """
        offset = abs(self._shift - self._target)
        while True:
            lacking = self._count - len(subspace.thetas)
            if lacking > 0 and not len(subspace.grow(lacking)):
                raise _too_few(self._count, len(subspace.thetas))
            values = self._shift + 1 / subspace.thetas
            wanted = values[self._nearest(values)]
            self._report(f"found {len(values)} eigenvalues")
            farthest = abs(wanted - self._shift).max()
            if farthest * abs(subspace.thetas).max() > _MOST_SPREAD:
                return float(farthest)
            if len(values) < self._count:
                continue
            # Whatever is nearer to the target than the last wanted value has a larger theta.
            least = 1 / (abs(wanted[-1] - self._target) + offset)
            if not subspace.may_lack(least):
                return None
            if not len(added := subspace.grow(1)):
                raise _too_few(self._count)
            if abs(added).max() <= least * (1 + EQUAL):
                return None

    def _pairs(self, subspace: Subspace) -> tuple[NDArray[Any], list[fem.Function]]:
        """The wanted eigenpairs in the subspace."""
        system = self._system
        rows, T, error = subspace.smoothed()
        if not error < _MOST_SPREAD * max(EQUAL, self._slepc.tol):
            raise _too_few(self._count)
        values, vectors = ritz_pairs(rows, T, system.operator, self._B, self._shift)
        wanted = self._nearest(values)
        wanted = wanted[np.argsort(abs(values[wanted]), kind="stable")]
        values, functions = values[wanted], []
        for value, vector in zip(values, vectors.T[wanted], strict=True):
            dofs = vector @ rows
            is_complex = value.imag or np.iscomplexobj(rows)
            functions.append(self._function(dofs if is_complex else dofs.real))
            functions[-1].name = f"mode_{len(functions)}"

        system.check_resolved(set_owned(system.operator.vector(), [rows[0]]))
        bent = np.flatnonzero(abs(values) > EQUAL * abs(values - self._shift).max())
        if len(bent) and not values[bent[0]].imag:
            check_solution(self._compiled, functions[bent[0]])
        return values if values.imag.any() else values.real, functions

    def _function(self, dofs: NDArray[Any]) -> fem.Function:
        """The function with these owned DOFs, turned so that its largest one is positive."""
        weighted = np.append(dofs * self._system.weights.array_r, 0)
        peak = max(self._comm.allgather(weighted[abs(weighted).argmax()]), key=abs)
        u = fem.Function(self._V, dtype=dofs.dtype)
        u.x.array[: len(dofs)] = dofs * (abs(peak) / peak)
        u.x.scatter_forward()
        return u


def _too_few(count: int, found: int | None = None) -> TooFewPairsError:
    return TooFewPairsError(
        f"{'Not all' if found is None else f'Only {found}'} of the {count} eigenpairs converged. "
        "If b vanishes on most functions, there may be no more of them. Otherwise raise the PETSc "
        "option eps_max_it, or give a target that is nearer to the eigenvalues."
    )

"""What all problems share: assemble a bilinear form, check it, set up, and solve accurately."""

import zlib
from collections.abc import Mapping, Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from basix_hm.checks.forms import check_form
from basix_hm.fem.conditions.combined import Condition, whole_parts
from basix_hm.fem.conditions.constrained import free_dofs
from basix_hm.fem.dofmaps import owned_size
from basix_hm.linalg.factorisation import factorise
from basix_hm.linalg.petsc_options import pushed
from basix_hm.parallel import petsc_cleanup
from basix_hm.parallel.collective import anywhere
from basix_hm.solvers.arguments import Matrices, matrix_for, spaces_of
from basix_hm.solvers.errors import (
    ConvergenceError,
    OutOfMemoryError,
    UnsolvableError,
    not_converged,
)
from basix_hm.solvers.progress import Report
from basix_hm.solvers.system.assembled import Assembled, Bilinear
from basix_hm.solvers.system.corrections import Corrector
from basix_hm.solvers.system.diagnosis import explained, foresee
from basix_hm.solvers.system.drift import MatrixDrift, drift_of_form
from basix_hm.solvers.system.matrix_checks import (
    Facts,
    count_empty_rows,
    facts_of,
    fingerprint,
)
from basix_hm.solvers.system.matrix_free import KrylovOperator, MatrixFree
from basix_hm.solvers.system.precision import derivatives_at_risk
from basix_hm.solvers.system.projection import Projection, combined_ids
from basix_hm.solvers.system.solver_choice import SolverChoice
from basix_hm.solvers.system.vectors import dof_weights, owned, parts, set_owned

_COMPILER_KEYWORDS = "form_compiler_options", "jit_options", "entity_maps"
_PETSC_ERR_MEM = 55
# With nearly flat cells, a Krylov solve that needs more iterations than this is in vain.
_MOST_ITERATIONS_IF_FLAT = 100
# The round-off of a few cells does not average out, so one correction may be this much too small.
_LUCK = 10


def compiler_keywords(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a stock problem's keywords that `dolfinx.fem.form` takes."""
    return {name: keywords.get(name) for name in _COMPILER_KEYWORDS}


class System:
    """Solves with one bilinear form, whose coefficients may change. All calls are collective.

    Args:
        a: The form.
        P: The form to make the preconditioner of, if it is another.
        ksp: The Krylov solver to use, with its options prefix.
        template: A vector of the system.
        solver: "auto", "direct" or "multigrid".
        options: PETSc's options, under the prefix of `ksp`.
        report: Receives a line about each stage.
        matrix: The user's matrix or matrices, to be added to the form and to P.
        lazy: Whether to assemble only for a new set-up, and not whenever the form has changed, as
            suits the many solves of Newton's method.
        many_solves: Whether each set-up serves many solves. A `lazy` one always does.
        keywords: For compiling the form's action.

    Attributes:
        spaces: The space of each block.
        operator: The form's action, and the mask of the free DOFs.
        weights: Scale the DOFs so that their norm measures a function's size.
        assembled: The form's matrix.
        facts: About that matrix.
        fault: What `check_form` has found that may make the matrix singular, if anything.
        choice: The choice of a solver.
    """

    def __init__(
        self,
        a: Bilinear,
        P: Bilinear | None,
        ksp: PETSc.KSP,
        template: PETSc.Vec,
        solver: str,
        options: Mapping[str, Any],
        report: Report,
        matrix: Matrices = None,
        lazy: bool = False,
        many_solves: bool = False,
        **keywords: Any,
    ) -> None:
        self._ksp, self._options, self._report, self._lazy = ksp, options, report, lazy
        self.spaces = spaces_of(a.ufl)
        self.comm = self.spaces[0].mesh.comm
        # Matrices live on the mesh's communicator, and vectors on those of their index maps.
        for thing in (a.matrix, template, *parts(template)):
            petsc_cleanup.watch(self, thing.comm.tompi4py(), *self.spaces)
        added = matrix_for(self.spaces, matrix)
        if added and a.matrix.getType() == PETSc.Mat.Type.NEST:
            raise ValueError('matrix= cannot be added to a nested matrix. Leave out kind="nest".')
        self.operator = MatrixFree(a.ufl, self.spaces, template, added, **keywords)
        self.weights = self.operator.vector()
        self.assembled, self._P = Assembled(a, self.operator), P and Assembled(P, self.operator)
        with pushed(ksp.getOptionsPrefix(), options):
            blocked = isinstance(a.ufl, Sequence)
            self.choice = SolverChoice(
                solver, self.spaces, blocked, ksp, self.operator, report, lazy or many_solves
            )
        self.fault = ""
        self._checksums: list[int] | None = None
        self._layout: list[NDArray[Any]] = []
        self._pinned: NDArray[np.bool_] | None = None
        # None until a solve needs it, and again once the matrix has moved too far.
        self._corrector: Corrector | None = None
        # Whether the form has changed since the set-up, and since the last assembly.
        self._is_kept = self._is_behind = False
        self._drift: MatrixDrift | None = None

    def norm(self, x: PETSc.Vec) -> float:
        """The size of a function, up to a factor that depends on the mesh."""
        return self.operator.norm(x, self.weights)

    def stacked(self, loads: Sequence[PETSc.Vec | None]) -> PETSc.Vec:
        """A new vector of the system from a vector or None for each block, or from none at all."""
        pairs = zip_longest(loads, self.spaces)
        blocks = [np.zeros(owned_size(V)) if v is None else v.array_r for v, V in pairs]
        return set_owned(self.operator.vector(), blocks)

    def has_changed(self) -> bool:
        """Whether a coefficient of the form, or the mesh, has changed since the last `update`."""
        return anywhere(self.comm, self._fingerprint() != self._checksums)

    def _fingerprint(self) -> list[int]:
        states = self.operator.added.states() if self.operator.added else []
        return fingerprint([self.assembled.ufl, self._P and self._P.ufl]) + states

    def check_form(self, compiled: Any, bcs: Sequence[Condition]) -> None:
        """Warn or raise if the element cannot resolve a form, and remember the cause."""
        verdict = check_form(compiled, whole_parts(bcs), raising=True)
        self.fault = verdict.cause and f"The problem is singular, or nearly so. {verdict.cause}"
        if verdict.fatal:
            raise UnsolvableError(self.fault)

    def constrain(self, bcs: Sequence[Condition], pinned: NDArray[np.bool_] | None = None) -> None:
        """Take note of the conditions and the mesh, and drop the set-up if they have changed.

        Args:
            bcs: The conditions.
            pinned: For each owned DOF of a single space, whether it is fixed in addition to them.
        """
        petsc_cleanup.collect(self.comm)
        self._note_users_changes()
        self._bcs, free = list(bcs), free_dofs(self.spaces, bcs)
        checksums = [zlib.crc32(V.mesh.geometry.x) for V in self.spaces]
        layout = [*free, combined_ids(bcs), np.array(checksums)]
        same = self._layout and all(map(np.array_equal, layout, self._layout))
        if anywhere(self.comm, not same):
            set_owned(self.weights, list(map(dof_weights, self.spaces)))
            self._layout, self._checksums = layout, None
        elif not anywhere(
            self.comm, not np.array_equal(np.asarray(pinned), np.asarray(self._pinned))
        ):
            return
        if pinned is not None:
            free[0] = free[0] & ~pinned
        self.operator.projection = Projection(self.spaces, bcs, free)
        set_owned(self.operator.free, free)
        self.choice.forget_dofs()
        self._pinned, self._corrector, self._is_behind = pinned, None, True

    def update(
        self, bcs: Sequence[Condition], pinned: NDArray[np.bool_] | None = None, keep: bool = True
    ) -> None:
        """Follow the form's coefficients and the constraints, which are those of `constrain`.

        With `keep`, the set-up goes on to serve if the form has changed little.
        """
        self.constrain(bcs, pinned)
        checksums, kept = self._fingerprint(), self._corrector
        if not anywhere(self.comm, checksums != self._checksums):
            if self._is_behind and not kept:
                self._assemble()
            return

        # Should the assembly fail, nothing is taken for done.
        self._corrector, self._checksums, self._is_behind = None, None, True
        for assembled in filter(None, (self._P, self.assembled)):
            assembled.forget()
        if kept and keep and self.choice.tolerated_drift and self._still_serves():
            self._report("keeping the set-up")
            self._corrector, self._is_kept = kept, True
            if self._is_behind:
                self._ksp.getOperators()[0].getPythonContext().avoid_matrix()
            with pushed(self._ksp.getOptionsPrefix(), self._options):
                self.choice.keep_set_up(kept)
        elif self._is_behind:
            self._assemble()
        self._checksums = checksums

    def _still_serves(self) -> bool:
        """Whether the form is close to that of the set-up. Unless `lazy`, this assembles it."""
        if self._lazy:
            return self.drift() < self.choice.tolerated_drift
        A, kind = self.assembled.matrix, self.facts[1:]
        self._drift = self._drift or MatrixDrift(
            self.operator, A, self._ksp.getPC(), self.facts.root
        )
        self._assemble()
        if self._drift is None or self.facts[1:] != kind:
            return False
        return self._drift.measure(self.facts.root, self.weights) < self.choice.tolerated_drift

    def drift(self) -> float:
        """If `lazy`, the largest relative change of the form since the set-up, on any function."""
        return drift_of_form(self.operator, self.assembled.matrix, self._ksp.getPC(), self.weights)

    def _assemble(self) -> None:
        A = self.assembled.matrix
        if not self.assembled.is_saved:
            self._report(f"assembling {A.size[0]} unknowns")
        for assembled in filter(None, (self._P, self.assembled)):
            if assembled.fill(self._bcs, self._pinned):
                # The set-up points into the matrix's old memory.
                self._drift = None
                self.choice.forget_set_up()
        self.facts: Facts = facts_of(A, self.operator)
        if not np.isfinite(self.facts.root.norm(PETSc.NormType.NORM_1)):
            raise UnsolvableError("The matrix is NaN or infinite. Check the form's coefficients.")
        self._is_behind = False

    @property
    def has_good_factors(self) -> bool:
        """Whether the set-up is a factorisation that needed no Krylov solver for its matrix."""
        return bool(self._corrector and self._corrector.factor_error is not None)

    def with_springs(self, stiffness: PETSc.Vec) -> PETSc.PC:
        """After a direct solve, factors of the matrix plus a diagonal. They replace the set-up."""
        pc, self._corrector = self._ksp.getPC(), None
        matrix = (self._P or self.assembled).matrix
        self._assemble()
        self._is_behind = True
        matrix.setDiagonal(stiffness, PETSc.InsertMode.ADD)
        pc.setReusePreconditioner(False)
        try:
            factorise(pc)
        except BaseException:
            self._forget_set_up()
            raise
        return pc

    def _set_up(self) -> Corrector:
        if self._is_behind:
            self._assemble()
        A, operator = self.assembled.matrix, self.operator
        facts = self.facts if self._P is None else facts_of(self._P.matrix, operator)
        self._drift, self._is_kept = None, False
        if not self.facts.sign and (empty := count_empty_rows(A, operator, self.facts.root)):
            raise UnsolvableError(
                f"The problem is singular: the form has no stiffness at {empty} of its "
                f"{A.size[0]} unknowns. Look for a coefficient that is zero, or for a part of "
                "the mesh that no integral covers."
            )
        self.choice.choose(A.size[0], facts._replace(root=self.facts.root), self._P is None)
        root, loss = self.facts.root, self.choice.loss_of_matrix()
        context = petsc_cleanup.context(KrylovOperator(operator, A, self.weights, root, loss))
        matrix = (self._P or self.assembled).matrix
        shell = PETSc.Mat().createPython(A.getSizes(), context, A.comm).setUp()
        self._ksp.setOperators(shell, matrix)
        corrector = Corrector(operator, self._ksp, self.weights, root, self._report)
        stiffness = abs(owned(operator.free) * owned(root) / owned(self.weights)) ** 2
        self._outlook = foresee(self.spaces, stiffness)
        if self._outlook.has_flat_cells:
            corrector.most_iterations = _MOST_ITERATIONS_IF_FLAT
        try:
            self.choice.set_up(matrix, facts, corrector)
            if self._outlook.may_be_held:
                corrector.check_regular()
                corrector.floor /= _LUCK
        except ZeroDivisionError as error:
            raise not_converged(str(error)) from None
        except (MemoryError, PETSc.Error) as error:
            if getattr(error, "ierr", _PETSC_ERR_MEM) != _PETSC_ERR_MEM:
                raise
            name = self.choice.name
            other = "" if name == "multigrid" else ' Try solver="multigrid", which needs far less.'
            raise OutOfMemoryError(
                f"The {name} solver ran out of memory with {A.size[0]} unknowns."
                f"{other} A coarser mesh with a higher degree often reaches the same accuracy with "
                "fewer unknowns. You can also run on more machines."
            ) from error
        petsc_cleanup.collect(self.comm)
        self._report("solving")
        return corrector

    def solve(
        self,
        b: PETSc.Vec,
        x: PETSc.Vec,
        rtol: float | None = None,
        guess: PETSc.Vec | None = None,
        confirm: bool = True,
    ) -> int:
        """Solve at the free DOFs, and return the number of Krylov iterations.

        The arguments are those of `Corrector.solve`; `rtol` is by default that of the KSP.

        Raises:
            ConvergenceError: If no way that is allowed meets the tolerance.
        """
        self._note_users_changes()
        # We raise in any case, with the cause, and "auto" may still have a way out.
        self._ksp.setErrorIfNotConverged(False)
        try:
            return self._solve_somehow(b, x, rtol or self._ksp.rtol, guess, confirm)
        except BaseException:
            self._forget_set_up()
            self.choice.forget_failures()
            raise

    def _note_users_changes(self) -> None:
        if self.choice.note_users_changes():
            self._corrector = None

    def _forget_set_up(self) -> None:
        self._corrector = None
        self.choice.forget_set_up()

    def _solve_somehow(
        self, b: PETSc.Vec, x: PETSc.Vec, rtol: float, guess: PETSc.Vec | None, confirm: bool
    ) -> int:
        boundary_values = x.copy()
        while True:
            kept = self._corrector is not None and self._is_kept
            try:
                with pushed(self._ksp.getOptionsPrefix(), self._options):
                    self._corrector = corrector = self._corrector or self._set_up()
                    # A fresh factorisation has no use for a guess.
                    guess = guess if kept or self.choice.name == "multigrid" else None
                    corrector.solve(b, x, rtol, guess, confirm)
                    self.choice.finish(corrector, b, x, rtol)
                return corrector.iterations
            except (UnsolvableError, OutOfMemoryError):
                raise
            except ConvergenceError as error:
                self._forget_set_up()
                # What was carried over from an earlier solve is the first suspect.
                carried_over = kept or guess is not None
                if not (
                    carried_over or self.choice.fall_back(self.facts, self._outlook.has_flat_cells)
                ):
                    if self.fault:
                        raise UnsolvableError(self.fault) from None
                    raise explained(error, self.spaces, self.facts.root) from None
                guess = None
                boundary_values.copy(x)

    def check_resolved(self, x: PETSc.Vec) -> None:
        """Raise if the m-th derivatives of a solution drown in the rounding of its DOFs."""
        if self._corrector and any(map(derivatives_at_risk, self.spaces)):
            try:
                self._corrector.check_derivatives(x)
            except ConvergenceError as error:
                raise explained(error, self.spaces, self.facts.root) from None

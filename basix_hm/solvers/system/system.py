"""What all problems share: assemble a bilinear form, check it, set up, and solve accurately."""

import zlib
from collections.abc import Mapping, Sequence
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
from dolfinx.fem import petsc
from numpy.typing import NDArray
from petsc4py import PETSc

from basix_hm.checks.forms import check_form
from basix_hm.fem.conditions.combined import Condition, whole_parts
from basix_hm.fem.conditions.constrained import free_dofs
from basix_hm.fem.dofmaps import owned_size
from basix_hm.hooks.assembly_mode import only_preconditioning
from basix_hm.linalg.petsc_options import pushed
from basix_hm.parallel import petsc_cleanup
from basix_hm.parallel.collective import anywhere
from basix_hm.solvers.arguments import Forms, Matrices, matrix_for, spaces_of
from basix_hm.solvers.errors import (
    ConvergenceError,
    OutOfMemoryError,
    UnsolvableError,
    not_converged,
)
from basix_hm.solvers.progress import Report
from basix_hm.solvers.system.corrections import Corrector
from basix_hm.solvers.system.matrix_checks import (
    Facts,
    count_empty_rows,
    facts_of,
    fingerprint,
    random_vector,
)
from basix_hm.solvers.system.matrix_free import KrylovOperator, MatrixFree
from basix_hm.solvers.system.precision import derivatives_at_risk
from basix_hm.solvers.system.projection import Projection, combined_ids
from basix_hm.solvers.system.solver_choice import SolverChoice
from basix_hm.solvers.system.vectors import dof_weights, parts, set_owned

_COMPILER_KEYWORDS = "form_compiler_options", "jit_options", "entity_maps"
_PETSC_ERR_MEM = 55


def compiler_keywords(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a stock problem's keywords that `dolfinx.fem.form` takes."""
    return {name: keywords.get(name) for name in _COMPILER_KEYWORDS}


class Bilinear(NamedTuple):
    """A bilinear form or a square array of them: in UFL, compiled, and its matrix."""

    ufl: Forms
    compiled: Any
    matrix: PETSc.Mat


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
        keywords: For compiling the form's action.

    Attributes:
        spaces: The space of each block.
        operator: The form's action, and the mask of the free DOFs.
        weights: Scale the DOFs so that their norm measures a function's size.
        facts: About the matrix, as of the last `update`.
        signs: After an `update` with `pinned`, the sign of the form's diagonal at each owned DOF.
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
        **keywords: Any,
    ) -> None:
        self._a, self._P, self._ksp, self._options, self._report = a, P, ksp, options, report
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
        with pushed(ksp.getOptionsPrefix(), options):
            blocked = isinstance(a.ufl, Sequence)
            self.choice = SolverChoice(solver, self.spaces, blocked, ksp, self.operator, report)
        self.fault = ""
        self._checksums: list[int] | None = None
        self._layout: list[NDArray[Any]] = []
        # None until a solve needs it, and again once the matrix has moved too far.
        self._corrector: Corrector | None = None
        self._reference: tuple[PETSc.Vec, PETSc.Vec, PETSc.Vec] | None = None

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
        return fingerprint([self._a.ufl, self._P and self._P.ufl]) + states

    def check_form(self, compiled: Any, bcs: Sequence[Condition]) -> None:
        """Warn or raise if the element cannot resolve a form, and remember the cause."""
        verdict = check_form(compiled, whole_parts(bcs), raising=True)
        self.fault = verdict.cause and f"The problem is singular, or nearly so. {verdict.cause}"
        if verdict.fatal:
            raise UnsolvableError(self.fault)

    def update(self, bcs: Sequence[Condition], pinned: NDArray[np.bool_] | None = None) -> None:
        """Assemble, unless nothing that the matrix depends on has changed.

        Args:
            bcs: The conditions.
            pinned: For each owned DOF of a single space, whether it is fixed in addition to them.
        """
        petsc_cleanup.collect(self.comm)
        self._note_users_changes()
        free = free_dofs(self.spaces, bcs)
        if pinned is not None:
            free[0] &= ~pinned
        checksums = self._fingerprint()
        layout = [
            *free,
            combined_ids(bcs),
            np.array([zlib.crc32(V.mesh.geometry.x) for V in self.spaces]),
        ]
        same = self._layout and all(map(np.array_equal, layout, self._layout))
        if anywhere(self.comm, not same):
            self.operator.projection = Projection(self.spaces, bcs, free)
            set_owned(self.operator.free, free)
            set_owned(self.weights, list(map(dof_weights, self.spaces)))
            self.choice.forget_dofs()
            self._layout, self._corrector = layout, None
        elif not anywhere(self.comm, checksums != self._checksums):
            return

        # Should the assembly fail, nothing is taken for done.
        kept, self._corrector, self._checksums = self._corrector, None, None
        if kept and self.choice.tolerated_drift and not self._reference:
            self._reference = self._measure()
        self._assemble(bcs, pinned)
        self._checksums = checksums
        if kept and self._reference and self._drift() < self.choice.tolerated_drift:
            self._report("keeping the set-up")
            self._corrector = kept
            with pushed(self._ksp.getOptionsPrefix(), self._options):
                self.choice.keep_set_up(kept)

    def _assemble(self, bcs: Sequence[Condition], pinned: NDArray[np.bool_] | None) -> None:
        self._report(f"assembling {self._a.matrix.size[0]} unknowns")
        for _, compiled, matrix in filter(None, (self._P, self._a)):
            matrix.zeroEntries()
            with only_preconditioning():
                petsc.assemble_matrix(matrix, compiled, bcs=whole_parts(bcs))
            matrix.assemble()
            if pinned is not None:
                if matrix is self._a.matrix:
                    self.signs = np.where(matrix.getDiagonal().array_r.real < 0, -1, 1)
                matrix.zeroRowsColumnsLocal(np.flatnonzero(pinned).astype(PETSc.IntType))
            self.operator.projection.constrain(matrix)
            added = self.operator.added
            if added and added.add_to(matrix, self.operator.free, self.operator.projection):
                # The set-up points into the matrix's old memory.
                self._reference = None
                self.choice.forget_set_up()
        self.facts: Facts = facts_of(self._a.matrix, self.operator)
        if not np.isfinite(self.facts.root.norm(PETSc.NormType.NORM_1)):
            raise UnsolvableError("The matrix is NaN or infinite. Check the form's coefficients.")

    def _measure(self) -> tuple[PETSc.Vec, PETSc.Vec, PETSc.Vec]:
        """A mixture of the softest modes, the matrix times that, and the root of the diagonal."""
        soft, force = self.operator.vector(), self.operator.vector()
        self._ksp.getPC().apply(random_vector(self.operator, self.facts.root, 4), soft)
        self._a.matrix.mult(soft, force)
        return soft, force, self.facts.root

    def _drift(self) -> float:
        """The relative change of the matrix since the set-up, at both ends of its spectrum."""
        assert self._reference
        soft, force, root = self._reference
        change, response = self.operator.vector(), self.operator.vector()
        if self.facts[1:] != self._kind:
            return np.inf
        change.pointwiseDivide(self.facts.root, root)
        change.pointwiseMult(change, change)
        change.shift(-1)
        stiffest = change.norm(PETSc.NormType.INFINITY)
        self._a.matrix.mult(soft, change)
        change.axpy(-1, force)
        self._ksp.getPC().apply(change, response)
        return float(np.max([stiffest, self.norm(response) / (self.norm(soft) or np.nan)]))

    def _set_up(self) -> Corrector:
        A, operator = self._a.matrix, self.operator
        facts = self.facts if self._P is None else facts_of(self._P.matrix, operator)
        self._reference, self._kind = None, self.facts[1:]
        if not self.facts.sign and (empty := count_empty_rows(A, operator, self.facts.root)):
            raise UnsolvableError(
                f"The problem is singular: the form has no stiffness at {empty} of its "
                f"{A.size[0]} unknowns. Look for a coefficient that is zero, or for a part of "
                "the mesh that no integral covers."
            )
        self.choice.choose(A.size[0], facts._replace(root=self.facts.root), self._P is None)
        root, loss = self.facts.root, self.choice.loss_of_matrix()
        context = petsc_cleanup.context(KrylovOperator(operator, A, self.weights, root, loss))
        matrix = (self._P or self._a).matrix
        shell = PETSc.Mat().createPython(A.getSizes(), context, A.comm).setUp()
        self._ksp.setOperators(shell, matrix)
        corrector = Corrector(operator, self._ksp, self.weights, root, self._report)
        try:
            self.choice.set_up(matrix, facts, corrector)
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
            kept = self._corrector is not None and self._reference is not None
            try:
                with pushed(self._ksp.getOptionsPrefix(), self._options):
                    self._corrector = corrector = self._corrector or self._set_up()
                    # A fresh factorisation has no use for a guess.
                    guess = guess if kept or self.choice.name == "multigrid" else None
                    corrector.solve(b, x, rtol, guess, confirm)
                return corrector.iterations
            except (UnsolvableError, OutOfMemoryError):
                raise
            except ConvergenceError:
                self._forget_set_up()
                # What was carried over from an earlier solve is the first suspect.
                carried_over = kept or guess is not None
                if not (carried_over or self.choice.fall_back(self.facts)):
                    if self.fault:
                        raise UnsolvableError(self.fault) from None
                    raise
                guess = None
                boundary_values.copy(x)

    def check_resolved(self, x: PETSc.Vec) -> None:
        """Raise if the m-th derivatives of a solution drown in the rounding of its DOFs."""
        if self._corrector and any(map(derivatives_at_risk, self.spaces)):
            self._corrector.check_derivatives(x)

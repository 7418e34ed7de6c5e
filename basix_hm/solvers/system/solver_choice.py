"""Choose between factorisation and multigrid, and set up the KSP for the choice."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from basix_hm.elements import bases_in
from basix_hm.fem.dofmaps import is_li_wu
from basix_hm.fem.sites import Sites, owned_sites
from basix_hm.linalg.factorisation import (
    Ordering,
    factorise,
    start_afresh,
    use_factorisation,
    use_plain_factorisation,
)
from basix_hm.parallel.collective import warn_once
from basix_hm.solvers.errors import UnsolvableError
from basix_hm.solvers.progress import Report
from basix_hm.solvers.system.corrections import TOLERANCE, Corrector
from basix_hm.solvers.system.crossings import highest_m, multigrid_pays
from basix_hm.solvers.system.matrix_checks import Facts
from basix_hm.solvers.system.matrix_free import MatrixFree
from basix_hm.solvers.system.precision import matrix_loss
from basix_hm.solvers.system.rigid_motions import may_be_nearly_free, moves_freely

if TYPE_CHECKING:
    from basix_hm.solvers.system.field_split import FieldSplit
    from basix_hm.solvers.system.with_multigrid import Cycle

SOLVERS = ("auto", "direct", "multigrid")

# Indefinite problems stagnate at GMRES's usual restart of 30.
_RESTART = 100
# Multigrid needs about half of these for m = 6.
_MOST_ITERATIONS = 1000
# Nested dissection saves more than it costs above this many unknowns: in 2D for m > 2, and in 3D
# above the lowest degree.
_DISSECTION_PAYS = {2: 100_000, 3: 4000}
# Below this many unknowns the search for rigid motions costs as much as the factorisation, whose
# own check finds them too. It then runs only to explain a failure, as it does for later factors.
_FEW_UNKNOWNS = 5000
# By dimension, the unknowns from which a factorisation takes seconds and gigabytes more than
# multigrid would. Only then is it worth a warning that multigrid does not apply.
_COSTLY = {2: 500_000, 3: 50_000}
# Below that size, a field split is slower than a factorisation if it needs more iterations than
# this for three digits.
_MOST_OF_A_SPLIT = 30
# By dimension, up to this many unknowns plain factors are made as soon as those of MUMPS.
_PLAIN_FACTORS = {1: np.inf, 2: 25_000, 3: 2500}
# How far, relatively, the matrix may move from that of the set-up. Beyond it the added
# iterations cost more than a new set-up. A factorisation needs few, so it has more to lose.
_DRIFT = {"direct": 0.05, "multigrid": 0.25}


def _ordering(V: fem.FunctionSpace, unknowns: int) -> Ordering:
    """The ordering that gives the factors soonest, the time to find it included."""
    if V.mesh.topology.dim == 3:
        # MUMPS by itself turns to nested dissection too late for the dense cells of higher degree.
        lowest = all(basis.key.is_lowest for basis in bases_in(V.ufl_element()))
        return Ordering.AUTOMATIC if lowest or unknowns < _DISSECTION_PAYS[3] else Ordering.METIS
    if V.mesh.topology.dim == 1 or highest_m(V) <= 2:
        return Ordering.AMF
    return Ordering.PORD if unknowns > _DISSECTION_PAYS[2] else Ordering.AMD


class SolverChoice:
    """The Krylov solver and the preconditioner of a `System`.

    Args:
        request: One of `SOLVERS`.
        spaces: The space of each block.
        blocked: Whether the form is an array of blocks.
        ksp: Gets our defaults, and then PETSc's options.
        operator: The matrix-free operator.
        report: Receives a line about each stage.
        many_solves: Whether each set-up is likely to serve many solves.

    Attributes:
        name: "direct", "multigrid" or "custom"; empty before the first set-up.
    """

    def __init__(
        self,
        request: str,
        spaces: Sequence[fem.FunctionSpace],
        blocked: bool,
        ksp: PETSc.KSP,
        operator: MatrixFree,
        report: Report,
        many_solves: bool,
    ) -> None:
        if request not in SOLVERS:
            raise ValueError(f"solver must be one of {', '.join(SOLVERS)}, not {request!r}.")
        self._one_element = not blocked and is_li_wu(spaces[0])
        self._spaces, self._several_fields = spaces, blocked or spaces[0].ufl_element().is_mixed
        self._has_multigrid = any(map(highest_m, spaces)) and not any(
            len(V.component()) for V in spaces
        )
        if request == "multigrid" and not self._has_multigrid:
            raise ValueError(
                "Multigrid needs a scalar or vector Li-Wu space, by itself or as one of several "
                'fields. Use solver="direct", or collapse a subspace first.'
            )
        self._request, self._V = request, max(spaces, key=highest_m)
        self._ksp, self._operator, self._report = ksp, operator, report
        self._many_solves = many_solves
        self._cycle: Cycle | None = None
        self._split: FieldSplit | None = None
        self._sites: list[Sites] = []
        # The symmetry that the factors are for, and if they are plain the sign of the diagonal.
        self._factored_as: tuple[bool, int] | None = None
        # Those of "direct", "multigrid" and "cg" that have failed where another way was left.
        self._failed: set[str] = set()
        self._warned = self._definite = self._is_plain = False
        self.name = ""
        ksp.setType("gmres")
        ksp.setGMRESRestart(_RESTART)
        ksp.getPC().setType("none")
        ksp.setTolerances(rtol=TOLERANCE, max_it=_MOST_ITERATIONS)
        # Whatever differs from this is the user's choice.
        self._left_as = self._state()
        ksp.setFromOptions()
        options = PETSc.Options(ksp.getOptionsPrefix())
        self._own_krylov = not options.hasName("ksp_type")
        if options.hasName("pc_type"):
            self._request = "custom"
        # Options for the factors are meant for the usual package.
        tuned = any(name.startswith(("mat_", "pc_factor_")) for name in options.getAll())
        self._may_be_plain = many_solves and not tuned

    @property
    def tolerated_drift(self) -> float:
        """How much the matrix may change before the set-up is made again."""
        return _DRIFT.get(self.name, 0.0)

    def loss_of_matrix(self) -> float:
        """The round-off of the assembled matrix; infinite if no iteration should use it."""
        return matrix_loss(self._V) if self.name == "multigrid" else np.inf

    def forget_dofs(self) -> None:
        """Note that the mesh has moved, or that other DOFs are constrained."""
        self._cycle = self._split = None

    def forget_set_up(self) -> None:
        """Note that a solve has failed, perhaps in the middle of the set-up."""
        pc = self._ksp.getPC()
        if pc.getFailedReason():
            start_afresh(pc)
        self._factored_as = self._cycle = self._split = None

    def forget_failures(self) -> None:
        """Note that no way has worked. The problem was at fault, and its next data may not be."""
        self._failed.clear()

    def fall_back(self, facts: Facts, has_flat_cells: bool) -> bool:
        """After a failure, turn to a safer way from the next set-up on, if there is one."""
        automatic = self._request == "auto" and not self._failed
        if self.name == "direct" and self._is_plain:
            self._may_be_plain = False
            return True
        if self.name == "direct":
            self._check_supports(facts)
            # Multigrid outlasts the factors of a matrix that has lost all its digits.
            suits = self._one_element and self._definite and not has_flat_cells
            if automatic and suits and matrix_loss(self._V) > 1:
                self._failed.add("direct")
                return True
        elif self.name == "multigrid" and automatic:
            if self._one_element:
                self._say_why_direct("did not converge", costly=True)
            else:
                self._say_why_direct("does not suit these fields", self._costly)
            self._failed.add("multigrid")
            return True
        elif self._request == "multigrid" and self._own_krylov and self._ksp.getType() == "cg":
            # A diagonal of one sign does not make a matrix definite.
            self._failed.add("cg")
            return True
        return False

    def _say_why_direct(self, because: str, costly: bool) -> None:
        self._report(f"multigrid {because}")
        if costly and not self._warned:
            self._warned = True
            warn_once(self._V.mesh.comm, f"The direct solver is used, because multigrid {because}.")

    def _state(self) -> tuple[str, tuple[int, str]]:
        pc = self._ksp.getPC()
        return self._ksp.getType(), (pc.getId(), pc.getType())

    def note_users_changes(self) -> bool:
        """Adopt a Krylov method or preconditioner that was set on the KSP; say if there is one."""
        (krylov, pc), (our_krylov, our_pc) = self._state(), self._left_as
        if pc != our_pc:
            self._request = "custom"
        if krylov != our_krylov:
            # "preonly" would leave the round-off of the matrix in the solution.
            self._own_krylov = krylov == "preonly"
        self._left_as = krylov, pc
        return (krylov, pc) != (our_krylov, our_pc)

    def _automatic(self, unknowns: int) -> str:
        pays = "direct" in self._failed or multigrid_pays(self._V, unknowns, self._several_fields)
        if "multigrid" in self._failed or not pays or not self._has_multigrid:
            return "direct"
        # Factors that serve many solves are quicker than a field split, until they grow costly.
        if self._several_fields and self._many_solves and not self._costly:
            return "direct"
        # Whether a field split suits its matrix shows in the set-up.
        if self._several_fields or self._definite:
            return "multigrid"
        self._say_why_direct("needs a real, symmetric, definite matrix", self._costly)
        return "direct"

    def choose(self, unknowns: int, facts: Facts, own_matrix: bool) -> None:
        """Settle `name`, or raise if the problem is plainly singular.

        `own_matrix` says that the preconditioner is made from the problem's matrix, not from P.
        """
        self._definite = bool(facts.symmetric and facts.sign and own_matrix)
        self._definite &= "cg" not in self._failed
        self._costly = unknowns > _COSTLY.get(self._V.mesh.topology.dim, np.inf)
        self.name = self._automatic(unknowns) if self._request == "auto" else self._request
        self._supports_checked = False
        is_due = unknowns > _FEW_UNKNOWNS or may_be_nearly_free(self._V.mesh, highest_m(self._V))
        if self.name != "direct" or is_due and not self._factored_as:
            self._check_supports(facts)

    def _check_supports(self, facts: Facts) -> None:
        if not self._one_element or self._supports_checked:
            return
        self._sites, self._supports_checked = owned_sites(self._V), True
        components = self._V.dofmap.index_map_bs
        if moves_freely(self._V.mesh, self._sites, components, self._operator, facts.root):
            raise UnsolvableError(
                "The problem is singular: it has too few supports, so a polynomial of degree "
                "below m can be added to the solution. Add boundary conditions or point supports, "
                "or a term of lower order such as an elastic foundation."
            )

    def set_up(self, matrix: PETSc.Mat, facts: Facts, corrector: Corrector) -> None:
        """Make the preconditioner from `matrix`, and tell `corrector` how far to trust it."""
        self._report(f"setting up the {self.name} solver")
        ksp, pc = self._ksp, self._ksp.getPC()
        use_cg = self.name == "multigrid" and self._definite and self._one_element
        self._use_krylov("cg" if use_cg else "gmres")
        try:
            pc.setReusePreconditioner(False)
            if self.name == "multigrid":
                self._configure_multigrid(matrix, facts, corrector)
            elif self.name == "direct":
                self._configure_direct(matrix, facts)
            else:
                pc.setUseAmat(False)
                if self._several_fields and pc.getType() == "fieldsplit":
                    from basix_hm.solvers.system.field_split import offer_fields

                    offer_fields(pc, self._spaces)
        finally:
            self._left_as, self._sites = self._state(), []
        factored = pc.getType() in ("lu", "cholesky")
        if factored:
            factorise(pc)
        else:
            pc.setUp()
        # From now on `System` decides when a changed matrix needs a new set-up.
        pc.setReusePreconditioner(True)

        if factored:
            self._report("checking that the problem is not singular")
            if self._own_krylov and corrector.try_factors():
                self._use_krylov("preonly")
            elif self.name == "direct" and self._is_plain:
                raise ZeroDivisionError("The factorisation needs pivoting.")
            else:
                corrector.check_regular()
        elif not (use_cg and ksp.getType() == "cg"):
            self._report("checking the preconditioner")
            self._calibrate(corrector)

    def _calibrate(self, corrector: Corrector) -> None:
        if not (self.name == "multigrid" and self._split):
            corrector.calibrate()
            return
        usual = corrector.most_iterations
        if self._request == "auto" and not self._costly:
            corrector.most_iterations = min(usual, _MOST_OF_A_SPLIT)
        corrector.calibrate(self._split.in_common_units(self._ksp.getPC(), corrector.weights))
        corrector.most_iterations = usual

    def finish(self, corrector: Corrector, b: PETSc.Vec, x: PETSc.Vec, rtol: float) -> None:
        """After `corrector` has solved for x, see to the fields that it may have neglected."""
        if self.name == "multigrid" and self._split:
            self._split.correct_small_fields(self._ksp.getPC(), corrector, b, x, rtol)

    def keep_set_up(self, corrector: Corrector) -> None:
        """Note that the preconditioner goes on to serve a matrix that has changed a little."""
        if corrector.factor_error is not None:
            corrector.factor_error = None
            self._use_krylov("gmres")

    def _use_krylov(self, kind: str) -> None:
        """Set the method, unless the user has chosen one."""
        ksp, norms = self._ksp, PETSc.KSP.NormType
        if not self._own_krylov:
            return
        if ksp.getType() != kind:
            ksp.setType(kind)
            options = PETSc.Options(ksp.getOptionsPrefix())
            ksp.setGMRESRestart(options.getInt("ksp_gmres_restart", _RESTART))
        ksp.setNormType(norms.NATURAL if kind == "cg" else norms.DEFAULT)
        self._left_as = kind, self._left_as[1]

    def _unnest(self, matrix: PETSc.Mat) -> None:
        """Have the preconditioner made from a plain copy of a nested matrix."""
        if matrix.getType() == "nest":
            self._ksp.setOperators(self._ksp.getOperators()[0], matrix.convert("aij", PETSc.Mat()))
            self._factored_as = None

    def _configure_direct(self, matrix: PETSc.Mat, facts: Facts) -> None:
        pc, self._cycle, self._split = self._ksp.getPC(), None, None
        self._unnest(matrix)
        small = matrix.size[0] <= _PLAIN_FACTORS[self._V.mesh.topology.dim]
        suits = small and bool(facts.sign) and matrix.getType() == "seqaij"
        self._is_plain = self._may_be_plain and self._own_krylov and suits
        kind = facts.symmetric, self._is_plain * facts.sign
        if self._factored_as == kind:
            return
        pc.setType("none")
        if self._is_plain:
            use_plain_factorisation(pc, facts.symmetric, facts.sign > 0)
        else:
            use_factorisation(pc, facts.symmetric, ordering=_ordering(self._V, matrix.size[0]))
        pc.setFromOptions()
        self._factored_as = kind

    def _configure_multigrid(self, matrix: PETSc.Mat, facts: Facts, corrector: Corrector) -> None:
        from basix_hm.solvers.system.field_split import FieldSplit
        from basix_hm.solvers.system.with_multigrid import Cycle

        operator, self._factored_as = self._operator, None
        if self._several_fields:
            self._unnest(matrix)
            self._split = self._split or FieldSplit(self._spaces, operator)
            self._split.configure(self._ksp.getPC())
            return
        free = operator.free.array_r.real > 0
        self._cycle = self._cycle or Cycle(self._V, self._sites, free, operator)
        self._sites = []
        self._cycle.configure(self._ksp, facts.sign, self._definite, corrector)

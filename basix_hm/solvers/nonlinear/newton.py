"""What SNES calls back: the residual, an accurate Newton step, its damping and the test to stop.

The norm of the residual is mostly round-off on a fine mesh, so it decides nothing. A step is
judged by the correction that would follow it with the same Jacobian (Deuflhard's natural
monotonicity test). The iteration stops when that correction is small, and the Jacobian still holds
where it leads. This test asks nothing of how SNES came by the point.
"""

from collections.abc import Callable, Sequence
from enum import Enum, auto
from functools import wraps
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from basix_hm.fem.conditions.combined import Condition
from basix_hm.fem.conditions.constrained import free_dofs
from basix_hm.solvers.arguments import Functions
from basix_hm.solvers.components import field_numbers
from basix_hm.solvers.errors import ConvergenceError, CreepingError
from basix_hm.solvers.nonlinear.obstacles import Contact
from basix_hm.solvers.progress import Report
from basix_hm.solvers.system.corrections import FLOOR, TOLERANCE
from basix_hm.solvers.system.free_constants import FreeConstants
from basix_hm.solvers.system.projection import Projection
from basix_hm.solvers.system.system import System
from basix_hm.solvers.system.vectors import assemble, assign, owned, set_boundary_values, set_owned

# The relative errors of a step, and of a correction of which only the size is wanted.
_STEP_ERROR, _TRIAL_ERROR = 1e-4, 1e-2
# A step of length t must shrink the correction by this part of the t that a linear problem gives.
_SUFFICIENT = 0.25
# The limits of one cut of the length, and the length at which Newton's method has lost its way.
_CUTS, _SHORTEST = (0.1, 0.5), 1e-10
# Damping creeps if, in a run of damped steps, this many are damped more than an earlier one.
_CREEPING = 2
# The Jacobian holds if the energy that it gives a correction changes by less than this part.
_STEADY = 1e-2
# Where u touches a stop without force, round-off switches the Jacobian for ever. So this many steps
# of the size of round-off are enough, if the last is no larger than one of the two before it.
_IDLE_STEPS = 5


class Damping(Enum):
    """How steps are shortened. IMPATIENT gives up as soon as they creep."""

    NONE = auto()
    IMPATIENT = auto()
    PATIENT = auto()


def _keeping_errors(callback: Callable[..., None]) -> Callable[..., None]:
    """An exception would leave SNES with locked vectors, so it waits until SNES has stopped."""

    @wraps(callback)
    def guarded(self: "Newton", *arguments: Any) -> None:
        if self.error is None:
            try:
                callback(self, *arguments)
            except BaseException as error:
                self.error = error

    return guarded


class Newton:
    """The state of Newton's method, and the context of SNES's Python PC. All is collective.

    Args:
        F: The compiled residual form or forms.
        u: The function or functions in them.
        system: Solves with the Jacobian.
        report: Receives a line about each step.

    Attributes:
        unbalanced: F less the load at the last point, at all DOFs.
        first: The first guess.
        has_damped: Whether `damp` has shortened a step, or tried to.
        error: What a callback has raised.
        converged: Whether the test to stop has passed.
        iterations: The Krylov iterations since `start`.
        constants: If set, a Jacobian may leave constants free. Its step then has mean zero.
    """

    def __init__(self, F: Any, u: Functions, system: System, report: Report) -> None:
        self._F, self._u, self._system, self._report = F, u, system, report
        vectors = (system.operator.vector() for _ in range(8))
        self.unbalanced, self._point, self._free, self._values, *others = vectors
        # The last step went from `_base` along -`_step`. `_next` would follow it at `_trial`.
        self._base, self._step, self._trial, self._next = others
        self.error: BaseException | None = None
        self.snes: PETSc.SNES | None = None
        self.constants: FreeConstants | None = None
        self._fields = field_numbers(system.spaces)
        self.iterations = 0

    def start(
        self,
        snes: PETSc.SNES,
        bcs: Sequence[Condition],
        x: PETSc.Vec,
        load: PETSc.Vec,
        damping: Damping,
    ) -> None:
        """Begin to solve F = load from x. Reset `snes` afterwards, or neither is ever freed."""
        self.snes, self._bcs, self._rtol = snes, bcs, snes.getTolerances()[0]
        self._load, self.error, self.converged, self.iterations = load, None, False, 0
        self._damping, self.has_damped = damping, False
        self._contact: Contact | None = None
        self._pinned: NDArray[np.bool_] | None = None
        self._evaluated, self._tried, self._number, self.first = False, False, -1, x.copy()
        self._lengths: list[float] = []
        self._idle: list[float] = []
        set_owned(self._free, free := free_dofs(self._system.spaces, bcs))
        self._projection = Projection(self._system.spaces, bcs, free)
        set_boundary_values(self._values, self._F, bcs)
        self._projection.set_values(self._values)

    def keep_within(self, limits: NDArray[np.float64], x: PETSc.Vec) -> None:
        """After `start`, bound the steps from x; `limits` has shape (2, owned DOFs)."""
        self._contact = Contact(self._system, self._bcs, limits, x, self._report)

    @property
    def pinned(self) -> NDArray[np.bool_] | None:
        """Whether the last step left each owned DOF on a bound, or pinned for a free constant."""
        return self._pinned if self._contact is None else self._contact.on_bounds

    def _update(self) -> None:
        """Assemble the Jacobian at the present u, if it has changed."""
        if self.constants and self._contact is None:
            self._pinned = self.constants.pinned(self._bcs)
        self._system.update(self._bcs, self.pinned)

    @_keeping_errors
    def residual(self, _: PETSc.SNES | None, x: PETSc.Vec, f: PETSc.Vec) -> None:
        """f = F(x) at the free DOFs, and x less its boundary value at the others."""
        assign(x, self._u)
        if not (self._evaluated and x.equal(self._point)):
            assemble(self.unbalanced, [self._F])
            self.unbalanced.axpy(-1, self._load)
            if added := self._system.operator.added:
                added.add_product(x, self.unbalanced)
            x.copy(self._point)
            self._evaluated = True
        mismatch = self._values.copy()
        mismatch.aypx(-1, x)
        f.waxpy(-1, mismatch, self.unbalanced)
        f.pointwiseMult(self._free, f)
        self._projection.apply(f)
        f.axpy(1, mismatch)

    @_keeping_errors
    def jacobian(self, _: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        """Assemble the Jacobian at x."""
        assign(x, self._u)
        self._update()

    def apply(self, _: PETSc.PC, f: PETSc.Vec, y: PETSc.Vec) -> None:
        """The Newton step y for the residual f; SNES may leave out the DOFs on its bounds."""
        y.set(0)
        self._apply(f, y)

    @_keeping_errors
    def _apply(self, f: PETSc.Vec, y: PETSc.Vec) -> None:
        assert self.snes
        # A line search may ask again within a step, for a residual of its own.
        number, step = self.snes.getIterationNumber(), self._system.operator.vector()
        if number != self._number:
            self.snes.getSolution().copy(self._base)
            self._number, self._tried, step = number, False, self._step
        if self.snes.getType() != PETSc.SNES.Type.VINEWTONRSLS:
            self._solve(self._base, f, step, _STEP_ERROR)
            step.copy(y)
            return
        whole = self._system.operator.vector()
        loose = self.snes.getVIInactiveSet().indices - whole.owner_range[0]
        fixed = np.ones(whole.local_size, bool)
        fixed[loose] = False
        whole.set(0)
        whole.array[loose] = f.array_r
        self._solve(self._base, whole, step, _STEP_ERROR, fixed)
        y.array[:] = step.array_r[loose]

    def _solve(
        self,
        x: PETSc.Vec,
        f: PETSc.Vec,
        y: PETSc.Vec,
        rtol: float,
        fixed: NDArray[np.bool_] | None = None,
    ) -> None:
        """The correction y of x for the residual f, with the Jacobian of the last step."""
        assign(self._base, self._u)
        y.pointwiseMult(self._free, f)
        y.aypx(-1, f)
        # In f, the mismatch of a combination can be lost in the rounding of the forces beside it.
        if self._projection.blocks:
            self._projection.add_fixed(x - self._values, y)
        if self._contact is not None:
            fixed = np.zeros(x.local_size, bool) if fixed is None else fixed
            self.iterations += self._contact.step(x, f, y, fixed)
            return
        self._update()
        constants = None if self._pinned is None else self.constants
        if constants:
            load, carried = -f, self._system.operator.vector()
            self._system.operator.unconstrained(x, carried)
            constants.balance(load, carried)
            f = -load
        self.iterations += self._system.solve(f, y, rtol, confirm=False)
        if constants:
            constants.centre(y)

    def _try(self, x: PETSc.Vec) -> float:
        """Find the correction `_next` at x, and return its norm: infinite if F is not finite."""
        f = self._system.operator.vector()
        self.residual(None, x, f)
        if not np.isfinite(f.norm()):
            return np.inf
        if not (self._tried and x.equal(self._trial)):
            self._solve(x, f, self._next, _TRIAL_ERROR)
            x.copy(self._trial)
            self._tried = True
        return self._system.norm(self._next)

    def _worst_field(self, correction: PETSc.Vec, x: PETSc.Vec) -> float:
        """The relative size of a correction, field by field, since their units may differ."""
        numbers, count = self._fields
        weights = owned(self._system.weights)
        squares = [
            np.bincount(numbers, abs(owned(v) * weights) ** 2, count) for v in (correction, x)
        ]
        lengths, sizes = np.sqrt(self._system.comm.allreduce(np.array(squares)))
        # If the solution or a field of it is zero, no correction is small beside it.
        least = TOLERANCE * max(sizes.max(), self._system.norm(self.first))
        if not least:
            return np.inf if lengths.any() else 0.0
        return float((lengths / np.maximum(sizes, least)).max())

    def _is_noise(self, length: float, x: PETSc.Vec) -> bool:
        """Whether a correction that has stopped shrinking is small enough to be round-off."""
        norm = self._system.norm
        return length <= FLOOR * max(norm(x), TOLERANCE * norm(self.first))

    @_keeping_errors
    def damp(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Shorten the step y from x until the correction after it is smaller than y."""
        if self._damping is Damping.NONE:
            return
        norm, full, t = self._system.norm, self._system.norm(y), 1.0
        trial, bend = self._system.operator.vector(), self._system.operator.vector()
        while t > _SHORTEST:
            trial.waxpy(-t, y, x)
            left = self._try(trial)
            noise = t == 1 and self._is_noise(max(full, left), trial)
            if noise or left <= (1 - _SUFFICIENT * t) * full:
                y.scale(t)
                self._note_length(t)
                return
            self.has_damped = True
            # The best length if F were quadratic along the step.
            bend.waxpy(t - 1, y, self._next)
            t *= _CUTS[0] if left == np.inf else float(np.clip(t * full / (2 * norm(bend)), *_CUTS))
        raise ConvergenceError("No step in Newton's direction, however short, reduces the error.")

    def _note_length(self, t: float) -> None:
        if t == 1:
            self._lengths = []
            return
        self._report(f"damping the step to {t:.1e}")
        self._lengths.append(t)
        shrinking = self._lengths < np.maximum.accumulate(self._lengths)
        if self._damping is Damping.IMPATIENT and shrinking.sum() == _CREEPING:
            raise CreepingError("The damped Newton steps keep getting shorter.")

    def _jacobian_holds(self, x: PETSc.Vec) -> bool:
        """Whether the Jacobian of the last step is still that at the end of the next correction.

        On a stiff stop any correction is tiny, even one that leaves the stop and so sets u free.
        """
        operator, energies = self._system.operator, []
        end, force = operator.vector(), operator.vector()
        end.waxpy(-1, self._next, x)
        for point in (self._base, end):
            assign(point, self._u)
            operator.unconstrained(self._next, force)
            energies.append(force.dot(self._next))
        return bool(abs(energies[1] - energies[0]) <= _STEADY * abs(energies[0]))

    @_keeping_errors
    def judge(self, x: PETSc.Vec) -> None:
        """Set `converged` for the point x, which the last step has led to."""
        norm, moved = self._system.norm, self._system.operator.vector()
        self.residual(None, x, moved)
        self.converged = moved.norm(PETSc.NormType.NORM_1) == 0
        if self.converged or self._number < 0 or (left := self._try(x)) == np.inf:
            return
        full, change = norm(self._step), self._system.operator.vector()
        moved.waxpy(-1, x, self._base)
        change.waxpy(-1, self._next, self._step)
        # With an inexact Jacobian, x must move further than the correction says, by this secant.
        distance = norm(moved)
        slowness = max(distance / (norm(change) or np.inf), 1)
        error = slowness * self._worst_field(self._next, x)
        self._report(f"Newton step: relative error {error:.1e}")

        tiny = self._is_noise(slowness * max(full, left), x)
        stalled = tiny and left >= full - _SUFFICIENT * distance
        self._idle = [*self._idle, full] if tiny else []
        if error <= self._rtol or stalled:
            idle = len(self._idle) >= _IDLE_STEPS and full <= max(self._idle[-3:-1])
            self.converged = idle or self._jacobian_holds(x)
        assign(x, self._u)

    def test(self, snes: PETSc.SNES, steps: int, norms: tuple[float, ...]) -> int:
        """SNES's test for convergence."""
        reasons = PETSc.SNES.ConvergedReason
        self.judge(snes.getSolution())
        if self.error is not None:
            return reasons.DIVERGED_LINEAR_SOLVE
        return reasons.CONVERGED_SNORM_RELATIVE if self.converged else reasons.CONVERGED_ITERATING

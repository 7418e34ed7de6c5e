"""What SNES calls back: the residual, an accurate Newton step, its damping and the test to stop.

The norm of the residual is mostly round-off on a fine mesh, so it decides nothing. A step is
judged by the correction that would follow it with the same Jacobian (Deuflhard's natural
monotonicity test). The iteration stops when that correction is small, and the Jacobian still holds
where it leads. This test asks nothing of how SNES came by the point.

A Jacobian is assembled only to be factorised or set up. With good factors from an earlier step or
solve, a step is a run of `simplified` iterations, for as long as those converge fast.
"""

from collections.abc import Callable, Sequence
from enum import Enum, auto
from functools import wraps
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from basix_hm.fem.conditions.combined import Condition
from basix_hm.solvers.arguments import Functions
from basix_hm.solvers.components import field_numbers
from basix_hm.solvers.errors import ConvergenceError, CreepingError
from basix_hm.solvers.nonlinear.obstacles import Contact
from basix_hm.solvers.nonlinear.residual import Residual
from basix_hm.solvers.nonlinear.simplified import Anderson, is_fast_enough
from basix_hm.solvers.progress import Report
from basix_hm.solvers.system.corrections import FLOOR, TOLERANCE
from basix_hm.solvers.system.free_constants import FreeConstants
from basix_hm.solvers.system.system import System
from basix_hm.solvers.system.vectors import assign, owned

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
# A correction is one solve with the old factors. Its relative error is the drift of the Jacobian,
# which must be below this for the test to stop.
_MOST_DRIFT = 0.5
# Simplified iterations aim at this part of the tolerance.
_AIM = 0.2
# A stalled correction is round-off if it is within this factor of a sample of that.
_SCATTER = 100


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
        is_exact: Whether the Jacobian is known to be the derivative of F.

    Attributes:
        residual: That of the last solve.
        first: The first guess.
        has_damped: Whether `damp` has shortened a step, or tried to.
        error: What a callback has raised.
        converged: Whether the test to stop has passed.
        iterations: The Krylov iterations since `start`.
        constants: If set, a Jacobian may leave constants free. Its step then has mean zero.
    """

    def __init__(
        self, F: Any, u: Functions, system: System, report: Report, is_exact: bool
    ) -> None:
        self._F, self._u, self._system, self._report = F, u, system, report
        self._is_exact = is_exact
        # The last step went from `_base` along -`_step`. `_next` would follow it at `_trial`.
        vectors = (system.operator.vector() for _ in range(4))
        self._base, self._step, self._trial, self._next = vectors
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
        self.residual = Residual(self._F, self._u, self._system, bcs, load)
        self.error, self.converged, self.iterations = None, False, 0
        self._damping, self.has_damped = damping, False
        self._contact: Contact | None = None
        self._pinned: NDArray[np.bool_] | None = None
        self._tried, self._number, self.first = False, -1, x.copy()
        # Whether the present factors may serve the next step, and whether they served the last.
        self._may_simplify, self._simplified = True, False
        self._rounding = 0.0
        self._lengths: list[float] = []
        self._idle: list[float] = []

    def keep_within(self, limits: NDArray[np.float64], x: PETSc.Vec) -> None:
        """After `start`, bound the steps from x; `limits` has shape (2, owned DOFs)."""
        self._contact = Contact(self._system, self._bcs, limits, x, self._report)

    @property
    def pinned(self) -> NDArray[np.bool_] | None:
        """Whether the last step left each owned DOF on a bound, or pinned for a free constant."""
        return self._pinned if self._contact is None else self._contact.on_bounds

    def _can_simplify(self) -> bool:
        """Whether there are good factors of some Jacobian, with the present constraints."""
        if self._contact is not None:
            return False
        if self.constants:
            self._pinned = self.constants.pinned(self._bcs)
        self._system.constrain(self._bcs, self._pinned)
        return self._system.has_good_factors

    @_keeping_errors
    def evaluate(self, _: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        """SNES's function."""
        self.residual.evaluate(x, f)

    @_keeping_errors
    def jacobian(self, _: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        """Prepare the step from x. With good factors, the step decides if it needs new ones."""
        assign(x, self._u)
        if not self._can_simplify():
            self._system.update(self._bcs, self.pinned)

    def apply(self, _: PETSc.PC, f: PETSc.Vec, y: PETSc.Vec) -> None:
        """The Newton step y for the residual f; SNES may leave out the DOFs on its bounds."""
        y.set(0)
        self._apply(f, y)

    @_keeping_errors
    def _apply(self, f: PETSc.Vec, y: PETSc.Vec) -> None:
        assert self.snes
        # A line search may ask again within a step, for a residual of its own.
        number, step = self.snes.getIterationNumber(), self._system.operator.vector()
        guess, rtol = None, _STEP_ERROR
        if number != self._number:
            self._number, step = number, self._step
            self.snes.getSolution().copy(self._base)
            assign(self._base, self._u)
            has_factors = self._can_simplify()
            self._simplified = has_factors and self._may_simplify and self._simplify()
            if self._simplified:
                step.copy(y)
                return
            assign(self._base, self._u)
            self._system.update(self._bcs, self.pinned, keep=not has_factors)
            if self._tried and self._system.choice.name == "multigrid":
                # The correction with the last Jacobian has the first digits already.
                guess, rtol = self._next, _TRIAL_ERROR
            self._tried, self._may_simplify = False, True
        if self.snes.getType() != PETSc.SNES.Type.VINEWTONRSLS:
            self._solve(self._base, f, step, rtol, guess=guess)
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

    def _simplify(self) -> bool:
        """Make `_step` by simplified iterations. Returns False if the first one fails."""
        self._simplified = True
        anderson, sizes = Anderson(self._system.weights), [self._try(self._base)]
        step, trial = self._system.operator.vector(), self._system.operator.vector()
        step.set(0)
        while 0 < sizes[-1] < np.inf:
            anderson.advance(step, self._next)
            trial.waxpy(-1, step, self._base)
            sizes.append(self._try(trial))
            self._may_simplify = is_fast_enough(sizes)
            if self._may_simplify or len(sizes) > 2 and sizes[-1] < sizes[-2]:
                step.copy(self._step)
            if not self._may_simplify:
                return len(sizes) > 2
            if self._worst_field(self._next, trial) <= _AIM * self._rtol:
                break
        return len(sizes) > 1

    def _solve(
        self,
        x: PETSc.Vec,
        f: PETSc.Vec,
        y: PETSc.Vec,
        rtol: float,
        fixed: NDArray[np.bool_] | None = None,
        guess: PETSc.Vec | None = None,
    ) -> None:
        """The correction y of x for the residual f, with the Jacobian of the last step."""
        assign(self._base, self._u)
        self.residual.mismatch(x, f, y)
        if self._contact is not None:
            fixed = np.zeros(x.local_size, bool) if fixed is None else fixed
            self.iterations += self._contact.step(x, f, y, fixed)
            return
        constants = None if self._pinned is None else self.constants
        if constants:
            load, carried = -f, self._system.operator.vector()
            self._system.operator.unconstrained(x, carried)
            constants.balance(load, carried)
            f = -load
        rtol = _MOST_DRIFT if self._simplified else rtol
        self.iterations += self._system.solve(f, y, rtol, guess, confirm=False)
        if constants:
            constants.centre(y)

    def _try(self, x: PETSc.Vec) -> float:
        """Find the correction `_next` at x, and return its norm: infinite if F is not finite."""
        f = self._system.operator.vector()
        self.residual.evaluate(x, f)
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

    def _is_noise(self, length: float, x: PETSc.Vec, stalled: bool) -> bool:
        """Whether a correction is small enough to be round-off, should it have `stalled`."""
        norm = self._system.norm
        if length <= FLOOR * max(norm(x), TOLERANCE * norm(self.first)):
            return True
        # A solution of zero sets no scale, so the round-off itself must be measured.
        if stalled and self._is_exact and length > self._rounding:
            self._rounding = _SCATTER * self.residual.rounding(self._step, self._response)
        return length <= self._rounding

    def _response(self, forces: PETSc.Vec) -> float:
        """The size of the correction for some forces on the free DOFs."""
        assign(self._base, self._u)
        moves = self._system.operator.vector()
        moves.set(0)
        self._system.operator.project(forces, forces)
        self._system.solve(forces, moves, _TRIAL_ERROR, confirm=False)
        return self._system.norm(moves)

    def is_zero(self, x: PETSc.Vec) -> bool:
        """Whether a solution is nothing but the round-off of F."""
        return self._system.norm(x) <= self._rounding

    @_keeping_errors
    def damp(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Shorten the step y from x until the correction after it is smaller than y."""
        if self._damping is Damping.NONE or self._simplified:
            self._lengths = []
            return
        norm, full, t = self._system.norm, self._system.norm(y), 1.0
        trial, bend = self._system.operator.vector(), self._system.operator.vector()
        while t > _SHORTEST:
            trial.waxpy(-t, y, x)
            left = self._try(trial)
            shrinks = left <= (1 - _SUFFICIENT * t) * full
            if shrinks or t == 1 and self._is_noise(max(full, left), trial, stalled=True):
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
        end = self._system.operator.vector()
        end.waxpy(-1, self._next, x)
        if self._simplified:
            assign(end, self._u)
            return self._system.drift() < _MOST_DRIFT
        slopes = (self.residual.slope(point, self._next) for point in (self._base, end))
        before, after = (slope.dot(self._next) for slope in slopes)
        return bool(abs(after - before) <= _STEADY * abs(before))

    @_keeping_errors
    def judge(self, x: PETSc.Vec) -> None:
        """Set `converged` for the point x, which the last step has led to."""
        norm, moved = self._system.norm, self._system.operator.vector()
        self.residual.evaluate(x, moved)
        self.converged = moved.norm(PETSc.NormType.NORM_1) == 0
        if self.converged or self._number < 0 or (left := self._try(x)) == np.inf:
            return
        full, change = norm(self._step), self._system.operator.vector()
        moved.waxpy(-1, x, self._base)
        change.waxpy(-1, self._next, self._step)
        # With an inexact Jacobian, x must move further than the correction says, by this secant.
        distance = norm(moved)
        slowness = max(distance / (norm(change) or np.inf), 1)
        slowness /= 1 - _MOST_DRIFT * self._simplified
        error = slowness * self._worst_field(self._next, x)
        kind = "simplified Newton" if self._simplified else "Newton"
        self._report(f"{kind} step: relative error {error:.1e}")

        shrinks = left < full - _SUFFICIENT * distance
        tiny = self._is_noise(slowness * max(full, left), x, stalled=not shrinks)
        self._idle = [*self._idle, full] if tiny else []
        self._may_simplify &= is_fast_enough([full, left])
        if error <= self._rtol or tiny and not shrinks:
            idle = len(self._idle) >= _IDLE_STEPS and full <= max(self._idle[-3:-1])
            self.converged = idle and not self._simplified or self._jacobian_holds(x)
            self._may_simplify = False
        assign(x, self._u)

    def test(self, snes: PETSc.SNES, steps: int, norms: tuple[float, ...]) -> int:
        """SNES's test for convergence."""
        reasons = PETSc.SNES.ConvergedReason
        self.judge(snes.getSolution())
        if self.error is not None:
            return reasons.DIVERGED_LINEAR_SOLVE
        return reasons.CONVERGED_SNORM_RELATIVE if self.converged else reasons.CONVERGED_ITERATING

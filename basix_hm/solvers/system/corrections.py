"""The outer iteration: solve for corrections until they no longer matter.

The norm of the residual says little here, since the rounding of the solution alone leaves one
of size h^-2m. The size of the correction is what is tested. A small correction means a small
error only if the preconditioner sees every function, so that is either known or measured, and
only if the Krylov solver has gone deep enough below that rounding, which `_uncover` sees to.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from basix_hm.solvers.errors import NoEnergyError, name_of, not_converged
from basix_hm.solvers.progress import Report
from basix_hm.solvers.system.matrix_checks import random_vector
from basix_hm.solvers.system.matrix_free import MatrixFree
from basix_hm.solvers.system.precision import MARGIN, UNIT_ROUND_OFF

# The default relative error.
TOLERANCE = 1e-8
# Where round-off stops the corrections from shrinking, they may be this large at most.
FLOOR = 1e-6
# A correction that is more than this part of the one before has stalled.
_STALLED = 0.25
# Corrections that do not stall gain seven digits in this many cycles.
_MAX_CYCLES = 12
# The first corrections may grow, while they remove what the matrix got wrong.
_CYCLES_OF_GRACE = 3
# What a correction must leave of its residual for its size to be that of the error. The first
# serves a good preconditioner; `calibrate` finds out if a poor one needs less, down to the second.
_REDUCTION, _UTMOST_REDUCTION = 1e-3, 5e-10
# A Krylov solve that gains less than this is not worth its start.
_LEAST_REDUCTION = 1e-2
# Aim this far below the tolerance, since one more cycle costs more than a few iterations.
_OVERSHOOT = 0.1
# The error for one random load is taken for that of any other only this far below the tolerance.
_SURELY = 1e-2
# No aim for the derivatives takes the error further below the tolerance than this.
_UTMOST_OVERSHOOT = 1e-4
# A guess with a larger estimated error is hardly better than zero, and may dwarf the solution.
_WORST_GUESS = 0.5


class Corrector:
    """Iterative refinement with a Krylov solver for the corrections.

    Args:
        operator: Gives the residuals.
        ksp: Solves for the corrections, with a `KrylovOperator`.
        weights: Scale the DOFs so that their norm measures the function's size.
        root: The square root of the matrix's diagonal.
        report: Receives a line about each correction.

    Attributes:
        near_inverse: Whether the operator is definite and the preconditioner close to its inverse
            on all functions, so that one application estimates the error.
        extend: If set, it makes a smooth first correction from the residual of boundary data.
        factor_error: The relative error of one solve with the factors, if that serves as a
            correction by itself; else None.
        iterations: The Krylov iterations of the last solve.
        most_iterations: A limit for each Krylov solve, beside that of the KSP.
        floor: The largest correction that is accepted once they stall.
    """

    def __init__(
        self,
        operator: MatrixFree,
        ksp: PETSc.KSP,
        weights: PETSc.Vec,
        root: PETSc.Vec,
        report: Report,
    ) -> None:
        self._operator, self._ksp, self._report = operator, ksp, report
        self.weights, self._root = weights, root
        self._r, self._step = operator.vector(), operator.vector()
        self._reduction = _REDUCTION
        self.near_inverse = self._calibrated = False
        self.iterations, self.most_iterations, self.floor = 0, np.inf, FLOOR
        self.factor_error: float | None = None
        self.extend: Callable[[PETSc.Vec, PETSc.Vec], None] | None = None

    def _norm(self, x: PETSc.Vec) -> float:
        return self._operator.norm(x, self.weights)

    def _softest(self) -> tuple[PETSc.Vec, float]:
        """The preconditioner's solution for a random load, and its energy. Sets the residual.

        It consists of the softest modes, which round-off in the matrix spoils most.
        """
        noise, x = random_vector(self._operator, self._root, 2), self._operator.vector()
        self._ksp.getPC().apply(noise, x)
        return x, self._operator.residual(noise, x, self._r)

    def try_factors(self) -> bool:
        """Whether the factors need no Krylov solver, by a random load. Sets `factor_error`."""
        operator, (x, energy) = self._operator, self._softest()
        self._check_energy(x, energy)
        self._ksp.getPC().apply(self._r, self._step)
        # Scaled by the diagonal, a field in small units counts as much as any other.
        scales = self.weights, self._root
        errors = [operator.norm(self._step, s) / (operator.norm(x, s) or np.nan) for s in scales]
        if good := bool(np.max(errors) <= _REDUCTION):
            self.factor_error, self._calibrated = max(errors), True
        return good

    def check_regular(self) -> None:
        """Raise if the problem is singular, or if the preconditioner misses a part of the error.

        The round-off of a very stiff cell holds it like a support. The preconditioner then makes
        tiny corrections there, however large the error.
        """
        if not self._calibrated:
            self._check_energy(*self._softest())
            self.calibrate()

    def calibrate(self, weights: PETSc.Vec | None = None) -> None:
        """Find how far the Krylov solver must go to see every error, or raise if it never does.

        The zero solution is sought from a random guess. What the preconditioner misses stays.
        Other `weights` may measure that guess.
        """
        weights = weights or self.weights
        scale, zero = weights.copy(), self._operator.vector()
        scale.reciprocal()
        zero.set(0)
        error = random_vector(self._operator, scale, 3)
        size = self._operator.norm(error, weights)
        # Each mode starts with about 1/sqrt(unknowns) of the error; by chance with far less.
        goal = _REDUCTION * size / np.sqrt(error.size)
        grace = True
        while size > goal:
            self._operator.residual(zero, error, self._r)
            if not grace:
                # What is left may look far smaller to the preconditioner than it is.
                self._ksp.getPC().apply(self._r, self._step)
                self._tighten(_OVERSHOOT * self._operator.norm(self._step, weights) / size)
            self._correct(error, self._reduction)
            previous, size = size, self._operator.norm(error, weights)
            if not (size < _STALLED * previous or grace):
                self._tighten(_REDUCTION * self._reduction)
            grace = False
        self.near_inverse, self._calibrated = False, True

    def _tighten(self, reduction: float) -> None:
        if not reduction >= _UTMOST_REDUCTION:
            raise not_converged("The preconditioner fails to reduce a part of the error.")
        self._reduction = min(self._reduction, reduction)

    def check_derivatives(self, x: PETSc.Vec) -> None:
        """Raise if the m-th derivatives of x are not well above their rounding error."""
        self._operator.unconstrained(x, self._r)
        self._check_energy(x, abs(x.dot(self._r)))

    def _check_energy(self, x: PETSc.Vec, energy: float) -> None:
        if not energy >= (MARGIN * UNIT_ROUND_OFF * self._operator.norm(x, self._root)) ** 2:
            cause = not_converged("The highest derivatives of the solution are lost in round-off.")
            raise NoEnergyError(str(cause), x)

    def solve(
        self,
        b: PETSc.Vec,
        x: PETSc.Vec,
        rtol: float,
        guess: PETSc.Vec | None = None,
        confirm: bool = True,
    ) -> None:
        """Improve x until its relative error is below rtol.

        Args:
            b: The right-hand side.
            x: The boundary values, with zeros at the free DOFs; then the result.
            rtol: The tolerance.
            guess: An earlier solution, to start from if it is close.
            confirm: False if an outer iteration corrects the result, so that an estimate will do.
        """
        self.iterations, previous = 0, np.inf
        if self.factor_error is not None and not confirm and self.factor_error < _SURELY * rtol:
            self._operator.residual(b, x, self._r)
            self._correct(x, rtol)
            return
        # Good factors make a correction for the price of an estimate, and leave nothing hidden.
        krylov = self.factor_error is None
        trusted = krylov and not confirm and self._reduction == _REDUCTION
        estimates = self.near_inverse or trusted
        scalable = self.near_inverse and not x.norm(PETSc.NormType.NORM_1)
        reduction = self._start(b, x, rtol, guess)
        if not self.near_inverse:
            reduction = min(reduction, self._reduction)
        for cycle in range(_MAX_CYCLES):
            if cycle:
                self._operator.residual(b, x, self._r)
                reduction = self._reduction
            if self._r.norm(PETSc.NormType.NORM_1) == 0:
                return
            if cycle and estimates:
                estimate = self._estimate(x)
                if estimate > rtol:
                    reduction = min(max(_OVERSHOOT * rtol / estimate, rtol), _LEAST_REDUCTION)
                elif self._balanced(x, rtol):
                    if scalable:
                        # The best multiple of x in energy gives the load's work twice the digits.
                        unbalanced = self._r.dot(x)
                        x.scale(1 + unbalanced / (b.dot(x) - unbalanced))
                    return
            length = self._correct(x, reduction)
            stalled = not length < _STALLED * previous
            enough = max(rtol, self.floor * stalled)
            if krylov and length <= enough * self._norm(x):
                length += self._uncover(x, reduction, rtol)
            size = length / (self._norm(x) or np.nan)
            if cycle:
                self._report(f"relative correction {size:.1e}")
            if size <= enough:
                # The residual from before the correction is at hand, and mostly small enough.
                if self._balanced(x, max(rtol, FLOOR)):
                    return
                self._operator.residual(b, x, self._r)
                if self._balanced(x, max(rtol, FLOOR)):
                    return
                raise not_converged("The corrections are small, but the residual is still large.")
            if stalled and cycle >= _CYCLES_OF_GRACE:
                break
            previous = length
        raise not_converged(f"The corrections stall at a relative size of {size:.0e}.")

    def _start(self, b: PETSc.Vec, x: PETSc.Vec, rtol: float, guess: PETSc.Vec | None) -> float:
        """Fill in the free DOFs of x and find its residual; return the reduction to aim at."""
        operator, r = self._operator, self._r
        estimate = np.inf
        if guess is not None:
            warm = operator.vector()
            operator.project(guess, warm)
            warm.axpy(1, x)
            energy = operator.residual(b, warm, r)
            if (estimate := self._estimate(warm)) < _WORST_GUESS:
                warm.copy(x)
        if not estimate < _WORST_GUESS:
            operator.residual(b, x, r)
            if not (self.extend and x.norm(PETSc.NormType.NORM_1)):
                return rtol
            self.extend(r, self._step)
            operator.project(self._step, self._step)
            x.axpy(1, self._step)
            self.iterations += 1
            energy = operator.residual(b, x, r)
            estimate = self._estimate(x)
        if not estimate > 0:
            return rtol
        # As from zero, aim at the tolerance in the energy too, unless x has next to none.
        in_energy = np.sqrt(energy / (abs(r.dot(self._step)) or np.inf))
        slack = np.clip(in_energy, _UTMOST_OVERSHOOT / estimate, _OVERSHOOT / estimate)
        # Even a guess within the tolerance is corrected, or small time steps would be lost.
        return float(min(rtol * max(slack, 1), _LEAST_REDUCTION))

    @cached_property
    def _least_energy(self) -> float:
        """About the least energy of a function of norm 1, by one step of inverse iteration."""
        load, soft = random_vector(self._operator, self.weights, 8), self._operator.vector()
        self._ksp.getPC().apply(load, soft)
        return abs(soft.dot(load)) / self._norm(soft) ** 2

    def _uncover(self, x: PETSc.Vec, reduction: float, rtol: float) -> float:
        """Go on with the last correction until what it leaves cannot hide an error of rtol.

        The rounding of x is rough, and can have far more energy than a smooth error of that size.
        What the Krylov solver leaves of the residual is a bound for the energy of the error, and
        so for its norm. Returns the norm of what is added to x.
        """
        energy = reduction**2 * abs(self._step.dot(self._r))
        allowed = self._least_energy * (_OVERSHOOT * rtol * self._norm(x)) ** 2
        if not energy > allowed:
            return 0.0
        # The residual of x itself would have a new rounding in it.
        removed = self._operator.vector()
        self._operator.mult(self._step, removed)
        self._r.axpy(-1, removed)
        return self._correct(x, np.clip(np.sqrt(allowed / energy), TOLERANCE, _LEAST_REDUCTION))

    def _estimate(self, x: PETSc.Vec) -> float:
        """The relative error of x, by the preconditioner's view of the residual."""
        self._ksp.getPC().apply(self._r, self._step)
        estimate = self._norm(self._step) / (self._norm(x) or np.nan)
        self._report(f"estimated error {estimate:.1e}")
        return estimate

    def _balanced(self, x: PETSc.Vec, rtol: float) -> bool:
        """Whether an error of rtol can explain the residual. No preconditioner enters this."""
        self._step.pointwiseDivide(self._r, self._root)
        return bool(self._step.norm() <= MARGIN * rtol * self._operator.norm(x, self._root))

    def _correct(self, x: PETSc.Vec, reduction: float) -> float:
        """Add the correction for the residual to x, and return its norm."""
        ksp, step = self._ksp, self._step
        # Whatever the user has set: a correction starts from zero, and has no absolute scale.
        ksp.setInitialGuessNonzero(False)
        saved = ksp.rtol, ksp.max_it
        ksp.rtol, ksp.atol, ksp.max_it = reduction, 0, min(ksp.max_it, self.most_iterations)
        try:
            ksp.getOperators()[0].getPythonContext().start(reduction)
            ksp.solve(self._r, step)
        finally:
            ksp.rtol, ksp.max_it = saved
        self.iterations += ksp.its
        self._operator.project(step, step)
        x.axpy(1, step)
        length = self._norm(step)
        if ksp.getConvergedReason() < 0 or not np.isfinite(length):
            reason = name_of(ksp.getConvergedReason(), PETSc.KSP.ConvergedReason)
            raise not_converged(
                f"The Krylov solver stopped with {reason} after {ksp.its} iterations."
            )
        return length

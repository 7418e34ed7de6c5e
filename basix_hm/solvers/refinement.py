"""The outer iteration: solve for corrections until they no longer matter.

The norm of the residual says little here, since the rounding of the solution alone leaves one
of size h^-2m. The size of the correction is what is tested.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from basix_hm.elements import basis_of, contains_li_wu
from basix_hm.fem.cells import cell_dofs
from basix_hm.fem.meshes import survey
from basix_hm.solvers.operator import MatrixFree

# Where round-off stops the corrections from shrinking, they may be this large at most.
FLOOR = 1e-6
MAX_CYCLES = 12


class ConvergenceError(RuntimeError):
    """A solve gave no trustworthy answer: the problem is singular or beyond double precision."""


def dof_weights(V: Any) -> NDArray[np.float64]:
    """For each owned DOF the size of its basis function: h^order, or 1 in a stock space."""
    index_map, bs = V.dofmap.index_map, V.dofmap.index_map_bs
    weights = np.ones((index_map.size_local + index_map.num_ghosts) * bs)

    def fill(W: Any) -> None:
        if basis := basis_of(W.ufl_element()):
            dofs, h = cell_dofs(W, slice(None)), survey(W.mesh).h
            for _, order, group in basis.groups:
                if order:
                    weights[dofs[:, group.start : group.stop]] = (h**order)[:, None, None]
        elif contains_li_wu(W.ufl_element()):
            for i in range(W.num_sub_spaces):
                fill(W.sub(i))

    fill(V)
    return weights[: index_map.size_local * bs]


class Refinement:
    """Iterative refinement with a Krylov solver for the corrections.

    Args:
        operator: Gives the residuals.
        ksp: Solves for the corrections.
        weights: Scale the DOFs so that their norm measures the function's size.
        report: Receives a line about each correction.
    """

    def __init__(
        self,
        operator: MatrixFree,
        ksp: PETSc.KSP,
        weights: PETSc.Vec,
        report: Callable[[str], None],
    ) -> None:
        self._operator, self._ksp, self._weights, self._report = operator, ksp, weights, report
        self._r, self._step, self._scaled = (operator.vector() for _ in range(3))
        self.iterations = 0

    def _norm(self, x: PETSc.Vec) -> float:
        self._scaled.pointwiseMult(self._weights, x)
        return float(self._scaled.norm())

    def solve(self, b: PETSc.Vec, x: PETSc.Vec, rtol: float, trust_preconditioner: bool) -> None:
        """Improve x, which has the boundary values, until its relative error is below rtol.

        Args:
            b: The right-hand side.
            x: The first guess and the result.
            rtol: The tolerance.
            trust_preconditioner: Whether it is close to the inverse on all functions, so that
                one application estimates the error.
        """
        ksp, r, step = self._ksp, self._r, self._step
        saved, previous, self.iterations = ksp.rtol, np.inf, 0
        ksp.rtol = rtol
        try:
            for cycle in range(MAX_CYCLES):
                self._operator.residual(b, x, r)
                if r.norm(PETSc.NormType.NORM_1) == 0:
                    return
                if cycle and trust_preconditioner:
                    ksp.getPC().apply(r, step)
                    estimate = self._norm(step) / self._norm(x)
                    self._report(f"estimated error {estimate:.1e}")
                    if estimate <= rtol:
                        return
                    ksp.rtol = float(np.clip(0.1 * rtol / estimate, rtol, 1e-2))
                elif cycle:
                    ksp.rtol = max(rtol, 1e-3)
                ksp.solve(r, step)
                self.iterations += ksp.its
                step.pointwiseMult(self._operator.free, step)
                x.axpy(1, step)
                size = self._norm(step) / (self._norm(x) or np.nan)
                self._report(f"correction {size:.1e} after {self.iterations} iterations")
                if ksp.getConvergedReason() < 0 or not np.isfinite(size):
                    raise ConvergenceError(f"The Krylov solver stopped with {_reason(ksp)}.")
                stalled = size > previous / 4
                if size <= rtol or (stalled and size <= FLOOR):
                    return
                if stalled and cycle > 2:
                    break
                previous = size
            raise ConvergenceError(f"The corrections stall at {size:.0e} of the solution.")
        finally:
            ksp.rtol = saved


def _reason(ksp: PETSc.KSP) -> str:
    names = {
        value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()
    }
    return f"{names[ksp.getConvergedReason()]} after {ksp.its} iterations"

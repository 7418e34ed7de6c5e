"""Make multigrid the preconditioner of a system on one Li-Wu space, or of one field."""

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from basix_hm.fem.sites import Sites
from basix_hm.multigrid.coarse.probing import Action
from basix_hm.multigrid.cycle import Multigrid
from basix_hm.solvers.errors import ConvergenceError
from basix_hm.solvers.system.corrections import Corrector
from basix_hm.solvers.system.matrix_free import MatrixFree
from basix_hm.solvers.system.precision import derivatives_at_risk

# Where the m-th derivatives are fewer times their rounding error, one cycle sees smooth errors
# up to 8 times too small. A further correction must then confirm the result.
_MARGIN_TO_ESTIMATE = 1000


def _cascade(pc: PETSc.PC, r: PETSc.Vec, x: PETSc.Vec) -> None:
    """Go once through a PCMG from the coarsest level up, which extends boundary data smoothly.

    A V-cycle smooths first, and so turns the data into a layer that no spline can follow. A full
    cycle goes down again from each level, and would magnify the round-off of each one's matrix.
    """
    kind = pc.getMGType()
    smoothers = [pc.getMGSmootherDown(level) for level in range(1, pc.getMGLevels())]
    from_zero = [ksp for ksp in smoothers if not ksp.getInitialGuessNonzero()]
    pc.setMGType(PETSc.PC.MGType.KASKADE)
    for ksp in from_zero:
        ksp.setInitialGuessNonzero(True)
    pc.apply(r, x)
    for ksp in from_zero:
        ksp.setInitialGuessNonzero(False)
    pc.setMGType(kind)


class Cycle:
    """The levels for one mesh and one set of constrained DOFs. Collective.

    Args:
        V: A scalar or vector Li-Wu space.
        sites: Its owned DOFs.
        free: Whether each owned unknown is unconstrained.
        operator: That of the system.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        sites: list[Sites],
        free: NDArray[np.bool_],
        operator: MatrixFree,
    ) -> None:
        self._V, self._free, self._operator = V, free, operator
        self._multigrid = Multigrid(V, sites, free, operator.jit_options, bool(operator.added))

    def make(self, pc: PETSc.PC, sign: int, action: Action | None) -> bool:
        """Make `pc` a cycle for its matrix times `sign`, which is positive definite or nearly so.

        `action` is that matrix without its round-off. Returns as `Multigrid.configure` does.
        """
        operator, matrix = pc.getOperators()
        if sign < 0:
            # The constrained DOFs keep their ones.
            matrix, diagonal = -matrix, matrix.getDiagonal()
            diagonal.array[:] *= np.where(self._free, -1, 1)
            matrix.setDiagonal(diagonal)
            pc.setOperators(operator, matrix)

        def definite(x: PETSc.Vec, y: PETSc.Vec) -> None:
            assert action
            action(x, y)
            y.scale(sign)

        return self._multigrid.configure(pc, matrix, action and definite)

    def configure(self, ksp: PETSc.KSP, sign: int, definite: bool, corrector: Corrector) -> None:
        """Precondition a whole system whose diagonal has this sign, and tell `corrector`.

        Krylov solvers ignore the sign of the preconditioner.
        """
        if not sign:
            raise ConvergenceError(
                "Multigrid needs a matrix that is definite, or nearly so, but the diagonal of this "
                'one has entries of both signs. Use solver="direct".'
            )
        pc = ksp.getPC()

        def extend(r: PETSc.Vec, x: PETSc.Vec) -> None:
            _cascade(pc, r, x)
            x.scale(sign)

        accurate = self.make(pc, sign, self._operator.mult if definite else None)
        accurate = accurate and not derivatives_at_risk(self._V, _MARGIN_TO_ESTIMATE)
        corrector.near_inverse = accurate and definite and ksp.getType() == "cg"
        corrector.extend = extend

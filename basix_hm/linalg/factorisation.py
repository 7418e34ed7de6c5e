"""Sparse factorisation with the best package that PETSc has."""

from enum import IntEnum

import numpy as np
from petsc4py import PETSc

from basix_hm.parallel.collective import anywhere

# The numbers of MUMPS's controls.
_ORDERING, _SPARE_ROOM, _NULL_PIVOTS = 7, 14, 24
# Room for pivoting, in per cent, which round-off makes necessary on fine meshes.
_SPARE_PERCENT = 100
# MUMPS's error codes for a workspace that pivoting has overrun, and for a failed allocation.
_NO_ROOM, _NO_MEMORY = {-8, -9, -11, -14, -15, -17, -20}, {-5, -7, -13, -19}
# The room for further tries. Pivoting that needs more fills the factors all but completely.
_MORE_PERCENT = 400, 1600
# The numbers of what MUMPS reports.
_STATUS, _NULL_PIVOTS_FOUND = 1, 28
# PETSc's error code if CHOLMOD finds that a matrix is not positive definite.
_NOT_DEFINITE = 81


class Ordering(IntEnum):
    """MUMPS's ways to limit the fill. For one that it was built without, it takes another."""

    AMD = 0
    AMF = 2
    PORD = 4
    METIS = 5
    AUTOMATIC = 7


def _mumps_factor(pc: PETSc.PC, controls: dict[int, int]) -> PETSc.Mat:
    """Create the matrix of the factors, still empty. PETSc's options override the controls."""
    pc.setFactorSetUpSolverType()
    factor = pc.getFactorMatrix()
    factor.setOptionsPrefix(pc.getOptionsPrefix())
    for number, value in controls.items():
        factor.setMumpsIcntl(number, int(value))
    return factor


def use_factorisation(
    pc: PETSc.PC,
    symmetric: bool,
    null_pivots: bool = False,
    ordering: Ordering = Ordering.AUTOMATIC,
) -> None:
    """Make `pc`, whose operators are set, a factorisation.

    Args:
        pc: The preconditioner.
        symmetric: Whether half of the matrix is enough. It may still be indefinite.
        null_pivots: Whether to pass over rows that depend on others.
        ordering: For MUMPS. The option `mat_mumps_icntl_7` overrides it.
    """
    has = PETSc.Sys.hasExternalPackage
    if has("mumps"):
        is_real = not np.issubdtype(PETSc.ScalarType, np.complexfloating)
        pc.setType("cholesky" if symmetric and is_real else "lu")
        pc.setFactorSolverType("mumps")
        controls = {_ORDERING: ordering, _SPARE_ROOM: _SPARE_PERCENT, _NULL_PIVOTS: null_pivots}
        _mumps_factor(pc, controls)
    elif has("superlu_dist") or pc.comm.size == 1:
        pc.setType("lu")
        pc.setFactorSolverType("superlu_dist" if has("superlu_dist") else "petsc")
    else:
        raise RuntimeError("Solving on several ranks needs a PETSc with MUMPS or SuperLU_DIST.")


def use_plain_factorisation(pc: PETSc.PC, symmetric: bool, positive: bool) -> None:
    """Make `pc` a factorisation for one rank that does not pivot, and so may fail.

    On a small matrix it is faster than MUMPS, and a solve with its factors ten times faster.
    `positive` says that the diagonal is.
    """
    symmetric = symmetric and not np.issubdtype(PETSc.ScalarType, np.complexfloating)
    pc.setType("cholesky" if symmetric else "lu")
    if symmetric and positive and PETSc.Sys.hasExternalPackage("suitesparse"):
        pc.setFactorSolverType("cholmod")
    else:
        pc.setFactorSolverType("petsc")
        pc.setFactorOrdering("nd")


def start_afresh(pc: PETSc.PC) -> None:
    """Drop the set-up of `pc`. PETSc would keep the error of failed factors for any new matrix."""
    operators = pc.getOperators()
    pc.reset()
    pc.setOperators(*operators)
    pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)


def factorise(pc: PETSc.PC) -> None:
    """Compute the factors, or raise on all ranks. Collective.

    Raises:
        ZeroDivisionError: If the matrix is singular.
        MemoryError: If they do not fit.
    """
    try:
        pc.setUp()
    except PETSc.Error as error:
        if error.ierr != _NOT_DEFINITE:
            raise
        raise ZeroDivisionError("The factorisation has met a negative pivot.") from None
    reasons = PETSc.PC.FailedReason
    no_memory = pc.getFailedReason() == reasons.FACTOR_OUTMEMORY
    singular = pc.getFailedReason() == reasons.FACTOR_NUMERIC_ZEROPIVOT
    if pc.getFactorSolverType() == "mumps":
        factor = pc.getFactorMatrix()
        # MUMPS puts off each pivot that is too small, so a singular matrix overruns any workspace.
        for percent in _MORE_PERCENT:
            if factor.getMumpsInfog(_STATUS) not in _NO_ROOM:
                break
            controls = {_ORDERING: factor.getMumpsIcntl(_ORDERING), _SPARE_ROOM: percent}
            start_afresh(pc)
            factor = _mumps_factor(pc, controls | {_NULL_PIVOTS: True})
            pc.setUp()
            if singular := factor.getMumpsInfog(_NULL_PIVOTS_FOUND) > 0:
                break
        no_memory = factor.getMumpsInfog(_STATUS) in _NO_ROOM | _NO_MEMORY
    comm = pc.comm.tompi4py()
    if anywhere(comm, singular):
        raise ZeroDivisionError("The factorisation has met a zero pivot.")
    if anywhere(comm, no_memory):
        raise MemoryError("The factors do not fit.")

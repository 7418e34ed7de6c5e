"""Multigrid for several fields: PETSc's field split, with a cycle for each field by itself.

The fields take turns, as in block Gauss-Seidel, and GMRES sees to their coupling. A Li-Wu field
gets our cycle, and any other gets PETSc's algebraic multigrid.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc

from basix_hm.fem.dofmaps import is_li_wu, owned_size
from basix_hm.fem.sites import owned_sites
from basix_hm.multigrid.algebraic import use_algebraic_multigrid
from basix_hm.parallel import petsc_cleanup
from basix_hm.parallel.collective import anywhere
from basix_hm.solvers.errors import ConvergenceError
from basix_hm.solvers.system.corrections import Corrector
from basix_hm.solvers.system.matrix_checks import random_vector
from basix_hm.solvers.system.matrix_free import MatrixFree
from basix_hm.solvers.system.vectors import owned, set_owned
from basix_hm.solvers.system.with_multigrid import Cycle

# A field below this part of the largest is hardly seen by the norm of the whole solution.
_SMALL = 0.1
# A correction of such a field that leaves more than this part of its error has stalled.
_STALLED = 0.5
# It aims this far below the tolerance, since one cycle only estimates the error.
_OVERSHOOT = 0.1


class _Field(NamedTuple):
    """A field's own space, and where its owned unknowns are among those of the system."""

    space: fem.FunctionSpace
    unknowns: NDArray[np.intp]


def _parts(V: fem.FunctionSpace) -> list[_Field]:
    if V.ufl_element().is_mixed:
        return [field for i in range(V.num_sub_spaces) for field in _parts(V.sub(i))]
    W, (places,) = V.collapse() if len(V.component()) else (V, [np.arange(owned_size(V))])
    return [_Field(W, np.asarray(places[: owned_size(W)], np.intp))]


def _fields_of(spaces: Sequence[fem.FunctionSpace]) -> list[_Field]:
    """The blocks, with each mixed one replaced by its parts. A vector is one field."""
    starts = np.cumsum([0, *map(owned_size, spaces)])
    pairs = zip(spaces, starts, strict=False)
    return [_Field(W, start + places) for V, start in pairs for W, places in _parts(V)]


def _index_sets(parts: list[_Field], matrix: PETSc.Mat) -> dict[str, PETSc.IS]:
    """The rows of each field, by the name of its split."""
    rows = ((matrix.owner_range[0] + field.unknowns).astype(PETSc.IntType) for field in parts)
    return {str(i): PETSc.IS().createGeneral(some, matrix.comm) for i, some in enumerate(rows)}


def offer_fields(pc: PETSc.PC, spaces: Sequence[fem.FunctionSpace]) -> None:
    """Let a field split of the user's find the fields, unless it has been given others."""
    splits, layout = _index_sets(_fields_of(spaces), pc.getOperators()[1]), PETSc.DMShell()
    layout.create(pc.comm)
    layout.setCreateFieldDecomposition(lambda _: (list(splits), list(splits.values()), None))
    pc.setDM(layout)


class _Negated:
    """The context of a Python PC that is minus another."""

    def __init__(self, pc: PETSc.PC) -> None:
        self._pc = pc

    def apply(self, _: Any, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Called by PETSc."""
        self._pc.apply(b, x)
        x.scale(-1)


class FieldSplit:
    """The preconditioner for one mesh and one set of constrained DOFs. Collective.

    Args:
        spaces: The space of each block.
        operator: The form's action, and the mask of the free DOFs.
    """

    def __init__(self, spaces: Sequence[fem.FunctionSpace], operator: MatrixFree) -> None:
        self._fields, self._operator = _fields_of(spaces), operator
        self._ends = np.cumsum(list(map(owned_size, spaces)))
        self._comm, self._free = spaces[0].mesh.comm, owned(operator.free).real > 0
        self._cycles: dict[int, Cycle] = {}

    def configure(self, pc: PETSc.PC) -> None:
        """Make `pc` a field split of its matrix. PETSc's options go before our choices."""
        matrix, options = pc.getOperators()[1], PETSc.Options(pc.getOptionsPrefix())
        numbers = range(len(self._fields))
        ours = [i for i in numbers if not options.hasName(f"fieldsplit_{i}_pc_type")]
        diagonal = owned(matrix.getDiagonal()).real
        signs = {i: self._sign(i, diagonal) for i in ours}
        pc.setType("none")
        pc.setType("fieldsplit")
        pc.setUseAmat(False)
        pc.setFieldSplitIS(*_index_sets(self._fields, matrix).items())
        pc.setFromOptions()
        pc.setUp()
        for i, part in enumerate(pc.getFieldSplitSubKSP()):
            if not options.hasName(f"fieldsplit_{i}_ksp_type"):
                part.setType("preonly")
            if i in ours and is_li_wu(self._fields[i].space):
                self._use_cycle(part.getPC(), i, signs[i])
            elif i in ours:
                V, unknowns = self._fields[i]
                use_algebraic_multigrid(part.getPC(), V, self._free[unknowns])
            part.setUp()

    def _sign(self, i: int, diagonal: Any) -> int:
        unknowns = self._fields[i].unknowns
        entries = diagonal[unknowns[self._free[unknowns]]]
        for sign in (1, -1):
            if not anywhere(self._comm, (sign * entries <= 0).any()):
                return sign
        raise ConvergenceError(
            f"Multigrid needs the matrix of each field to be definite, or nearly so, but the "
            f"diagonal of field {i} has zeros or entries of both signs. A Lagrange multiplier "
            'does that. Use solver="direct", or give a definite form as P.'
        )

    def _use_cycle(self, pc: PETSc.PC, i: int, sign: int) -> None:
        (V, unknowns), operator = self._fields[i], self._operator
        if i not in self._cycles:
            self._cycles[i] = Cycle(V, owned_sites(V), self._free[unknowns], operator)
        whole, product = operator.vector(), operator.vector()

        def action(x: PETSc.Vec, y: PETSc.Vec) -> None:
            operator.mult(self._only(i, x.array_r, whole), product)
            y.array[:] = owned(product)[unknowns]

        cycle = pc
        if sign < 0:
            cycle = PETSc.PC().create(pc.comm)
            cycle.setOptionsPrefix(pc.getOptionsPrefix())
            cycle.setOperators(pc.getOperators()[1])
            pc.setType("python")
            pc.setPythonContext(petsc_cleanup.context(_Negated(cycle)))
        self._cycles[i].make(cycle, sign, action)
        cycle.setUp()

    def _only(self, i: int, values: NDArray[Any], x: PETSc.Vec) -> PETSc.Vec:
        """Give x these values in one field and zeros in the others, and return it."""
        entries = np.zeros(self._ends[-1], values.dtype)
        entries[self._fields[i].unknowns] = values
        return set_owned(x, np.split(entries, self._ends[:-1]))

    def _sizes(self, x: PETSc.Vec, weights: PETSc.Vec) -> Any:
        squares = abs(owned(x) * owned(weights)) ** 2
        return np.sqrt(
            self._comm.allreduce(np.array([squares[f.unknowns].sum() for f in self._fields]))
        )

    def in_common_units(self, pc: PETSc.PC, weights: PETSc.Vec) -> PETSc.Vec:
        """New weights, in which an error in one field causes no larger one in another."""
        operator, weights = self._operator, weights.copy()
        scale, r, step = (operator.vector() for _ in range(3))
        for _ in self._fields[1:]:
            scale.pointwiseDivide(operator.free, weights)
            operator.mult(error := random_vector(operator, scale, 11), r)
            pc.apply(r, step)
            before, after = self._sizes(error, weights), self._sizes(step - error, weights)
            entries = owned(weights).copy()
            for field, old, new in zip(self._fields, before, after, strict=True):
                entries[field.unknowns] *= old / new if new > old > 0 else 1
            set_owned(weights, np.split(entries, self._ends[:-1]))
        return weights

    def correct_small_fields(
        self, pc: PETSc.PC, corrector: Corrector, b: PETSc.Vec, x: PETSc.Vec, rtol: float
    ) -> None:
        """Go on with a solution x until each field by itself has the relative error rtol.

        GMRES minimises one norm of all fields, and so neglects one that is small in its units.
        The residual of that field alone has a correction of its own size. A field that is zero
        but for round-off is left as soon as its corrections stall.
        """
        operator, weights = self._operator, corrector.weights
        sizes, iterations = self._sizes(x, weights), corrector.iterations
        r, step, load = (operator.vector() for _ in range(3))
        for i in np.flatnonzero((sizes > 0) & (sizes < _SMALL * sizes.max())).tolist():
            previous = np.inf
            while True:
                operator.residual(b, x, r)
                pc.apply(r, step)
                error = self._sizes(step, weights)[i] / self._sizes(x, weights)[i]
                if not rtol < error < _STALLED * previous:
                    break
                self._only(i, owned(r)[self._fields[i].unknowns], load)
                step.set(0)
                corrector.solve(load, step, _OVERSHOOT * rtol / error, confirm=False)
                x.axpy(1, step)
                previous, iterations = error, iterations + corrector.iterations
        corrector.iterations = iterations

"""A Newton step within bounds, by the primal-dual active set method.

DOFs that cross a bound are fixed on it, and fixed ones that pull away are released, until neither
happens. Each trial is solved in full. Cutting a step off at the bounds instead would leave kinks,
whose forces swamp those of the contact when m > 2. If the zone is far from known, an
`interior_point` method guesses it first.
"""

from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray
from petsc4py import PETSc

from basix_hm.fem.conditions.combined import Condition
from basix_hm.fem.conditions.constrained import free_dofs
from basix_hm.fem.dofmaps import owned_size
from basix_hm.parallel.collective import anywhere
from basix_hm.solvers.components import components, dofs_of_one
from basix_hm.solvers.errors import ConvergenceError
from basix_hm.solvers.nonlinear.interior_point import InteriorPoint
from basix_hm.solvers.progress import Report
from basix_hm.solvers.system.corrections import TOLERANCE
from basix_hm.solvers.system.system import System

# None, a number, or what `Function.interpolate` takes.
type Bound = float | ufl.core.expr.Expr | fem.Expression | Callable[..., ArrayLike] | None

# The edge of a contact zone moves by about one cell in a trial.
_MOST_TRIALS = 1000
# Changing all wrong DOFs at once can go round in circles. After this many trials that bring no
# fewer of them, only a random half is changed.
_PATIENCE = 3
# A guess of the zone costs about fifteen trials. It is made at once if the wrong DOFs outnumber
# both this and half of the zone, and otherwise after the second number of trials.
_MANY_WRONG, _TRIALS_BEFORE_GUESS = 20, 6


def bound_values(
    V: fem.FunctionSpace, bounds: tuple[Bound, Bound], bcs: Sequence[Condition]
) -> NDArray[np.float64]:
    """The bounds with shape (2, owned DOFs): infinite for derivatives and under conditions."""
    (free,) = free_dofs([V], bcs)
    dofs = np.concatenate([dofs_of_one(W) for W in components(V)])
    dofs = np.intersect1d(dofs, np.flatnonzero(free))
    limits = np.outer([-np.inf, np.inf], np.ones(owned_size(V)))
    for row, bound in zip(limits, bounds, strict=True):
        if isinstance(bound, Real):
            row[dofs] = bound
        elif isinstance(bound, fem.Function) and bound.function_space == V:
            row[dofs] = bound.x.array[dofs]
        elif bound is not None:
            (values := fem.Function(V)).interpolate(bound)
            row[dofs] = values.x.array[dofs]
    if anywhere(V.mesh.comm, not (limits[0] <= limits[1]).all()):
        raise ValueError("The lower bound is above the upper one somewhere, or one is NaN.")
    return limits


class Contact:
    """Which DOFs lie on a bound. All calls are collective.

    Args:
        system: Solves with the Jacobian, on a single space.
        bcs: The conditions.
        limits: The lower and the upper bounds, with shape (2, owned DOFs).
        x: The first guess, within them.
        report: Receives a line about each trial.

    Attributes:
        on_bounds: Whether each owned DOF was fixed on a bound in the last trial.
    """

    def __init__(
        self,
        system: System,
        bcs: Sequence[Condition],
        limits: NDArray[np.float64],
        x: PETSc.Vec,
        report: Report,
    ) -> None:
        self._system, self._bcs, self._limits, self._report = system, bcs, limits, report
        (self._free,) = free_dofs(system.spaces, bcs)
        self._side = self._beyond(x.array_r, touching=True)
        self.on_bounds = self._side != 0
        self._rng = np.random.default_rng([7, system.comm.rank])

    def _beyond(self, values: NDArray[Any], touching: bool = False) -> NDArray[np.int_]:
        """1 above the upper bound, -1 below the lower one, else 0."""
        above, (lower, upper) = np.greater_equal if touching else np.greater, self._limits
        return np.select([~self._free, above(values, upper), above(lower, values)], [0, 1, -1])

    def step(self, x: PETSc.Vec, f: PETSc.Vec, y: PETSc.Vec, fixed: NDArray[np.bool_]) -> int:
        """Find y with J y = f, but where x - y lies on a bound, or `fixed` keeps y at zero.

        y comes with its values under the conditions. Returns the number of Krylov iterations.
        """
        system, (lower, upper), side = self._system, self._limits, self._side
        force, change = system.operator.vector(), system.operator.vector()
        given = y.array_r.copy()
        fewest, patience, iterations, changed_all = np.inf, _PATIENCE, 0, False
        guessed = False
        for trial in range(1, _MOST_TRIALS + 1):
            self.on_bounds = fixed | (side != 0)
            system.update(self._bcs, self.on_bounds)
            to_bound = np.where(side != 0, x.array_r - np.where(side > 0, upper, lower), 0)
            y.array[:] = given + to_bound * ~fixed
            iterations += system.solve(f, y, TOLERANCE, confirm=False)
            system.operator.unconstrained(y, force)
            force.aypx(-1, f)
            pulls = (side * system.assembled.signs * force.array_r > 0) & (lower < upper)
            wanted = np.where(side != 0, side * ~pulls, self._beyond(x.array_r - y.array_r))
            wrong = np.flatnonzero((wanted != side) & ~fixed)
            count = system.comm.allreduce(len(wrong))
            self._report(f"  {count} DOFs enter or leave the contact zone")
            # Where u touches without force, round-off decides the side, and it does not matter.
            change.axpy(-1, y)
            still = system.norm(change) <= TOLERANCE * system.norm(x - y)
            if not count or (still and changed_all):
                return iterations
            y.copy(change)
            unknown = count > max(_MANY_WRONG, system.comm.allreduce(np.count_nonzero(side)) / 2)
            wants_guess = not guessed and (unknown or trial == _TRIALS_BEFORE_GUESS)
            if wants_guess and (zone := self._guess(x, y, f, force, fixed)) is not None:
                side[~fixed], guessed, fewest, changed_all = zone[~fixed], True, np.inf, False
                continue
            fewest, patience = (count, _PATIENCE) if count < fewest else (fewest, patience - 1)
            changed_all = patience >= 0 or still
            if not changed_all:
                # The first one is always changed, so that some trial differs.
                wrong = wrong[(self._rng.random(len(wrong)) < 0.5) | (np.arange(len(wrong)) == 0)]
            side[wrong] = wanted[wrong]
        raise ConvergenceError(
            f"The contact zone is still changing after {_MOST_TRIALS} active set iterations."
        )

    def _guess(
        self, x: PETSc.Vec, y: PETSc.Vec, f: PETSc.Vec, force: PETSc.Vec, fixed: NDArray[np.bool_]
    ) -> NDArray[np.int_] | None:
        """The sides after the trial y, which has left `force` of f; None if there is no guess."""
        system = self._system
        if system.choice.name != "direct" or not system.facts.sign:
            return None
        self._report("  guessing the contact zone by an interior point method")
        system.constrain(self._bcs, fixed)
        room = self._limits - (x.array_r - y.array_r).real
        try:
            with np.errstate(all="ignore"):
                return InteriorPoint(system, room, force.array_r).zone(f.array_r)
        except ZeroDivisionError:
            return None

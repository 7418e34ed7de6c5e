"""Find where a formula jumps or peaks, even between the points at which it is known.

A formula is rough only where one of its functions is, and the argument of the innermost such
function is smooth. So a few probes give the range of that argument in a piece. A switch acts if
the range contains zero. Any other function is sampled over the range, to see if it is steep there.
"""

from collections.abc import Callable, Sequence
from functools import cache, cached_property, partial
from itertools import combinations
from typing import Any

import numpy as np
import ufl
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from ufl.algebra import Abs, Division, Power
from ufl.classes import GE, GT, LE, LT, Atan2, BesselFunction, MathFunction, MaxValue, MinValue
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from basix_hm.fem.cut_cells.pieces import Pieces
from basix_hm.fem.pointwise.arithmetic import operator_of
from basix_hm.fem.pointwise.sampler import Sampler
from basix_hm.geometry.simplices import Points
from basix_hm.mesh.cells import chunks

# These jump or kink where their operand, or the difference of the two, is zero.
_SWITCHES = LT | LE | GT | GE | Abs | MinValue | MaxValue
_FUNCTIONS = MathFunction | BesselFunction | Atan2 | Power | Division
# The probes are this far inside a piece, so that a jump along its side does not count.
INSET = 1e-6
# A function is steep over a range if its Chebyshev coefficients of degree 5 and 6 there are this
# part of its size. An exponential is so from a range of about 4.
_STEEP = 5e-3
_SAMPLES = np.polynomial.chebyshev.chebpts2(7)
_TO_LAST_COEFFICIENTS = np.linalg.inv(np.polynomial.chebyshev.chebvander(_SAMPLES, 6))[5:]


def rough_operands(node: Expr) -> tuple[Expr, ...]:
    """The operands in which a node is no polynomial."""
    operands = node.ufl_operands
    if isinstance(node, Division):
        return operands[1:]
    return operands if isinstance(node, _SWITCHES | _FUNCTIONS) else ()


@cache
def probes(d: int) -> Points:
    """Barycentric points of a d-simplex: its corners, the midpoints of its edges and its centre."""
    corners = np.eye(d + 1)
    midpoints = [(a + b) / 2 for a, b in combinations(corners, 2)]
    return (1 - INSET) * np.vstack([corners, midpoints, corners.mean(axis=0)]) + INSET / (d + 1)


def ranges(values: NDArray[Any], d: int) -> tuple[Any, Any, Any]:
    """From values at the probes (probes, ...): a lower bound, an upper one, and the bulge.

    That is their distance from a linear function. Twice as much covers a parabola, and even a cone.
    """
    points, values = probes(d), np.ascontiguousarray(values.real)
    to_linear = points @ np.linalg.inv(points[: d + 1])
    bulge = abs(values - np.tensordot(to_linear, values[: d + 1], 1)).max(axis=0)
    return values.min(axis=0) - 2 * bulge, values.max(axis=0) + 2 * bulge, bulge


def _is_steep(function: Callable[..., Any], bounds: Sequence[Any]) -> NDArray[np.bool_]:
    """Whether no polynomial follows it, as its operands run through their `ranges`."""
    t = (1 + _SAMPLES[:, None]) / 2
    values = function(*(low + t * (high - low) for low, high, _ in bounds))
    # A range may reach beyond the function's domain.
    values = np.nan_to_num(values, posinf=1e300, neginf=-1e300)
    return abs(_TO_LAST_COEFFICIENTS @ values).sum(axis=0) > _STEEP * abs(values).max(axis=0)


def _at_worst(d: int, random: np.random.Generator, node: Expr) -> Callable[..., Any]:
    """A node's operator on values at the probes, which shows what a steep function may hide.

    Peaks, poles and layers lie where the argument is about zero. So where the function is steep,
    the argument is moved there as far as its range allows.
    """
    function = operator_of(node)
    if not isinstance(node, _FUNCTIONS):
        return function
    # Each node has its own places around zero, or the two layers of a narrow strip would cancel.
    places = np.append(0, random.normal(size=len(probes(d)) - 1))

    def at_worst(*operands: Any) -> Any:
        values = function(*operands)
        if np.size(values) <= 1:
            return values
        bounds = [ranges(np.broadcast_to(operand, values.shape).T, d) for operand in operands]
        moved = (np.clip(places, low[:, None], high[:, None]) for low, high, _ in bounds)
        return np.where(_is_steep(function, bounds)[:, None], function(*moved), values)

    return at_worst


class Formula:
    """A result of a `Scalarizer`, to be integrated over pieces of dimension d.

    Attributes:
        scalar: The expression.
        switches, functions: Its nodes that can be rough, the inner ones first.
    """

    def __init__(self, scalar: Expr, mesh: Mesh, d: int, ignored: tuple[type, ...] = ()) -> None:
        self.scalar, self._mesh, self._d = scalar, mesh, d
        varies: dict[Expr, bool] = {}
        self.switches: list[Expr] = []
        self.functions: list[Expr] = []
        for node in unique_post_traversal(scalar):
            varies[node] = any(map(varies.get, node.ufl_operands))
            if isinstance(node, ufl.SpatialCoordinate | ufl.Coefficient):
                varies[node] = not node.is_cellwise_constant()
            if any(map(varies.get, rough_operands(node))) and not isinstance(node, ignored):
                (self.switches if isinstance(node, _SWITCHES) else self.functions).append(node)
        # The last level, which is never zero, keeps the list from being empty.
        sides = (node.ufl_operands for node in self.switches)
        self._levels = [*(a - sum(b) for a, *b in sides), ufl.as_ufl(1.0)]

    @cached_property
    def values(self) -> Sampler:
        """The formula, as a vector of one component."""
        return Sampler(ufl.as_vector([self.scalar]), self._mesh)

    @cached_property
    def at_worst(self) -> Sampler:
        """The same for the probes only, with what its steep functions may hide between them."""
        operators = partial(_at_worst, self._d, np.random.default_rng(0))
        return Sampler(ufl.as_vector([self.scalar]), self._mesh, operators)

    @cached_property
    def levels(self) -> Sampler:
        """For each switch, what is zero where it acts."""
        return Sampler(ufl.as_vector(self._levels), self._mesh)

    @cached_property
    def _arguments(self) -> Sampler:
        operands = [operand for node in self.functions for operand in node.ufl_operands]
        return Sampler(ufl.as_vector([*self._levels, *operands]), self._mesh)

    @np.errstate(all="ignore")
    def acts_in(self, pieces: Pieces) -> NDArray[np.bool_]:
        """Whether a switch acts in each, and whether a function is steep there: (2, pieces)."""
        found = np.zeros((2, len(pieces)), bool)
        for part in chunks(len(pieces)):
            X = pieces[part].reference_points(probes(self._d))
            bounds = (ranges(each, self._d) for each in self._arguments(pieces.cells[part], X).T)
            for _, (low, high, _) in zip(self._levels, bounds, strict=False):
                found[0, part] |= (low < 0) & (high > 0)
            for node in self.functions:
                own = [next(bounds) for _ in node.ufl_operands]
                found[1, part] |= _is_steep(operator_of(node), own)
        return found

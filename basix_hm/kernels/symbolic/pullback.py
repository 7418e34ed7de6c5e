"""Derivatives of stock functions and of the geometry, in terms of derivatives by X.

UFL gives the values. Its own derivatives of those grow exponentially with the order on a curved
cell, so `differentiate` takes them.
"""

from functools import cache
from typing import Any

import basix.ufl
import ufl
from ufl import classes
from ufl.algorithms.apply_function_pullbacks import apply_function_pullbacks
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering
from ufl.core.expr import Expr

from basix_hm.elements import CELLS
from basix_hm.kernels.symbolic.differentiate import ZERO, Differentiator, Leaf, total
from basix_hm.kernels.symbolic.scalarize import Scalarizer
from basix_hm.reference.multiindex import MultiIndex, axes, shifted

# UFL's formulas for these hold on straight cells only.
_OF_STRAIGHT_CELLS = classes.CellVolume, classes.FacetArea, classes.Circumradius


@cache
def straight_domain(n: int) -> ufl.Mesh:
    """A domain of straight cells, on which UFL has a formula for every quantity."""
    return ufl.Mesh(basix.ufl.element("P", CELLS[n], 1, shape=(n,)))


class Pullback(Differentiator):
    """Rewrites leaves of a form as expressions in its own `leaves`, whose derivatives are by X.

    Their terminals are the reference values of functions, the coordinates x, and quantities that
    are constant in a cell.
    """

    def __init__(self, n: int, is_curved: bool) -> None:
        super().__init__()
        self._n, self._is_curved, self._domain = n, is_curved, straight_domain(n)
        self._scalarize = Scalarizer(n, self)
        self._nodes: dict[Leaf, Expr] = {}
        self._values: dict[Any, Expr] = {}

    def of(self, leaf: Leaf) -> Expr:
        """The expression for a leaf of a form."""
        terminal, component, alpha, side = leaf
        if any(alpha) or not isinstance(terminal, classes.SpatialCoordinate | classes.FormArgument):
            self._check_dimension(terminal)
        if self._is_curved and isinstance(terminal, _OF_STRAIGHT_CELLS):
            raise NotImplementedError(
                f"{type(terminal).__name__} is not defined on a mesh of curved cells. For the size "
                "of a cell use CellDiameter, which measures between its vertices."
            )
        return self(self._value(terminal, component, side), alpha)

    def _check_dimension(self, terminal: Expr) -> None:
        if ufl.domain.extract_unique_domain(terminal).topological_dimension < self._n:
            raise NotImplementedError(
                "From a submesh of facets, a form with Li-Wu functions can take the values of "
                "Lagrange functions, but no derivatives and no geometry. Interpolate those first."
            )

    def _value(self, terminal: Expr, component: tuple[int, ...], side: str | None) -> Expr:
        if (terminal, side) not in self._values:
            if isinstance(terminal, classes.FormArgument):
                tensor = apply_function_pullbacks(terminal)
            else:
                tensor = type(terminal)(self._domain)
            tensor = apply_geometry_lowering(tensor, (classes.Jacobian,))
            self._values[terminal, side] = tensor(side) if side else tensor
        return self._scalarize(self._values[terminal, side], [component])[0]

    def leaf(self, leaf: Leaf) -> Expr:
        """A symbol for a derivative by X."""
        terminal, component, alpha, side = leaf
        if isinstance(terminal, classes.Jacobian):
            self._check_dimension(terminal)
            x = ufl.SpatialCoordinate(self._domain)
            return self.leaf(Leaf(x, component[:1], shifted(alpha, component[1]), side))
        if isinstance(terminal, classes.SpatialCoordinate):
            if sum(alpha) > 1 and not self._is_curved:
                return ZERO
        elif isinstance(terminal, classes.GeometricQuantity) and any(alpha):
            return ZERO
        if leaf not in self._nodes:
            # UFL's own count would run on, and change the signatures of later forms.
            self._nodes[leaf] = ufl.Constant(self._domain, count=len(self._nodes))
            self.leaves[self._nodes[leaf]] = leaf
        return self._nodes[leaf]

    def _derive_leaf(self, leaf: Leaf, alpha: MultiIndex) -> Expr:
        i, K = axes(alpha)[0], classes.JacobianInverse(self._domain)
        by_X = (self.leaf(leaf._replace(alpha=shifted(leaf.alpha, j))) for j in range(self._n))
        terms = [
            self._value(K, (j, i), leaf.side) * derivative
            for j, derivative in enumerate(by_X)
            if not isinstance(derivative, classes.Zero)
        ]
        return self(total(terms), shifted(alpha, i, -1))

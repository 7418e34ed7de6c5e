"""Rewrite UFL expressions without tensors, index sums or derivatives of compound terms."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce
from typing import Any

import ufl
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.core.expr import Expr

from basix_hm.kernels.symbolic.differentiate import ZERO, Differentiator, Leaf, rebuilt, total
from basix_hm.reference.multiindex import MultiIndex, shifted

_SCALAR_OPERATORS = (
    classes.Product,
    classes.Division,
    classes.Power,
    classes.Abs,
    classes.MathFunction,
    classes.Atan2,
    classes.BesselFunction,
    classes.MinValue,
    classes.MaxValue,
    classes.Condition,
)
# Higher powers are rare, and are left to `pow`.
_MULTIPLIED_POWERS = range(2, 65)

# High derivatives of a long formula nest far deeper than Python's default allows.
_RECURSION_LIMIT = 50_000


def _integer_power(base: Expr, exponent: int) -> Expr:
    """base^exponent by squaring, which is far cheaper in C than `pow`."""
    if exponent == 1:
        return base
    half = _integer_power(base, exponent // 2)
    return half * half * base if exponent % 2 else half * half


class Scalarizer:
    """Turns each component of an expression into scalar operators on `leaves`."""

    def __init__(self, gdim: int, differentiate: Differentiator | None = None) -> None:
        self._differentiate = differentiate or Differentiator()
        self.leaves = self._differentiate.leaves
        self._none = (0,) * gdim
        self._done: dict[Any, Any] = {}
        self._expanded: dict[Any, Any] = {}

    def __call__(self, expression: Expr, components: list[tuple[int, ...]]) -> list[Expr]:
        """The given components of `expression`."""
        lowered = apply_algebra_lowering(expression)
        return [self._scalar(lowered, c, {}, self._none, None) for c in components]

    def _scalar(
        self,
        node: Expr,
        component: tuple[int, ...],
        indices: dict[int, int],
        alpha: MultiIndex,
        side: str | None,
    ) -> Expr:
        """The derivative alpha of a component of `node`, with its free indices set."""
        free = () if isinstance(node, classes.Condition) else node.ufl_free_indices
        key = (node, component, tuple(indices[i] for i in free), alpha, side)
        if key not in self._done:
            self._done[key] = self._expand(node, component, indices, alpha, side)
        return self._done[key]

    def _expand(
        self,
        node: Expr,
        component: tuple[int, ...],
        indices: dict[int, int],
        alpha: MultiIndex,
        side: str | None,
    ) -> Expr:
        operands = node.ufl_operands

        def of(
            operand: Expr,
            component: tuple[int, ...] = component,
            indices: dict[int, int] = indices,
            alpha: MultiIndex = alpha,
            side: str | None = side,
        ) -> Expr:
            return self._scalar(
                operand, component if operand.ufl_shape else (), indices, alpha, side
            )

        match node:
            case classes.ConstantValue():
                if any(alpha) or isinstance(node, classes.Zero):
                    return ZERO
                return node[component] if component else node
            case classes.Terminal() | classes.ReferenceValue():
                return self._differentiate.leaf(Leaf(node, component, alpha, side))
            case classes.Indexed():
                fixed = (
                    int(i) if isinstance(i, classes.FixedIndex) else indices[i.count()]
                    for i in operands[1]
                )
                return of(operands[0], tuple(fixed))
            case classes.ComponentTensor():
                bound = {i.count(): c for i, c in zip(operands[1], component, strict=True)}
                return of(operands[0], indices=indices | bound)
            case classes.IndexSum():
                i, values = node.index().count(), range(node.dimension())
                return total([of(operands[0], indices=indices | {i: value}) for value in values])
            case classes.ListTensor():
                return of(operands[component[0]], component[1:])
            case classes.Grad():
                return of(operands[0], component[:-1], alpha=shifted(alpha, component[-1]))
            case classes.ReferenceGrad():
                # UFL writes derivatives of the geometry like this, as in `ufl.system`.
                if node not in self._expanded:
                    J = ufl.Jacobian(ufl.domain.extract_unique_domain(node))
                    gradient = ufl.dot(classes.Grad(operands[0]), J)
                    self._expanded[node] = apply_algebra_lowering(gradient)
                return of(self._expanded[node])
            case classes.Restricted():
                if side:
                    raise ValueError(
                        "An expression is restricted to a side of a facet twice. Apply only one of "
                        '("+"), ("-"), jump and avg to it.'
                    )
                return of(operands[0], side=node.side())
            case classes.Variable():
                return of(operands[0])
            case classes.CoordinateDerivative():
                raise NotImplementedError(
                    "Shape derivatives of forms with Li-Wu functions are not supported, since "
                    "the basis moves with the mesh. Use finite differences."
                )
            case classes.CoefficientDerivative() | classes.VariableDerivative():
                if node not in self._expanded:
                    self._expanded[node] = apply_derivatives(node)
                return of(self._expanded[node])
            case classes.Sum() | classes.Conj() | classes.Real() | classes.Imag():
                return rebuilt(node, list(map(of, operands)))
            case classes.Conditional():
                condition = of(operands[0], alpha=self._none)
                return rebuilt(node, [condition, *map(of, operands[1:])])
        if not isinstance(node, _SCALAR_OPERATORS):
            raise NotImplementedError(
                f"{type(node).__name__} cannot be used in a form with Li-Wu functions. "
                "Interpolate that term into a Lagrange or DG function first."
            )
        if any(alpha):
            return self._differentiate(of(node, alpha=self._none), alpha)
        scalars = list(map(of, operands))
        if isinstance(node, classes.Product):
            return reduce(ufl.algebra.Product, scalars)
        if isinstance(node, classes.Power) and isinstance(scalars[1], classes.RealValue):
            if scalars[1].value() in _MULTIPLIED_POWERS:
                return _integer_power(scalars[0], int(scalars[1].value()))
        return rebuilt(node, scalars)


@contextmanager
def deep_recursion() -> Iterator[None]:
    """Allow the depth that high derivatives of a long formula need."""
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(max(limit, _RECURSION_LIMIT))
    try:
        yield
    finally:
        sys.setrecursionlimit(limit)

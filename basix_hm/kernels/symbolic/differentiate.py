"""Partial derivatives of scalar UFL expressions, by Leibniz's rule with shared terms.

UFL differentiates whole tensors, so its cost grows like n^k; here it grows like k^n.
"""

from itertools import product
from math import comb, prod
from typing import Any, NamedTuple

import ufl
from ufl import classes
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.core.expr import Expr

from basix_hm.reference.multiindex import MultiIndex, axes, shifted

ZERO = classes.Zero()


class Leaf(NamedTuple):
    """A partial derivative of one component of a terminal, on one side of a facet."""

    terminal: Expr
    component: tuple[int, ...]
    alpha: MultiIndex
    side: str | None


def total(terms: list[Expr]) -> Expr:
    """The sum as a balanced tree, which keeps recursion over it shallow."""
    if len(terms) < 2:
        return terms[0] if terms else ZERO
    return total(terms[: len(terms) // 2]) + total(terms[len(terms) // 2 :])


def rebuilt(node: Expr, operands: list[Expr]) -> Expr:
    """`node` with other operands."""
    if isinstance(node, classes.Conditional) and operands[1] == operands[2]:
        return operands[1]
    return node._ufl_expr_reconstruct_(*operands)


class Differentiator:
    """Differentiates expressions that are made of its own leaves and scalar operators."""

    def __init__(self) -> None:
        self.leaves: dict[Any, Leaf] = {}
        self._derivatives: dict[tuple[Any, MultiIndex], Any] = {}
        self._partials: dict[tuple[Any, int], Any] = {}

    def leaf(self, leaf: Leaf) -> Expr:
        """The expression for `leaf`."""
        terminal, component, alpha, side = leaf
        if isinstance(terminal, classes.SpatialCoordinate) and any(alpha):
            return ufl.as_ufl(int(axes(alpha) == component))
        if any(alpha) and ufl.checks.is_cellwise_constant(terminal):
            return ZERO
        expression = terminal
        for _ in axes(alpha):
            expression = classes.Grad(expression)
        if index := (*component, *axes(alpha)):
            expression = expression[index]
        if side:
            expression = expression(side)
        self.leaves[expression] = leaf
        return expression

    def __call__(self, node: Expr, alpha: MultiIndex) -> Expr:
        """The derivative alpha of `node`."""
        if not any(alpha):
            return node
        if (node, alpha) not in self._derivatives:
            self._derivatives[node, alpha] = self._derive(node, alpha)
        return self._derivatives[node, alpha]

    def _derive(self, node: Expr, alpha: MultiIndex) -> Expr:
        operands = node.ufl_operands
        if isinstance(node, classes.ConstantValue):
            return ZERO
        if leaf := self.leaves.get(node):
            return self._derive_leaf(leaf, alpha)
        if isinstance(node, classes.Sum | classes.Conj | classes.Real | classes.Imag):
            return rebuilt(node, [self(operand, alpha) for operand in operands])
        if isinstance(node, classes.Conditional):
            return rebuilt(node, [operands[0], *(self(branch, alpha) for branch in operands[1:])])
        if isinstance(node, classes.Product):
            return self._leibniz(operands[0], operands[1], alpha)
        i = axes(alpha)[0]
        rest, e_i = shifted(alpha, i, -1), shifted((0,) * len(alpha), i)
        inner = [self(operand, e_i) for operand in operands]
        return total(
            [
                self._leibniz(self._partial(node, j), derivative, rest)
                for j, derivative in enumerate(inner)
                if not isinstance(derivative, classes.Zero)
            ]
        )

    def _derive_leaf(self, leaf: Leaf, alpha: MultiIndex) -> Expr:
        summed = tuple(a + b for a, b in zip(leaf.alpha, alpha, strict=True))
        return self.leaf(leaf._replace(alpha=summed))

    def _leibniz(self, a: Expr, b: Expr, alpha: MultiIndex) -> Expr:
        terms = []
        for beta in product(*(range(count + 1) for count in alpha)):
            if isinstance(left := self(a, beta), classes.Zero):
                continue
            right = self(b, tuple(p - q for p, q in zip(alpha, beta, strict=True)))
            if not isinstance(right, classes.Zero):
                terms.append(prod(map(comb, alpha, beta)) * (left * right))
        return total(terms)

    def _partial(self, node: Expr, j: int) -> Expr:
        """The derivative of a function with respect to its operand j, by UFL's own rule."""
        if (node, j) not in self._partials:
            operands = list(node.ufl_operands)
            operands[j] = variable = ufl.variable(operands[j])
            rule = apply_derivatives(ufl.diff(rebuilt(node, operands), variable))
            self._partials[node, j] = self._without(variable, rule, set(node.ufl_operands))
        return self._partials[node, j]

    def _without(self, variable: Expr, node: Expr, untouched: set[Any]) -> Expr:
        if isinstance(node, classes.Variable):
            return variable.ufl_operands[0]
        if node._ufl_is_terminal_ or node in untouched or node in self.leaves:
            return node
        return rebuilt(node, [self._without(variable, o, untouched) for o in node.ufl_operands])

"""Find a form's data: its loads and coefficients.

Data depends on the position, and on what is constant in each cell. Another stock function counts
within a condition, as a level set does. Elsewhere it is a polynomial, and cannot jump in a cell.
"""

from collections import defaultdict
from collections.abc import Iterator
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from basix_hm.elements import contains_li_wu
from basix_hm.fem.cut_cells.formula import rough_operands
from basix_hm.kernels.symbolic.default_rule import default_degree
from basix_hm.kernels.symbolic.differentiate import Leaf, total
from basix_hm.kernels.symbolic.scalarize import Scalarizer, deep_recursion

_ONE = ufl.as_ufl(1.0)
_FIXED = classes.ConstantValue | classes.MultiIndex | classes.Label | fem.Constant


class _Needs(IntEnum):
    """The most that an expression depends on."""

    NOTHING = 0
    CELL = 1
    POSITION = 2
    STOCK_FUNCTION = 3
    MORE = 4


class Term(NamedTuple):
    """What tells the terms of an integrand apart. Those that agree in it have the same units.

    Attributes:
        test, trial: The orders of the derivatives on the arguments.
        has_factor: Whether there is a factor that is no data, such as the solution.
    """

    test: int = 0
    trial: int = 0
    has_factor: bool = False


def _own_needs(terminal: Expr, domain: ufl.Mesh) -> _Needs:
    if isinstance(terminal, _FIXED):
        return _Needs.NOTHING
    if isinstance(terminal, classes.SpatialCoordinate):
        return _Needs.POSITION
    if isinstance(terminal, fem.Function) and terminal.function_space.ufl_domain() == domain:
        element = terminal.ufl_element()
        is_plain = not (element.is_mixed or element.is_quadrature or contains_li_wu(element))
        if is_plain and not terminal.function_space.element.needs_dof_transformations:
            return _Needs.STOCK_FUNCTION if element.embedded_superdegree else _Needs.CELL
    return _Needs.MORE


def _needs(expression: Expr, domain: ufl.Mesh) -> dict[Expr, _Needs]:
    """Of all its nodes, each after its operands."""
    needs: dict[Expr, _Needs] = {}
    for node in unique_post_traversal(expression):
        most = max(map(needs.__getitem__, node.ufl_operands), default=None)
        if most is None:
            most = _own_needs(node, domain)
        elif most is _Needs.STOCK_FUNCTION and isinstance(node, classes.Condition):
            most = _Needs.POSITION
        elif most in (_Needs.CELL, _Needs.STOCK_FUNCTION) and isinstance(node, classes.Restricted):
            most = _Needs.MORE
        needs[node] = most
    return needs


def may_be_rough(integral: ufl.Integral, ignored: tuple[type, ...]) -> bool:
    """Whether its data has a node that can jump or peak, other than the ignored kinds."""
    needs = _needs(integral.integrand(), integral.ufl_domain())
    return any(
        _Needs.POSITION in (needs[node], needs[operand]) and needs[operand] >= _Needs.POSITION
        for node in needs
        if not isinstance(node, ignored)
        for operand in rough_operands(node)
    )


def data_of(integrals: list[ufl.Integral]) -> tuple[dict[Term, Expr], int]:
    """The data of each term of some integrals with one measure, and their degree of quadrature."""
    domain = integrals[0].ufl_domain()
    scalarize = Scalarizer(domain.geometric_dimension)
    with deep_recursion():
        integrand = total([scalarize(integral.integrand(), [()])[0] for integral in integrals])
    degree = integrals[0].metadata().get("quadrature_degree", -1)
    needs = _needs(integrand, domain)
    terms: dict[Expr, dict[Term, Any]] = {}
    for node, most in needs.items():
        if most <= _Needs.POSITION:
            terms[node] = {Term(): node}
        elif (leaf := scalarize.leaves.get(node)) and isinstance(leaf.terminal, ufl.Argument):
            orders = (sum(leaf.alpha) * (leaf.terminal.number() == i) for i in (0, 1))
            terms[node] = {Term(*orders): _weight(leaf)}
        else:
            parts = defaultdict(list)
            for term, data in _expanded(node, [terms[operand] for operand in node.ufl_operands]):
                parts[term].append(data)
            terms[node] = {term: total(summands) for term, summands in parts.items()}
    return terms[integrand], default_degree(integrand) if degree < 0 else degree


def _weight(leaf: Leaf) -> Expr:
    """What stands for an argument. Unequal numbers keep the data of like terms from cancelling."""
    digits = (*leaf.component, *leaf.alpha[1:])
    return ufl.as_ufl(1 / (1 + sum(digit / np.pi**i for i, digit in enumerate(digits))))


def _expanded(node: Expr, operands: list[dict[Term, Any]]) -> Iterator[tuple[Term, Expr]]:
    """The terms of a node that is not data, from those of its operands."""
    match node:
        case classes.Sum() | classes.Conj() | classes.Real() | classes.Imag():
            for operand in operands:
                yield from operand.items()
        case classes.Product():
            for s, f in operands[0].items():
                for t, g in operands[1].items():
                    yield (
                        Term(s.test + t.test, s.trial + t.trial, s.has_factor or t.has_factor),
                        f * g,
                    )
        case classes.Division() if operands[1].get(Term()) is not None and len(operands[1]) == 1:
            yield from ((term, f / operands[1][Term()]) for term, f in operands[0].items())
        case classes.Conditional() if Term() in operands[0]:
            condition, yes, no = operands[0][Term()], *operands[1:]
            for term in yes | no:
                yield term, ufl.conditional(condition, yes.get(term, 0), no.get(term, 0))
        case classes.Division() | classes.Conditional():
            for operand in operands[:1] if isinstance(node, classes.Division) else operands[1:]:
                yield from ((term._replace(has_factor=True), f) for term, f in operand.items())
        case _:
            yield Term(has_factor=True), _ONE

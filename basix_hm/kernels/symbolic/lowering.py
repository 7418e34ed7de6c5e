"""Take a form or an expression apart, into scalar integrands and the rules for them."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import ufl
from numpy.typing import NDArray
from ufl.algorithms.analysis import extract_constants
from ufl.algorithms.apply_restrictions import apply_restrictions
from ufl.algorithms.check_arities import check_integrand_arity
from ufl.algorithms.comparison_checker import CheckComparisons
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.classes import Zero
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dag

from basix_hm.kernels.bases.jets import Derivative, li_wu_derivative
from basix_hm.kernels.symbolic.default_rule import default_degree
from basix_hm.kernels.symbolic.differentiate import ZERO, Leaf, rebuilt, total
from basix_hm.kernels.symbolic.rules import KINDS, Rule, quadrature
from basix_hm.kernels.symbolic.scalarize import Scalarizer

# On a curved cell the default rule is higher by this much for each degree of the geometry. That
# covers the volume element, and the leading terms of the displacement in the polynomials.
_EXTRA_PER_GEOMETRY_DEGREE = 2


class Part(NamedTuple):
    """An integrand, or the components of an expression, and the points for each kind of cell."""

    scalars: tuple[Expr, ...]
    on_straight: Rule
    on_curved: Rule


class Lowered:
    """A form or an expression, as scalar operations on leaves.

    Attributes:
        domain: That of the integrals or points.
        arguments, coefficients, constants: In UFL's order, which is that of a kernel's arrays.
        leaves: The meaning of each leaf.
        integrals: The parts for each kind of integral and subdomain, which is -1 for everywhere.
            An expression has a single part.
        vanished, excess: As in `Description`.
    """

    def __init__(self, ufl_object: ufl.Form | Expr, domain: ufl.Mesh, is_complex: bool) -> None:
        self.domain, self._is_complex = domain, is_complex
        self.arguments = ufl.algorithms.extract_arguments(ufl_object)
        self.coefficients = ufl.algorithms.extract_coefficients(ufl_object)
        self.constants = extract_constants(ufl_object)
        self._scalarize = Scalarizer(domain.geometric_dimension)
        self.leaves = self._scalarize.leaves
        self.integrals: dict[tuple[str, int], tuple[Part, ...]] = {}
        self.vanished, self.excess = False, 0

    def scalars(self, expression: Expr) -> list[Expr]:
        """All components."""
        scalars = self._scalarize(expression, list(np.ndindex(expression.ufl_shape)))
        if self._is_complex:
            return scalars
        return list(remove_complex_nodes(ufl.classes.ExprList(*scalars)).ufl_operands)

    def nodes_in(self, scalars: Iterable[Expr]) -> dict[Expr, Leaf]:
        """The leaves that `scalars` use."""
        found, seen, stack = {}, set(), list(scalars)
        while stack:
            if (node := stack.pop()) not in seen:
                seen.add(node)
                if node in self.leaves:
                    found[node] = self.leaves[node]
                else:
                    stack += node.ufl_operands
        return found

    def derivatives_in(self, scalars: Iterable[Expr], function: Expr) -> list[Derivative]:
        """Those that `scalars` take of the Li-Wu fields of a function."""
        leaves = (leaf for leaf in self.nodes_in(scalars).values() if leaf.terminal == function)
        ordered = sorted(leaves, key=lambda leaf: (leaf.component, leaf.alpha))
        return list(filter(None, map(li_wu_derivative, ordered)))

    def within_degree(self, scalars: list[Expr]) -> list[Expr]:
        """`scalars` without the derivatives above the degree of a Li-Wu field."""
        new = {
            node: ZERO if (found := li_wu_derivative(leaf)) and found.degree < 0 else node
            for node, leaf in self.nodes_in(scalars).items()
        }

        def replaced(node: Expr) -> Expr:
            if node not in new:
                operands = list(map(replaced, node.ufl_operands))
                new[node] = rebuilt(node, operands) if operands else node
            return new[node]

        return list(map(replaced, scalars)) if ZERO in new.values() else scalars


def _check_point(kind: str, leaves: Iterable[Leaf]) -> None:
    """Refuse integrals that read a discontinuous value from one arbitrary cell."""
    for leaf in leaves:
        if (derivative := li_wu_derivative(leaf)) and (basis := derivative.field.basis):
            orders = {dof.order for dof in basis.dofs if len(dof.entity) == 1}
            if not ((kind == "vertex" or basis.n == 2) and sum(leaf.alpha) in orders):
                raise NotImplementedError(
                    f"This {kind} integral is not defined: for m={basis.m}, derivatives "
                    f"of order {sum(leaf.alpha)} differ between the cells that meet at a "
                    f"{kind}. For a point load, use basix_hm.point_load."
                )
        elif kind == "vertex" and isinstance(leaf.terminal, ufl.classes.FormArgument):
            if leaf.terminal.ufl_element().discontinuous:
                raise TypeError("A vertex integral of a discontinuous function is not defined.")


def _check_sides(kind: str, nodes: dict[Expr, Leaf]) -> None:
    """Refuse what has two values on a facet without a side, and a side that does not exist."""
    for node, leaf in nodes.items():
        if kind == "interior_facet":
            sides = dict.fromkeys(ufl.domain.extract_domains(node), "+")
            apply_restrictions(node, default_restrictions=sides)
        elif leaf.side == "-":
            raise ValueError('Only dS has a side ("-"), which jump and avg use too.')


def _excess(lowered: Lowered, scalars: list[Expr]) -> int:
    """The order of the derivatives on both of two arguments, if that is above m; else 0."""
    orders = []
    for argument in lowered.arguments:
        taken = [(sum(d.alpha), d.field.basis) for d in lowered.derivatives_in(scalars, argument)]
        orders.append(max((k for k, basis in taken if basis and k > basis.m), default=0))
    return min(orders) if len(orders) == 2 else 0


def _part(lowered: Lowered, integral: ufl.Integral, scalar: Expr, degree: int) -> Part:
    """An integrand with the rules of an integral's measure, whose default has this degree."""
    kind, n = integral.integral_type(), lowered.domain.topological_dimension
    terminals = {leaf.terminal for leaf in lowered.nodes_in([scalar]).values()}
    functions = [f for f in terminals if isinstance(f, ufl.classes.FormArgument)]
    has_submesh = any(f.ufl_element().cell.topological_dimension < n for f in functions)
    # Both cells at a facet must take the same points, and so must a cell and a submesh of facets.
    is_oriented = kind == "interior_facet" or has_submesh
    geometry = lowered.domain.ufl_coordinate_element().degree
    defaults = degree, degree + _EXTRA_PER_GEOMETRY_DEGREE * geometry * (geometry > 1)
    rules = (quadrature(n, kind, integral.metadata(), d, functions, is_oriented) for d in defaults)
    return Part((scalar,), *rules)


def lower_form(form: ufl.Form, is_complex: bool) -> Lowered:
    """The integrals of a form. All terms of a measure share one rule, as they do in FFCx."""
    lowered = Lowered(form, form.integrals()[0].ufl_domain(), is_complex)
    measures = defaultdict(list)
    for i in form.integrals():
        if i.integral_type() not in KINDS:
            raise NotImplementedError(f"DOLFINx has no integrals of type {i.integral_type()}.")
        measures[i.integral_type(), i.subdomain_id(), repr(i.metadata())].append(i)

    parts: dict[tuple[str, int], list[Part]] = defaultdict(list)
    zeros: dict[tuple[str, int], list[Part]] = defaultdict(list)
    in_cells, has_terms = [], False
    for (kind, subdomains, _), integrals in measures.items():
        whole = total([lowered.scalars(i.integrand())[0] for i in integrals])
        if is_complex:
            whole = map_expr_dag(CheckComparisons(), whole)
        if not isinstance(whole, Zero):
            check_integrand_arity(whole, lowered.arguments, is_complex)
            has_terms = True
        _check_sides(kind, nodes := lowered.nodes_in([whole]))
        if kind in ("vertex", "ridge"):
            _check_point(kind, nodes.values())
        in_cells += [whole] * (kind == "cell")
        (scalar,) = lowered.within_degree([whole])
        part = _part(lowered, integrals[0], scalar, default_degree(whole))
        for subdomain in _numbers(subdomains):
            (zeros if isinstance(scalar, Zero) else parts)[kind, subdomain].append(part)

    # A form needs one integral, but a needless one over facets would widen its matrix.
    kept = parts or dict([min(zeros.items(), key=lambda item: KINDS.index(item[0][0]))])
    for key in sorted(kept, key=lambda key: (KINDS.index(key[0]), key[1])):
        lowered.integrals[key] = tuple(kept[key])
    lowered.vanished, lowered.excess = has_terms and not parts, _excess(lowered, in_cells)
    return lowered


def _numbers(subdomains: Any) -> list[int]:
    """UFCx's numbers for the subdomains of a measure."""
    if isinstance(subdomains, tuple):
        return [number for one in subdomains for number in _numbers(one)]
    if subdomains in ("everywhere", "otherwise"):
        return [-1]
    if subdomains < -1:
        raise ValueError(f"The number of a subdomain cannot be negative, but it is {subdomains}.")
    return [int(subdomains)]


def lower_expression(expression: Expr, points: NDArray[np.float64], is_complex: bool) -> Lowered:
    """The components of an expression, at points of the reference cell or of its facets."""
    domain = max(ufl.domain.extract_domains(expression), key=lambda d: d.topological_dimension)
    lowered, n = Lowered(expression, domain, is_complex), domain.topological_dimension
    if len(lowered.arguments) > 1:
        raise NotImplementedError("An Expression can have at most one test or trial function.")
    if points.shape[1] not in (n, n - 1):
        raise ValueError(f"Points with {points.shape[1]} coordinates lie in no cell or facet here.")
    whole = lowered.scalars(expression)
    _check_sides("cell", lowered.nodes_in(whole))
    scalars = lowered.within_degree(whole)
    pairs = zip(whole, scalars, strict=True)
    lowered.vanished = any(
        isinstance(new, Zero) and not isinstance(old, Zero) for old, new in pairs
    )
    rule = Rule(n, np.asarray(points, float), is_oriented=True)
    lowered.integrals["cell", -1] = (Part(tuple(scalars), rule, rule),)
    return lowered

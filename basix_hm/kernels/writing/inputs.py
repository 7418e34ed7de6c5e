"""The leaves of an integrand at the points of a rule."""

from typing import Any

import basix
import numpy as np
import ufl
from numpy.typing import NDArray
from ufl import classes
from ufl.core.expr import Expr

from basix_hm.geometry.curved_dofs import orthonormal_at
from basix_hm.kernels.bases import curved
from basix_hm.kernels.bases.jets import (
    Derivative,
    Field,
    flat_index,
    li_wu_derivative,
    stock_fields,
)
from basix_hm.kernels.bases.steps import link_products
from basix_hm.kernels.source import SMALL_TABLE, array, loop, scratch
from basix_hm.kernels.symbolic.differentiate import Leaf
from basix_hm.kernels.symbolic.pullback import straight_domain
from basix_hm.kernels.symbolic.rules import Rule
from basix_hm.kernels.tracer import Variable, literal, needed, statements
from basix_hm.kernels.writing.cells import Cells
from basix_hm.kernels.writing.pointwise import Factors, Pointwise
from basix_hm.reference.polynomials import normalisation

# Entries of a stock element's table differ by round-off if they are this close.
_SAME_ENTRY = 1e-14


class Points:
    """The points of one rule in a kernel. Its tables and arrays run over them fastest, by q.

    Attributes:
        factors: Records an expression at these points.
        polynomials: For the terms that are derivatives of a Li-Wu coefficient: which of which.
    """

    def __init__(self, cells: Cells, rule: Rule, name: str) -> None:
        self.cells, self.rule, self.name, self.count = cells, rule, name, len(rule)
        self._source, self._tracer = cells.source, cells.tracer
        self.factors = Pointwise(cells.tracer, self._leaf, cells.source.is_complex)
        self.polynomials: dict[Variable, tuple[ufl.Coefficient, Derivative]] = {}
        self._sums: dict[Variable, str] = {}
        self._tabulated: dict[Any, NDArray[np.float64]] = {}
        self._curved_degrees: dict[int, int] = {}

    def stock_table(self, derivative: Derivative) -> NDArray[np.float64]:
        """A derivative by X of a stock basis: (rows of `Rule.in_cell`, DOFs, points)."""
        element, X, order = derivative.field.element, self.rule.in_cell, sum(derivative.alpha)
        if (element, order) not in self._tabulated:
            if element.cell.topological_dimension < self.cells.n:
                X = np.broadcast_to(self.rule.points, (len(X), *self.rule.points.shape))
            table = np.array([element.tabulate(order, np.array(points)) for points in X])
            whole = np.rint(table)
            self._tabulated[element, order] = np.where(
                abs(table - whole) < _SAME_ENTRY, whole, table
            )
        row = basix.index(*derivative.alpha) if order else 0
        return self._tabulated[element, order][:, row].swapaxes(1, 2)

    def pointer(self, table: NDArray[np.float64], side: int) -> str:
        """In C, a cell's row of a table."""
        return f"({self._source.table(table)} + {table[0].size} * {self.rule.variant(side)})"

    def table(self, derivative: Derivative) -> str:
        """In C, the matrix that takes a derivative's slot to the points: (rows, points)."""
        side = derivative.side
        if derivative.field.basis is None:
            return self.pointer(self.stock_table(derivative), side)
        if self.cells.curved:
            self._curved_degrees[side] = max(derivative.degree, self._curved_degrees.get(side, 0))
            return f"{self.name}_modes_{side}"
        modes = orthonormal_at(derivative.degree, self.rule.in_cell)
        return self.pointer(modes.swapaxes(1, 2), side)

    def weight(self) -> Variable:
        """The term for the weight of the quadrature."""
        assert self.rule.weights is not None
        return self._tracer.term(f"{self._source.table(self.rule.weights)}[q]", varies=True)

    def _leaf(self, node: Expr) -> Factors | None:
        cells = self.cells
        if leaf := cells.pullback.leaves.get(node):
            return self._pulled_back(leaf)
        if (leaf := cells.lowered.leaves.get(node)) is None:
            return None
        if isinstance(leaf.terminal, ufl.Constant):
            return {(): cells.constant(leaf)}
        if derivative := li_wu_derivative(leaf):
            return self._of_function(leaf.terminal, derivative)
        if isinstance(leaf.terminal, classes.GeometricFacetQuantity):
            if self.rule.dimension != cells.n - 1:
                raise ValueError(f"{type(leaf.terminal).__name__} exists on facets only.")
        return self.factors(cells.pullback.of(leaf))

    def _pulled_back(self, leaf: Leaf) -> Factors:
        side = int(leaf.side == "-")
        if isinstance(leaf.terminal, classes.ReferenceValue):
            (f,) = leaf.terminal.ufl_operands
            field = list(stock_fields(f.ufl_element()))[flat_index(leaf)]
            assert field
            return self._of_function(f, Derivative(field, leaf.alpha, side))
        if isinstance(leaf.terminal, classes.QuadratureWeight):
            return {(): self.weight()}
        if not isinstance(leaf.terminal, classes.SpatialCoordinate):
            return {(): self.cells.quantity(leaf)}
        start = self.cells.first_coordinate(side) + leaf.component[0]
        # Small cells far from the origin would lose digits otherwise.
        origin = f" - x[{start}]" if self.cells.curved and any(leaf.alpha) else ""
        node = f"(x[{start} + 3 * {{}}]{origin})"
        return {(): self._stock_sum(self._of_geometry(leaf.alpha, side), node, False)}

    def _of_geometry(self, alpha: tuple[int, ...], side: int) -> Derivative:
        straight = straight_domain(self.cells.n).ufl_coordinate_element().sub_elements[0]
        element = self.cells.curved or straight
        return Derivative(Field(element, None, range(element.dim)), alpha, side)

    def _of_function(self, f: Expr, derivative: Derivative) -> Factors:
        field, is_complex = derivative.field, self._source.is_complex
        if isinstance(f, ufl.Argument):
            is_zero = field.basis is None and not self.stock_table(derivative).any()
            return {} if is_zero else {((self.cells.lowered.arguments.index(f), derivative),): 1}
        if field.basis is None:
            start = self.cells.first_dof(f, derivative.side) + field.dofs.start
            dof = f"w[{start} + {field.dofs.step} * {{}}]"
            return {(): self._stock_sum(derivative, dof, is_complex)}
        modes = self.cells.modes(f, derivative)
        if derivative.degree == 0:
            mode = self._tracer.term(f"{modes}[0]", is_complex=is_complex)
            return {(): mode * float(normalisation(self.cells.n, 0)[0])}
        term, name = self._array(is_complex)
        self._sums[term] += self.product(derivative, modes, name)
        self.polynomials[term] = f, derivative
        return {(): term}

    def _array(self, is_complex: bool) -> tuple[Variable, str]:
        """A new array over the points: its term, and its name."""
        name = f"{self.name}_{len(self._sums)}"
        term = self._tracer.term(f"{name}[q]", varies=True, is_complex=is_complex)
        self._sums[term] = scratch(name, self.count, "scalar" if is_complex else "double")
        return term, name

    def _stock_sum(self, derivative: Derivative, dof: str, is_complex: bool) -> Any:
        """The term for a derivative of a stock field. `dof` is a template for its DOFs in C."""
        table = self.stock_table(derivative)
        if abs(table - table[:1, :, :1]).max() <= _SAME_ENTRY * abs(table).max():
            return sum(
                self._tracer.term(dof.format(p), is_complex=is_complex) * float(value)
                for p, value in enumerate(table[0, :, 0])
            )
        term, name = self._array(is_complex)
        step = f"{name}[q] += {self.table(derivative)}[{self.count} * p + q] * {dof.format('p')};"
        self._sums[term] += loop(derivative.size, loop(self.count, step, "q"), "p")
        return term

    def product(self, derivative: Derivative, x: str, y: str, transpose: bool = False) -> str:
        """Code that adds to y the values of the slot x at the points, or does the transpose."""
        table, count = self.table(derivative), self.count
        if derivative.size * count > SMALL_TABLE:
            link_products(self._source)
            name = "hm_transpose_times" if transpose else "hm_times"
            return f"{name}({count}, {derivative.size}, {table}, {count}, {x}, {y});\n"
        old, new = (f"{x}[q]", f"{y}[p]") if transpose else (f"{x}[p]", f"{y}[q]")
        step = f"{new} += {table}[{count} * p + q] * {old};"
        return loop(derivative.size, loop(count, step, "q"), "p")

    def evaluate(self, results: list[Any]) -> tuple[str, list[str]]:
        """Code that computes terms at all points, and the array that it fills for each.

        Before it, the kernel must declare the terms that are constant in the cell, and make the
        `curved_modes`.
        """
        terms = [term for term in needed(results) if term.varies]
        # One array for all, since hundreds of small ones could overflow the stack.
        distinct = dict.fromkeys(map(literal, results))
        names = {text: f"({self.name}_D + {i * self.count})" for i, text in enumerate(distinct)}
        code = "".join(self._sums.get(term, "") for term in terms)
        code += array(f"{self.name}_D", len(names) * self.count)
        stores = "".join(f"{name}[q] = {text};\n" for text, name in names.items())
        code += loop(self.count, statements(terms) + stores, "q")
        return code, [names[literal(result)] for result in results]

    def curved_modes(self) -> str:
        """The code for the tables of a curved cell that have been asked for."""
        code = ""
        for side, degree in self._curved_degrees.items():
            geometry = self.cells.geometry
            Y = self.cells.values(curved.straight_nodes(self.cells.n, geometry.dim), side)
            shape = self.table(self._of_geometry((0,) * self.cells.n, side))
            result = f"{self.name}_modes_{side}"
            code += curved.modes_at(self._source, geometry, degree, Y, shape, self.count, result)
        return code

"""The body of a kernel for a number, a vector or the values of an expression."""

from typing import Any

import ufl

from basix_hm.kernels.bases.jets import Derivative, Jet
from basix_hm.kernels.bases.program import jet_program
from basix_hm.kernels.source import loop, scratch
from basix_hm.kernels.symbolic.differentiate import Leaf
from basix_hm.kernels.symbolic.lowering import Part
from basix_hm.kernels.symbolic.pullback import straight_domain
from basix_hm.kernels.tracer import literal, needed, statements
from basix_hm.kernels.writing.cells import Cells
from basix_hm.kernels.writing.inputs import Points
from basix_hm.kernels.writing.pointwise import Factors, split_linear
from basix_hm.reference.polynomials import normalisation

_MEASURES = [
    ufl.JacobianDeterminant,
    ufl.classes.FacetJacobianDeterminant,
    ufl.classes.RidgeJacobianDeterminant,
]


class Kernel:
    """Collects the code of a kernel, which adds its result to A.

    Attributes:
        code: What follows the terms that are constant in the cell.
    """

    def __init__(self, cells: Cells) -> None:
        self.cells, self.code = cells, ""
        self._points: list[Points] = []
        self._results: list[Any] = []

    def points(self, part: Part) -> Points:
        """Those of a part."""
        rule = part.on_curved if self.cells.curved else part.on_straight
        self._points.append(Points(self.cells, rule, f"P{len(self._points)}"))
        return self._points[-1]

    def integrand(self, part: Part) -> tuple[Points, Factors]:
        """The points of a part, and its factors times the Jacobian of the integral."""
        points, n, scale = self.points(part), self.cells.n, 1
        if d := points.rule.dimension:
            measure = Leaf(_MEASURES[n - d](straight_domain(n)), (), (0,) * n, None)
            scale = points.factors(abs(self.cells.pullback.of(measure)))[()]
        return points, {key: f * scale for key, f in points.factors(part.scalars[0]).items()}

    def is_exact(self, points: Points, *derivatives: Derivative) -> bool:
        """Whether the rule gives the integral of this product of Li-Wu derivatives over the cell.

        No points are then needed, as the modes are orthonormal.
        """
        in_straight_cell = points.rule.dimension == self.cells.n and not self.cells.curved
        return (
            in_straight_cell
            and all(derivative.field.basis for derivative in derivatives)
            and sum(derivative.degree for derivative in derivatives) <= points.rule.degree
        )

    def constant(self, term: Any) -> str:
        """In C, a term that is constant in the cell."""
        self._results.append(term)
        return literal(term)

    def at_points(self, points: Points, terms: list[Any]) -> list[str]:
        """Compute terms at the points, and return the names of the arrays."""
        self._results += terms
        code, names = points.evaluate(terms)
        self.code += code
        return names

    def body(self) -> str:
        """All the code."""
        constants = statements(term for term in needed(self._results) if not term.varies)
        tables = "".join(points.curved_modes() for points in self._points)
        return self.cells.opening() + tables + constants + self.code


def functional(cells: Cells, parts: tuple[Part, ...]) -> str:
    """The kernel of a form without arguments."""
    kernel = Kernel(cells)
    for points, factors in map(kernel.integrand, parts):
        (values,) = kernel.at_points(points, [factors.get((), 0) * points.weight()])
        # A is the sum over all cells so far, which would round each point's share.
        total = loop(points.count, f"sum += {values}[i];")
        kernel.code += f"{{ scalar sum = 0; {total}*A += sum; }}\n"
    return kernel.body()


def _exact_terms(kernel: Kernel, points: Points, test: Derivative, factor: Any, slot: str) -> Any:
    """Add the terms of a test derivative that need no quadrature, and return the other ones.

    They are the constants, and constant multiples of derivatives of Li-Wu coefficients.
    """
    if not kernel.is_exact(points, test):
        return factor
    exact = {t for t, (_, d) in points.polynomials.items() if kernel.is_exact(points, test, d)}
    linear, rest = split_linear(factor, exact, {})
    for term, c in linear.items():
        if term is None:
            # Only the first mode has a mean.
            count, modes = 1, literal(1 / normalisation(kernel.cells.n, 0)[0])
        else:
            f, derivative = points.polynomials[term]
            count, modes = (
                min(test.size, derivative.size),
                kernel.cells.modes(f, derivative) + "[p]",
            )
        kernel.code += loop(count, f"{slot}[p] += {kernel.constant(c)} * {modes};", "p")
    return rest


def vector(cells: Cells, parts: tuple[Part, ...]) -> str:
    """The kernel of a linear form.

    It sums on the test function's jet first. The modes keep the round-off low, as they do for a
    coefficient; see docs/architecture.md.
    """
    kernel, dim = Kernel(cells), cells.lowered.arguments[0].ufl_element().dim
    jets = [Jet(dim) for _ in range(cells.sides)]
    for points, factors in map(kernel.integrand, parts):
        varying = {}
        for ((_, test),), factor in factors.items():
            slot = f"(R{test.side} + {jets[test.side].rows(test).start})"
            if (rest := _exact_terms(kernel, points, test, factor, slot)) != 0:
                varying[test, slot] = rest * points.weight()
        arrays = kernel.at_points(points, list(varying.values()))
        for (test, slot), D in zip(varying, arrays, strict=True):
            kernel.code += points.product(test, D, slot, transpose=True)
    for side, jet in enumerate(jets):
        if jet.size:
            program = jet_program(jet, cells.curved)
            kernel.code = scratch(f"R{side}", jet.size) + kernel.code
            kernel.code += cells.run(program, side, f"R{side}, A + {side * dim}", 1, True, "i", "i")
    return kernel.body()


def expression(cells: Cells, parts: tuple[Part, ...]) -> str:
    """The kernel of an expression. A has the shape (points, components, DOFs of an argument)."""
    kernel, (part,) = Kernel(cells), parts
    points, components, arguments = kernel.points(part), len(part.scalars), cells.lowered.arguments
    terms = {
        (i, key): factor
        for i, scalar in enumerate(part.scalars)
        for key, factor in points.factors(scalar).items()
    }
    arrays = dict(zip(terms, kernel.at_points(points, list(terms.values())), strict=True))
    if not arguments:
        stores = "".join(f"A[{components} * q + {i}] += {D}[q];\n" for (i, _), D in arrays.items())
        kernel.code += loop(points.count, stores, "q")
        return kernel.body()

    if not all(key for _, key in terms):
        raise ValueError("An Expression must be linear in its test or trial function.")
    jet = Jet(arguments[0].ufl_element().dim, (key[0][1] for _, key in terms))
    kernel.code += scratch("R", points.count * components * jet.size)
    for (i, ((_, derivative),)), D in arrays.items():
        row = f"R[({components} * q + {i}) * {jet.size} + {jet.rows(derivative).start} + p]"
        step = f"{row} += {points.table(derivative)}[{points.count} * p + q] * {D}[q];"
        kernel.code += loop(points.count, loop(derivative.size, step, "p"), "q")
    layout = points.count * components, True, f"k * {jet.size} + i", f"k * {jet.dim} + i"
    kernel.code += cells.run(jet_program(jet, cells.curved), 0, "R, A", *layout)
    return kernel.body()

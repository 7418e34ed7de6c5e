"""What a kernel computes once for its cell, or for the two cells at a facet."""

from itertools import accumulate
from typing import Any

import basix
import numpy as np
import ufl
from ufl import classes

from basix_hm.elements import CELLS
from basix_hm.kernels.bases.jets import Derivative, Jet, flat_index
from basix_hm.kernels.bases.program import Program, jet_program
from basix_hm.kernels.bases.steps import write_program
from basix_hm.kernels.source import Shared, Source, array, scratch
from basix_hm.kernels.symbolic.differentiate import Leaf
from basix_hm.kernels.symbolic.lowering import Lowered
from basix_hm.kernels.symbolic.pullback import Pullback
from basix_hm.kernels.tracer import Tracer
from basix_hm.reference.dofs import sub_simplices

# Basix's tables, with a row for each facet or ridge.
_BY_ENTITY = {
    classes.ReferenceNormal: basix.cell.facet_outward_normals,
    classes.CellFacetJacobian: basix.cell.facet_jacobians,
    classes.CellRidgeJacobian: basix.cell.edge_jacobians,
    classes.ReferenceFacetVolume: basix.cell.facet_reference_volumes,
}


class Cells:
    """The data of a kernel: w holds the coefficients' DOFs, c the constants and x the nodes.

    Attributes:
        sides: The number of cells.
        curved: The scalar element of the geometry, if the kernel is for curved cells.
        tracer: Records the kernel's arithmetic.
    """

    def __init__(self, source: Source, lowered: Lowered, sides: int, is_curved: bool) -> None:
        self.source, self.lowered, self.sides = source, lowered, sides
        self.n = lowered.domain.topological_dimension
        self.geometry = lowered.domain.ufl_coordinate_element().sub_elements[0]
        self.curved = self.geometry if is_curved else None
        self.tracer, self.pullback = Tracer(), Pullback(self.n, is_curved)
        sizes = (sides * f.ufl_element().dim for f in lowered.coefficients)
        self._starts = dict(zip(lowered.coefficients, accumulate(sizes, initial=0), strict=False))
        self._routines: dict[str, str] = {}
        self._jets: dict[tuple[ufl.Coefficient, int], Jet] = {}

    def first_coordinate(self, side: int) -> int:
        """The place in x of a cell's nodes."""
        return 3 * self.geometry.dim * side

    def first_dof(self, f: ufl.Coefficient, side: int) -> int:
        """The place in w of a coefficient's DOFs."""
        return self._starts[f] + side * f.ufl_element().dim

    def values(self, routine: Shared, side: int) -> str:
        """The name of an array with the values of a routine."""
        name = f"{self.source.link(routine)}_{side}"
        call = f"{routine.name}(x + {self.first_coordinate(side)}, {name});\n"
        self._routines[name] = array(name, routine.size, "double") + call
        return name

    def run(self, program: Program, side: int, arrays: str, *layout: Any) -> str:
        """The call of a program on two arrays. `layout` goes to `write_program`."""
        name, routines = write_program(self.source, program, *layout)
        return f"{name}({', '.join([arrays, *(self.values(r, side) for r in routines)])});\n"

    def modes(self, f: ufl.Coefficient, derivative: Derivative) -> str:
        """In C, a pointer to the modes of a derivative of a coefficient."""
        jet = self._jets.setdefault((f, derivative.side), Jet(f.ufl_element().dim))
        return f"(W{self.first_dof(f, derivative.side)} + {jet.rows(derivative).start})"

    def constant(self, leaf: Leaf) -> Any:
        """The term for a component of a `Constant`."""
        before = self.lowered.constants[: self.lowered.constants.index(leaf.terminal)]
        place = sum(int(np.prod(c.ufl_shape)) for c in before) + flat_index(leaf)
        return self.tracer.term(f"c[{place}]", is_complex=self.source.is_complex)

    def quantity(self, leaf: Leaf) -> Any:
        """The term for a geometric quantity that is constant in a cell, as UFL leaves them."""
        kind, side, n = type(leaf.terminal), int(leaf.side == "-"), self.n

        def by_entity(table: Any) -> Any:
            column = [row[leaf.component] for row in table]
            return self.tracer.term(f"{self.source.table(column)}[entity[{side}]]")

        def coordinate(vertex: Any) -> Any:
            start = self.first_coordinate(side) + leaf.component[1]
            return self.tracer.term(f"x[{start} + 3 * (int){{}}]", vertex)

        if kind in _BY_ENTITY:
            return by_entity(_BY_ENTITY[kind](CELLS[n]))
        if kind is classes.ReferenceCellVolume:
            return basix.cell.volume(CELLS[n])
        if kind is classes.CellVertices:
            return coordinate(leaf.component[0])
        if kind is classes.CellEdgeVectors:
            a, b = map(coordinate, sub_simplices(n, 1)[leaf.component[0]])
            return a - b
        if kind is classes.FacetEdgeVectors:
            # The ends of each edge of each facet, repeated for each coordinate.
            ends = np.array(sub_simplices(n, 2))[:, sub_simplices(2, 1), None].repeat(n, axis=3)
            a, b = (coordinate(by_entity(ends[:, :, end])) for end in (0, 1))
            return a - b
        raise NotImplementedError(f"{kind.__name__} cannot be used in a form with Li-Wu functions.")

    def opening(self) -> str:
        """The code for the routines and the jets that have been asked for."""
        code = ""
        for (f, side), jet in self._jets.items():
            start, program = self.first_dof(f, side), jet_program(jet, self.curved)
            code += scratch(f"W{start}", jet.size)
            code += self.run(program, side, f"w + {start}, W{start}", 1, False, "i", "i")
        return "".join(self._routines.values()) + code

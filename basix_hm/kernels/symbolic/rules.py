"""The points at which a kernel evaluates its integrand."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import basix
import numpy as np
import ufl
from numpy.typing import NDArray

from basix_hm.elements import CELLS
from basix_hm.geometry.simplices import barycentric
from basix_hm.reference.dofs import sub_simplices

# UFCx's kinds of integral, in its order.
KINDS = "cell", "exterior_facet", "interior_facet", "vertex", "ridge"
# For each dimension of an entity and each of DOLFINx's numbers for its orientation, the order in
# which the cell sees the entity's barycentric coordinates.
_ORIENTATIONS: dict[int, list[tuple[int, ...]]] = {
    0: [(0,)],
    1: [(0, 1), (1, 0)],
    2: [(0, 1, 2), (0, 2, 1), (1, 2, 0), (1, 0, 2), (2, 0, 1), (2, 1, 0)],
}


@dataclass(eq=False)
class Rule:
    """Points on a reference simplex, which stands for the cell or for any of its sub-simplices.

    Attributes:
        n: The dimension of the cell.
        points: Shape (points, dimension of the simplex).
        weights: Of the quadrature, if it is one.
        degree: It integrates polynomials of this degree exactly; -1 if that is not known.
        is_oriented: Whether the points follow the orientation that the mesh gives an entity. Then
            all cells at the entity agree on them.
    """

    n: int
    points: NDArray[np.float64]
    weights: NDArray[np.float64] | None = None
    degree: int = -1
    is_oriented: bool = False

    def __len__(self) -> int:
        return len(self.points)

    @property
    def dimension(self) -> int:
        """That of the simplex."""
        return self.points.shape[1]

    @cached_property
    def in_cell(self) -> NDArray[np.float64]:
        """The points in the reference cell, for each orientation of each entity: (., points, n)."""
        if self.dimension == self.n:
            return self.points[None]
        corners, shares = np.eye(self.n + 1)[:, 1:], barycentric(self.points)
        orders = _ORIENTATIONS[self.dimension][: None if self.is_oriented else 1]
        entities = sub_simplices(self.n, self.dimension)
        return np.array([shares[:, order] @ corners[list(F)] for order in orders for F in entities])

    def variant(self, side: int) -> str:
        """In C, the row of `in_cell` that a cell takes."""
        if self.dimension == self.n:
            return "0"
        count = len(sub_simplices(self.n, self.dimension))
        return (
            f"(entity[{side}]{f' + {count} * permutation[{side}]' * (len(self.in_cell) > count)})"
        )


def quadrature(
    n: int,
    kind: str,
    metadata: Mapping[str, Any],
    default_degree: int,
    functions: Sequence[ufl.Argument | ufl.Coefficient],
    is_oriented: bool,
) -> Rule:
    """The rule that the metadata of a measure ask for, as FFCx reads them."""
    d = {"cell": n, "vertex": 0, "ridge": n - 2}.get(kind, n - 1)
    if d < 0:
        raise ValueError("A mesh of intervals has no ridges to integrate over.")
    scheme, degree = metadata.get("quadrature_rule", "default"), -1
    # A quadrature element has values at the points of its own rule only.
    elements = [f.ufl_element() for f in functions]
    own = [e.custom_quadrature() for e in elements if e.has_custom_quadrature]
    if own:
        points, weights = own[0]
        if any(X.shape != points.shape or not np.allclose(X, points) for X, _ in own):
            raise ValueError("The quadrature elements of one integral must have the same points.")
    elif d == 0:
        points, weights = np.zeros((1, 0)), np.ones(1)
    elif scheme == "custom":
        points, weights = metadata["quadrature_points"], metadata["quadrature_weights"]
    elif scheme == "vertex":
        points = basix.cell.geometry(CELLS[d])
        weights = np.full(d + 1, basix.cell.volume(CELLS[d]) / (d + 1))
    else:
        degree = metadata.get("quadrature_degree", -1)
        degree, polyset = degree if degree >= 0 else default_degree, basix.PolysetType.standard
        # An argument that is a polynomial on parts of the cell gets a rule on each part.
        for f in functions:
            if isinstance(f, ufl.Argument):
                polyset = basix.polyset_superset(CELLS[d], polyset, f.ufl_element().polyset_type)
        rule = basix.quadrature.string_to_type(scheme)
        points, weights = basix.make_quadrature(CELLS[d], degree, rule, polyset)
    weights = np.asarray(weights, float)
    return Rule(n, np.asarray(points, float).reshape(len(weights), d), weights, degree, is_oriented)

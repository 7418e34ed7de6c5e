"""Where in an element of higher order each of its nodes belongs.

A place is a row of whole numbers: the node's barycentric coordinates, times the element's order.
Files list nodes as Gmsh or as VTK does. Converters keep either order whatever the format says, so
the coordinates decide between the two.
"""

from collections.abc import Iterator
from functools import cache
from math import comb
from typing import NamedTuple

import basix
import numpy as np
from numpy.typing import NDArray

from basix_hm.elements import CELLS
from basix_hm.geometry.simplices import Points, barycentric
from basix_hm.io.formats.contents import Block, MeshError

Places = NDArray[np.int64]
Parts = list[tuple[int, ...]]

# The edges and faces whose inner nodes follow the corners, in turn.
_TRIANGLE: Parts = [(0, 1), (1, 2), (2, 0)]
_GMSH: dict[str, Parts] = {
    "tetrahedron": [*_TRIANGLE, (3, 0), (3, 2), (3, 1), (0, 2, 1), (0, 1, 3), (0, 3, 2), (3, 1, 2)],
    "quadrilateral": [(0, 1), (1, 2), (2, 3), (3, 0)],
}
_VTK: dict[str, Parts] = {
    "tetrahedron": [*_TRIANGLE, (0, 3), (1, 3), (2, 3), (0, 1, 3), (2, 3, 1), (0, 3, 2), (0, 2, 1)],
    "quadrilateral": [(0, 1), (1, 2), (3, 2), (0, 3)],
}
# Quadratic elements with further nodes in the middles of faces and cells, which we leave out.
_WITH_BUBBLES = {("triangle", 7), ("tetrahedron", 11), ("tetrahedron", 14), ("tetrahedron", 15)}
# So many elements are enough to tell the orders apart.
_SAMPLE = 1000


class Layout(NamedTuple):
    """The places of an element's first nodes.

    Attributes:
        places: Shape (nodes, corners).
        is_complete: Whether they are all those of a simplex, and not just those on its edges.
    """

    places: Places
    is_complete: bool

    @property
    def order(self) -> int:
        return int(self.places[0, 0])


@cache
def lagrange(dim: int, order: int) -> basix.finite_element.FiniteElement:
    """The element whose nodes are evenly spaced, as those of files are."""
    variant = basix.LagrangeVariant.equispaced
    return basix.create_element(basix.ElementFamily.P, CELLS[dim], order, variant)


def basix_places(dim: int, order: int) -> Places:
    """Those of the nodes of `lagrange`."""
    return np.rint(order * barycentric(lagrange(dim, order).points)).astype(np.int64)


def _places(corners: int, order: int, parts: Parts, inside: bool = True) -> Places:
    """The corners, the inner nodes of `parts`, and then the element's, like a smaller element."""
    if order <= 0:
        return np.zeros((int(order == 0), corners), np.int64)
    unit, steps = np.eye(corners, dtype=np.int64), np.arange(1, order)
    rows = [order * unit]
    for part in [*parts, tuple(range(corners))] if inside else parts:
        if len(part) == 2:
            inner = np.column_stack([order - steps, steps])
        else:
            inner = 1 + _places(
                len(part), order - len(part), _TRIANGLE if len(part) == 3 else parts
            )
        rows.append(inner @ unit[list(part)])
    return np.vstack(rows)


def from_gmsh(dim: int, order: int) -> NDArray[np.intp]:
    """For each node of `lagrange` on a line or a triangle, its position in Gmsh's element."""
    places = _places(dim + 1, order, _TRIANGLE if dim == 2 else [])
    return (basix_places(dim, order)[:, None] == places).all(axis=2).argmax(axis=1)


def _layouts(shape: str, count: int) -> Iterator[Layout]:
    """Those that an element with so many nodes may have."""
    corners, is_simplex = 3 if shape == "triangle" else 4, shape != "quadrilateral"
    for parts in (_GMSH.get(shape, _TRIANGLE), _VTK.get(shape, _TRIANGLE)):
        edges: Parts = [part for part in parts if len(part) == 2]
        for order in range(2, (count - corners) // len(edges) + 2):
            complete = comb(order + corners - 1, order) if is_simplex else (order + 1) ** 2
            has_bubbles = order == 2 and (shape, count) in _WITH_BUBBLES
            if is_simplex and (count == complete or has_bubbles):
                yield Layout(_places(corners, order, parts), True)
            elif count in (complete, corners + len(edges) * (order - 1)):
                yield Layout(_places(corners, order, edges, inside=False), False)


def layout_of(points: Points, block: Block) -> Layout:
    """The layout that puts the nodes of these cells nearest to their places in straight ones."""
    x = points[block.nodes[:: 1 + len(block.nodes) // _SAMPLE]]

    def miss(layout: Layout) -> float:
        count, corners = layout.places.shape
        straight = layout.places @ x[:, :corners] / layout.order
        return float(np.linalg.norm(x[:, :count] - straight, axis=2)[:, corners:].mean())

    if not (layouts := list(_layouts(block.shape, x.shape[1]))):
        raise MeshError(f"The shape of a {block.shape} with {x.shape[1]} nodes is not known.")
    return min(layouts, key=miss)

"""The shape that a file's cells of higher order give its simplices.

A node's bulge is the way from its place in the straight simplex to where it is. Its name is the
sorted list of the vertices whose mean that place is: (a, a, b) lies a third of the way from a to b.
All cells that share a node give it the same name, however the file has numbered it.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np
from numpy.typing import NDArray

from basix_hm.geometry.blending import extension
from basix_hm.io.cleanup.conversions import CURVED, Nodes, Points, in_space
from basix_hm.io.cleanup.rounding import rounding_of
from basix_hm.io.cleanup.simplices import Simplices, row_labels
from basix_hm.io.formats.contents import Block, MeshError, corners
from basix_hm.io.formats.node_order import Layout, Places, basix_places, lagrange, layout_of


def _names(vertices: Nodes, places: Places) -> Nodes:
    """Those of the nodes at some places in each element: (elements, nodes, order)."""
    repeated = [np.repeat(np.arange(len(place)), place) for place in places]
    return np.sort(vertices[:, repeated], axis=2)


def _diagonals(layout: Layout) -> Iterator[tuple[Places, Points]]:
    """The places of the nodes on a quadrilateral's diagonals, and weights of its sides' bulges.

    The diagonals bend with the sides, as in Coons's patch, so that thin cells do not fold over.
    """
    order, unit = layout.order, np.eye(4, dtype=np.int64)
    for start, k in product((0, 1), range(1, order)):
        a, b, c, d = np.roll(unit, -start, axis=0)
        sides = [(order - k) * i + k * j for i, j in ((a, b), (a, d), (b, c), (d, c))]
        shares = np.repeat([1 - k / order, k / order], 2)
        yield (order - k) * a + k * c, shares @ (np.array(sides)[:, None] == layout.places).all(2)


class Bulges:
    """The nodes of a mesh that are off its straight simplices by more than the file's rounding.

    Attributes:
        order: That of the file's cells. It is 1 if they have no further nodes.
    """

    def __init__(self, mesh: Simplices) -> None:
        self._mesh, x = mesh, in_space(mesh.contents.points)
        higher = [block for block in mesh.blocks if block.nodes.shape[1] > corners(block.shape)]
        layouts = [layout_of(x, block) for block in higher] if mesh.dim > 1 else []
        self.order = max((layout.order for layout in layouts), default=1)
        if any(layout.order != self.order for layout in layouts):
            raise MeshError("The mesh mixes cells of several higher orders. Save it with one.")
        self._is_complete = all(layout.is_complete for layout in layouts)
        found = [self._of_block(x, *pair) for pair in zip(higher, layouts, strict=False)]
        self._names = np.vstack([np.empty((0, self.order), np.int64), *(n for n, _ in found)])
        self._bulges = np.vstack([np.empty((0, mesh.dim)), *(bulges for _, bulges in found)])

    def __bool__(self) -> bool:
        return len(self._names) > 0

    def _of_block(self, x: Points, block: Block, layout: Layout) -> tuple[Nodes, Points]:
        """The names and the bulges of a block's nodes that have any."""
        mesh, (count, sides), places = self._mesh, layout.places.shape, layout.places
        nodes, vertices = x[block.nodes[:, :count]], mesh.numbers[block.nodes[:, :sides]]
        bulges = (nodes - places @ nodes[:, :sides] / self.order) @ mesh.frame.axes.T
        # Both the node and the corners are rounded. Short numbers need not be, so there is a limit.
        edges = np.linalg.norm(nodes[:, :sides] - np.roll(nodes[:, :sides], 1, axis=1), axis=2)
        shortest = edges.min(axis=1, where=edges > 0, initial=np.inf, keepdims=True)
        noise = np.minimum(2 * rounding_of(nodes.reshape(-1, 3)), CURVED * shortest)
        bulges[abs(bulges).max(axis=2) <= noise] = 0
        if block.shape == "quadrilateral":
            inner, weights = map(np.array, zip(*_diagonals(layout), strict=True))
            # One with a repeated node is a triangle.
            diagonals = weights @ bulges * (edges > 0).all(axis=1)[:, None, None]
            places, bulges = np.vstack([places, inner]), np.hstack([bulges, diagonals])
        curved = bulges.any(axis=(1, 2))
        names, bulges = _names(vertices[curved], places), bulges[curved]
        kept = bulges.any(axis=2) & (names[..., 0] != names[..., -1])
        return names[kept], bulges[kept]

    def touched(self, simplices: Nodes) -> NDArray[np.intp]:
        """The numbers of those simplices (count, vertices) that may be curved."""
        return np.flatnonzero(np.isin(simplices, self._names).sum(axis=1) > 1)

    def halve(self, cells: Nodes) -> None:
        """Halve the bulges of the nodes of some cells (count, n + 1), also for their neighbours."""
        names = _names(cells, basix_places(self._mesh.dim, self.order)).reshape(-1, self.order)
        own, chosen = np.split(row_labels(np.vstack([self._names, names])), [len(self._names)])
        self._bulges[np.isin(own, chosen)] /= 2

    def of(self, simplices: Nodes) -> Points:
        """The bulges (count, nodes, n) of some edges, faces or cells, in Basix's order of nodes."""
        dim, n = simplices.shape[1] - 1, self._mesh.dim
        names = _names(simplices, basix_places(dim, self.order))
        labels = row_labels(np.vstack([self._names, names.reshape(-1, self.order)]))
        table = np.zeros((labels.max() + 1, n))
        table[labels[: len(self._names)]] = self._bulges
        given = table[labels[len(self._names) :]].reshape(*names.shape[:2], n)
        if self._is_complete:
            return given
        from_edges = extension(lagrange(dim, self.order), 1)
        return from_edges @ given[:, : from_edges.shape[1]]

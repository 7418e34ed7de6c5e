"""Where a straight line runs through the triangles of a mesh, and quadrature along it.

Points of the plane are complex numbers here. Each rank gets what lies in the cells that it owns.
"""

from typing import Any, NamedTuple

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from basix_hm.geometry.simplices import Points
from basix_hm.mesh.cells import Indices, cell_entities, cell_geometry, cell_indices, cell_vertices
from basix_hm.mesh.survey import survey

Array = NDArray[np.float64]

# Once round the reference cell. The side that starts at vertex k is the facet k + 2.
_ROUND = np.array([[0.0, 0], [1, 0], [0, 1], [0, 0]])
# A curved side is searched in so many parts, on each of which it is nearly straight.
_PARTS, _NEWTON_STEPS = 8, 3


class Segment(NamedTuple):
    """A straight line of some length. Its direction has length one."""

    start: complex
    direction: complex
    length: float

    @classmethod
    def between(cls, start: complex, end: complex) -> "Segment":
        """The line with two ends."""
        return cls(start, (end - start) / abs(end - start), abs(end - start))

    def at(self, place: float) -> complex:
        """The point at a distance from the start."""
        return self.start + place * self.direction

    def has(self, places: Array) -> NDArray[np.bool_]:
        """Whether distances from the start lie between the ends."""
        return (places >= 0) & (places <= self.length)

    def coordinates(self, x: Points) -> NDArray[np.complex128]:
        """For points (..., 2), the distance along the line plus i times that to its left."""
        return (x @ [1, 1j] - self.start) / self.direction


class Crossings(NamedTuple):
    """Where a line enters and leaves cells, in turn.

    Attributes:
        cells, X: The cell, and the reference point in it.
        facets, tangents: The facet there, and its direction.
        places: The distance from the line's start.
        leaves: Whether the line leaves the cell.
    """

    cells: Indices
    X: Points
    facets: Indices
    tangents: NDArray[np.complex128]
    places: Array
    leaves: NDArray[np.bool_]

    def where(self, chosen: NDArray[Any]) -> "Crossings":
        """Some of them."""
        columns: list[Any] = [column[chosen] for column in self]
        return Crossings(*columns)


class Rule(NamedTuple):
    """Points of quadrature, each in a cell, and their weights."""

    cells: Indices
    X: Points
    weights: Array


class Chords:
    """The pieces of lines in the cells of a plane mesh, with `points` of Gauss's rule on each."""

    def __init__(self, mesh: Mesh, points: int) -> None:
        self._mesh, self._gauss = mesh, np.polynomial.legendre.leggauss(points)
        cells = cell_indices(mesh)
        self._middles, self._sizes = cell_vertices(mesh, cells).mean(axis=1), survey(mesh).h[cells]

    def crossings(self, line: Segment) -> Crossings:
        """Those in the cells near a line, also beyond its ends."""
        z = line.coordinates(self._middles)
        distances = abs(z - z.real.clip(0, line.length))
        cells = np.flatnonzero(distances < 2 * self._sizes).astype(np.int32)
        geometry = cell_geometry(self._mesh, cells)
        parts = _PARTS if geometry.degree > 1 else 1
        outline = np.linspace(_ROUND[:-1], _ROUND[1:], parts, endpoint=False, axis=1).reshape(-1, 2)
        heights = line.coordinates(geometry.points(outline)).imag
        following = np.roll(heights, -1, axis=1)
        # Round a cell, the sign changes an even number of times.
        c, k = np.nonzero((heights > 0) != (following > 0))
        geometry, steps = geometry[c], (np.roll(outline, -1, axis=0) - outline)[k]
        shares = heights[c, k] / (heights - following)[c, k]
        for _ in range(1 + _NEWTON_STEPS * (parts > 1)):
            X = outline[k] + shares[:, None] * steps
            z = line.coordinates(geometry.points(X[:, None])[:, 0])
            tangents = np.einsum("cij,cj->ci", geometry.jacobians(X[:, None])[:, 0], steps) @ [
                1,
                1j,
            ]
            slopes = (tangents / line.direction).imag
            shares = (shares - z.imag / np.where(slopes, slopes, np.inf)).clip(0, 1)
        facets = cell_entities(self._mesh, 1)[cells[c], (k // parts + 2) % 3]
        order = np.lexsort([z.real, c])
        leaves = np.argsort(order) % 2 == 1
        return Crossings(cells[c], X, facets, tangents / abs(tangents), z.real, leaves).where(order)

    def rule(self, line: Segment) -> Rule:
        """Quadrature over the part of a line that lies in the mesh."""
        crossings, (nodes, weights) = self.crossings(line), self._gauss
        low, high = crossings.places.clip(0, line.length).reshape(-1, 2).T
        halves, middles = (high - low)[high > low] / 2, (high + low)[high > low] / 2
        cells = crossings.cells[::2][high > low].repeat(len(nodes))
        z = line.start + line.direction * (middles[:, None] + np.outer(halves, nodes)).ravel()
        X = cell_geometry(self._mesh, cells).pull_back(np.column_stack([z.real, z.imag]))
        return Rule(cells, X, np.outer(halves, weights).ravel())

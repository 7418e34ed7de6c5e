"""Simplices within the cells of a mesh: how to divide them, and how to integrate over them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations
from math import factorial
from typing import Any, Self

import basix
import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from basix_hm.elements import CELLS
from basix_hm.geometry.quadrature import volumes
from basix_hm.geometry.simplices import Points, barycentric
from basix_hm.mesh.cells import Indices, cell_geometry, chunks
from basix_hm.reference.dofs import sub_simplices

# From cells and reference points, as a `Sampler` takes them, to values (cells, points, kinds).
type Integrands = Callable[[Indices, Points], NDArray[Any]]

# Some of Basix's default rules have points on the sides, which is where the jumps are.
_INSIDE = basix.QuadratureType.gauss_jacobi
# Points at a time, so that the arrays stay in the cache.
_POINTS = 2**14


@dataclass(frozen=True)
class Pieces:
    """Cells, facets or parts of them.

    Attributes:
        mesh, cells: Where each lies.
        corners: In the reference coordinates of that cell: (pieces, d + 1, n).
        origins: The number of the whole cell or facet that it is a part of.
    """

    mesh: Mesh
    cells: Indices
    corners: Points
    origins: NDArray[np.intp]

    @classmethod
    def whole(cls, mesh: Mesh, cells: Indices, facets: Indices | None = None) -> Self:
        """Some cells, or one facet of each, by its number in the cell."""
        n = mesh.topology.dim
        entities = np.eye(n + 1)[:, 1:][np.array(sub_simplices(n, n - (facets is not None)))]
        return cls(
            mesh, cells, entities[0 * cells if facets is None else facets], np.arange(len(cells))
        )

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, which: Any) -> "Pieces":
        return Pieces(self.mesh, self.cells[which], self.corners[which], self.origins[which])

    @property
    def d(self) -> int:
        """Their dimension."""
        return self.corners.shape[1] - 1

    def joined(self, others: Sequence["Pieces"]) -> "Pieces":
        """These and the others."""
        arrays = ((each.cells, each.corners, each.origins) for each in (self, *others))
        return Pieces(self.mesh, *map(np.concatenate, zip(*arrays, strict=True)))

    def halved(self) -> "Pieces":
        """The 2^d equal parts of each."""
        corners = (_halves(self.d) @ self.corners[:, None]).reshape(-1, *self.corners.shape[1:])
        return replace(self[np.arange(len(self)).repeat(2**self.d)], corners=corners)

    def cut(self, levels: NDArray[np.float64]) -> tuple["Pieces", NDArray[np.intp]]:
        """The parts on either side of the zero of a linear function, and the parent of each.

        `levels` are its values at the corners. Each edge on which they change sign is divided.
        """
        parents, table = np.arange(len(self)), np.dstack([self.corners, levels])
        for i, j in combinations(range(self.d + 1), 2):
            (crossed,) = np.nonzero(np.sign(table[:, i, -1]) * table[:, j, -1] < 0)
            copies = table[crossed]
            a, b = copies[:, i], copies[:, j]
            roots = a + (b - a) * a[:, -1:] / (a - b)[:, -1:]
            roots[:, -1] = 0
            table[crossed, i] = copies[:, j] = roots
            parents, table = np.append(parents, parents[crossed]), np.vstack([table, copies])
        return replace(self[parents], corners=table[..., :-1]), parents

    def reference_points(self, points: Points) -> Points:
        """Those for barycentric points. Whole cells share them, which saves much time."""
        are_alike = len(self) and (self.corners == self.corners[0]).all()
        return points @ (self.corners[0] if are_alike else self.corners)

    def volumes(self, points: Points) -> NDArray[np.float64]:
        """The volume of each, if it were stretched all over as at a point: (pieces, points)."""
        geometry = cell_geometry(self.mesh, self.cells)
        straight = volumes(geometry.points(self.reference_points(np.eye(self.d + 1))))
        result, curved = np.tile(straight[:, None], len(points)), geometry.is_curved
        if curved.any():
            J = geometry[curved].jacobians(self[curved].reference_points(points))
            result[curved] = volumes(self.corners[curved, None] @ J.mT)
        return result / factorial(self.d)

    def integrals(
        self, integrands: Integrands, degree: int, scheme: basix.QuadratureType = _INSIDE
    ) -> tuple[NDArray[Any], NDArray[Any]]:
        """Those over each piece (pieces, kinds) by a rule of that degree, and the volumes."""
        X, weights = basix.make_quadrature(CELLS[self.d], degree, scheme)
        points, weights = barycentric(X), weights / weights.sum()
        integrals, sizes = [], []
        for part in [self[part] for part in chunks(len(self), _POINTS // len(X) + 1)] or [self]:
            scaled = weights * part.volumes(points)
            values = integrands(part.cells, part.reference_points(points))
            integrals.append((scaled[:, None] @ values)[:, 0])
            sizes.append(scaled.sum(axis=1))
        return np.concatenate(integrals), np.concatenate(sizes)


@cache
def _halves(d: int) -> NDArray[np.float64]:
    """Freudenthal's: their corners are midpoints (i, j), on the paths from (0, k) to (k, d)."""
    corners, parts = np.eye(d + 1), []
    for k in range(d + 1):
        for steps in combinations(range(d), k):
            i = np.searchsorted(steps, np.arange(d + 1))
            parts.append((corners[i] + corners[k + np.arange(d + 1) - i]) / 2)
    return np.array(parts)

"""Move points onto the nearest of some patches: a file's `snap`."""

from math import comb

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.spatial import KDTree

from basix_hm.geometry.simplices import Points, barycentric, nearest_inside
from basix_hm.io.cleanup.box_search import meeting_boxes
from basix_hm.io.formats.contents import Patches
from basix_hm.io.formats.node_order import basix_places, lagrange

# Each step of the projection gains a factor of distance over radius, which is below a tenth.
_MOST_STEPS = 12
# Points that differ by this part of the largest coordinate are one.
_ROUNDING = 1e-12


def _order(patches: Points, dim: int) -> int:
    return next(k for k in range(1, patches.shape[1]) if comb(k + dim, dim) == patches.shape[1])


def is_bent(patches: Points, dim: int) -> NDArray[np.bool_]:
    """Whether each patch (count, nodes, n) leaves the line or the plane of its vertices."""
    offsets = patches - patches[:, :1]
    tangents = np.linalg.qr(offsets[:, 1 : dim + 1].mT)[0]
    heights = abs(offsets - offsets @ tangents @ tangents.mT).max(axis=(1, 2))
    return heights > _ROUNDING * abs(patches).max(initial=0)


class _Projection:
    """Moves points (count, n) to the nearest patch of dimension `dim`, unless that is flat."""

    def __init__(self, patches: Points, dim: int) -> None:
        order = _order(patches, dim)
        self._vertices, self._is_bent = patches[:, : dim + 1], is_bent(patches, dim)
        self._nodes = KDTree(patches.reshape(-1, patches.shape[2]))
        X = lagrange(dim, order).points
        bulges = patches - barycentric(X) @ self._vertices
        # The bulges as polynomials in the reference point, counted from its centroid.
        self._powers = basix_places(dim, order)[:, 1:]
        self._coefficients = np.linalg.inv(self._monomials(X)[:, 0]) @ bulges
        self._rounding = _ROUNDING * abs(patches).max()
        slack = abs(bulges).max(axis=1) / order
        self._boxes = np.array([patches.min(axis=1) - slack, patches.max(axis=1) + slack])

    def _monomials(self, X: Points) -> Points:
        """Their values and then their derivatives, with shape (points, 1 + dim, monomials)."""
        dim, powers = X.shape[1], self._powers
        table = (X - 1 / (dim + 1))[..., None] ** np.arange(powers.max() + 1)
        lowered = (powers - np.eye(dim + 1, dim, -1, int)[:, None]).clip(0)
        return table[:, np.arange(dim), lowered].prod(axis=3) * np.vstack(
            [powers[:, 0] ** 0, powers.T]
        )

    def _feet(self, patches: NDArray[np.intp], x: Points) -> Points:
        """The point of each patch that is nearest to its x, by the method of Gauss and Newton."""
        origins = self._vertices[patches, 0]
        edges = self._vertices[patches, 1:] - origins[:, None]

        def step(tangents: Points, misses: Points) -> Points:
            return np.linalg.solve(tangents @ tangents.mT, tangents @ misses[..., None])[..., 0]

        X, feet, active = nearest_inside(step(edges, x - origins)), x.copy(), np.arange(len(x))
        for _ in range(_MOST_STEPS):
            bulges = self._monomials(X[active]) @ self._coefficients[patches[active]]
            feet[active] = origins[active] + (X[active, None] @ edges[active])[:, 0] + bulges[:, 0]
            tangents = edges[active] + bulges[:, 1:]
            new = nearest_inside(X[active] + step(tangents, x[active] - feet[active]))
            goes_on = abs((new - X[active])[:, None] @ tangents).max(axis=(1, 2)) > self._rounding
            X[active] = new
            if not len(active := active[goes_on]):
                break
        return feet

    def __call__(self, x: Points) -> Points:
        reach = self._nodes.query(x)[0][:, None]
        nearest, moved = np.full(len(x), np.inf), x.copy()
        for point, patch in meeting_boxes(np.array([x - reach, x + reach]), self._boxes):
            feet = self._feet(patch, x[point])
            distances = np.linalg.norm(feet - x[point], axis=1)
            np.minimum.at(nearest, point, distances)
            best = distances == nearest[point]
            moved[point[best]] = np.where(self._is_bent[patch, None], feet, x[point])[best]
        return moved


class TrueBoundary:
    """Moves points (3, count) near a mesh's boundary onto the true one. It is not collective."""

    def __init__(self, patches: Patches) -> None:
        self._n, self._chords = patches.facets.shape[2], patches.chords
        self._to_facets = _Projection(patches.facets, self._n - 1)
        self._to_ridges = _Projection(patches.ridges, 1) if len(patches.ridges) else None
        self._rounding = _ROUNDING * abs(patches.facets).max()

    def __call__(self, points: ArrayLike) -> Points:
        result = np.array(points, np.float64)
        if result.ndim != 2 or not self._n <= len(result) <= 3 or not np.isfinite(result).all():
            raise ValueError("snap takes finite points in an array of shape (3, count).")
        if result.size:
            x = result[: self._n].T
            moved = self._to_facets(x)
            self._follow_ridges(x, moved)
            x[:] = np.where(abs(moved - x).max(axis=1, keepdims=True) > self._rounding, moved, x)
        return result

    def onto_ridges(self, points: Points) -> Points:
        """Move points (3, count) near the curves along which surfaces meet onto those curves."""
        return self._to_ridges(points.T).T if self._to_ridges and points.size else points

    def _follow_ridges(self, x: Points, moved: Points) -> None:
        """Move the points of straight edges along a ridge onto it, though a flat face is nearer.

        Those edges are known by halving the first mesh's edges again, as refinement has done.
        """
        if self._to_ridges is None or not len(self._chords):
            return
        middles = self._chords.mean(axis=1)
        radii = np.linalg.norm(np.diff(self._chords, axis=1), axis=2) / 2
        balls = np.array([middles - radii, middles + radii])
        for point, chord in meeting_boxes(np.array([x, x]), balls):
            a, b = self._chords[chord].swapaxes(0, 1)
            while True:
                # Only a point in the ball between a and b can come from halving that edge.
                slack = self._rounding * np.linalg.norm(b - a, axis=1)
                inside = ((x[point] - a) * (b - x[point])).sum(axis=1) > slack
                point, a, b, slack = point[inside], a[inside], b[inside], slack[inside]
                if not len(point):
                    break
                hit = np.linalg.norm(np.cross(x[point] - a, b - a), axis=1) <= slack
                moved[point[hit]] = self._to_ridges(x[point[hit]])
                point, a, b = point[~hit], a[~hit], b[~hit]
                c = self._to_ridges((a + b) / 2)
                is_beyond = ((x[point] - c) * (b - a)).sum(axis=1, keepdims=True) > 0
                a, b = np.where(is_beyond, c, a), np.where(is_beyond, b, c)

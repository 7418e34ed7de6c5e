"""The shape of cells: each is the straight simplex through its vertices, plus a displacement.

A point has three names. X is its place in the reference cell, as in DOLFINx, and x its place in
space. Y are the coordinates of x in the straight simplex: the element's polynomials are functions
of those. On a straight cell Y = X.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import basix
import numpy as np
from numpy.typing import NDArray

from basix_hm.elements import CELLS, ROUNDED_ZERO
from basix_hm.reference.geometry import determinant, inverse_jacobian
from basix_hm.reference.transformation import by_coordinate

Points = NDArray[np.float64]

MAX_GEOMETRY_DEGREE = 6
# A cell is straight if no coordinate of a node is further from its place in the straight simplex
# than this part of the largest coordinate of the vertices: the rounding of a mesher's arithmetic.
STRAIGHT = 1e-14
# Where two facets of a cell lie on one smooth wall, its Jacobian vanishes between them, and the
# error of the geometry decides the sign. Up to this part of the largest value, that does no harm.
_HARMLESS_FOLD = 1e-2
# Newton's method for X takes steps of at most this length, and so many. It needs more than five
# only next to a vanishing Jacobian, from which the damping saves it.
_LONGEST_STEP, _MOST_STEPS, _DAMPING = 0.5, 40, 1e-15
# It has arrived if Y is missed by less than this.
_ARRIVED = 1e-13
# It gives up after so many steps outside the cell that fail to halve the miss.
_SETBACKS = 3
# Curved cells at a time, in each dimension. In 3D one may need a megabyte of tables.
_CELLS_AT_A_TIME = {1: 512, 2: 512, 3: 32}


def barycentric(X: Points) -> Points:
    """The barycentric coordinates (..., n + 1) of reference points (..., n)."""
    return np.concatenate([1 - X.sum(axis=-1, keepdims=True), X], axis=-1)


def nearest_inside(X: Points) -> Points:
    """Reference points (..., n), with those outside the cell moved onto its boundary."""
    weights = barycentric(X).clip(0)
    return (weights / weights.sum(axis=-1, keepdims=True))[..., 1:]


def _solved(A: Points, b: Points) -> Points:
    """A^-1 b (n, count) for A (n, n, count), by Cramer's rule: ten times faster than LAPACK."""
    replaced = (np.concatenate([A[:, :j], b[:, None], A[:, j + 1 :]], 1) for j in range(len(A)))
    return np.array([determinant(list(B)) for B in replaced]) / determinant(list(A))


class Simplices:
    """Some cells of a mesh. Indexing gives some of them.

    Methods take reference points X of shape (points, n) if all cells share them, and else of shape
    (cells, points, n).

    Args:
        nodes: The geometry nodes of each cell: (cells, nodes, n).
        element: The scalar Lagrange element of the geometry.

    Attributes:
        vertices: Shape (cells, n + 1, n).
        degree: That of the geometry.
    """

    def __init__(self, nodes: Points, element: basix.finite_element.FiniteElement) -> None:
        self.nodes, self.element = nodes, element
        self.n, self.degree = nodes.shape[2], element.degree
        self.vertices = nodes[:, : self.n + 1]

    def __len__(self) -> int:
        return len(self.nodes)

    def __getitem__(self, cells: Any) -> "Simplices":
        return Simplices(self.nodes[cells], self.element)

    @cached_property
    def displacements(self) -> Points:
        """From the straight simplex to each node: (cells, nodes, n). Zero on straight cells."""
        if self.degree == 1:
            return np.zeros_like(self.nodes)
        moves = self.nodes - self.vertices[:, :1] - self.element.points @ self._edges
        moves[:, : self.n + 1] = 0
        moves[abs(moves).max(axis=(1, 2)) <= STRAIGHT * abs(self.vertices).max(axis=(1, 2))] = 0
        return moves

    @cached_property
    def is_curved(self) -> NDArray[np.bool_]:
        """Whether each cell differs from its straight simplex by more than rounding."""
        if self.degree == 1:
            return np.zeros(len(self), bool)
        return self.displacements.any(axis=(1, 2))

    def curved_chunks(self) -> Iterator[NDArray[np.intp]]:
        """The numbers of the curved cells, few enough at a time for their tables."""
        curved, size = np.flatnonzero(self.is_curved), _CELLS_AT_A_TIME[self.n]
        return (curved[start : start + size] for start in range(0, len(curved), size))

    @cached_property
    def _edges(self) -> Points:
        return self.vertices[:, 1:] - self.vertices[:, :1]

    @cached_property
    def straight_gradients(self) -> Points:
        """The gradient of each coordinate Y_i, as the rows of (cells, n, n)."""
        return np.array(inverse_jacobian(by_coordinate(self.vertices))).transpose(2, 0, 1).copy()

    def _displacement(self, X: Points, order: int = 0) -> Points:
        """Its value (cells, 1, points, n), or its derivatives by X (cells, n, points, n)."""
        table = self.element.tabulate(order, np.ascontiguousarray(X.reshape(-1, self.n)))[..., 0]
        table = table[order:].reshape(len(table) - order, *X.shape[:-1], self.element.dim)
        return np.moveaxis(table, 0, -3) @ self.displacements[:, None]

    def points(self, X: Points) -> Points:
        """The points x: (cells, points, n)."""
        weights = barycentric(X)
        # Exact zeros keep a point of the boundary from slipping across a branch cut.
        weights[abs(weights) < ROUNDED_ZERO] = 0
        if X.ndim == 2 or len(X) == 1:
            # For shared points, one large product is far quicker than one for each cell.
            x = np.tensordot(self.vertices, weights.reshape(-1, self.n + 1), (1, 1)).mT
        else:
            x = weights @ self.vertices
        return x + self._displacement(X)[:, 0] if self.is_curved.any() else x

    def jacobians(self, X: Points) -> Points:
        """The derivatives of x_i by X_j: (cells, points, i, j)."""
        shape = len(self), X.shape[-2], self.n, self.n
        straight = np.broadcast_to(self._edges.swapaxes(1, 2)[:, None], shape)
        if not self.is_curved.any():
            return straight
        return straight + np.moveaxis(self._displacement(X, 1), 1, 3)

    def straight_coordinates(self, X: Points) -> Points:
        """The points Y: (cells, points, n)."""
        if not self.is_curved.any():
            return np.broadcast_to(X, (len(self), *X.shape[-2:]))
        return X + self._displacement(X)[:, 0] @ self.straight_gradients.swapaxes(1, 2)

    def straight_coordinates_of(self, x: Points) -> Points:
        """The coordinates Y (cells, n) of a point x for each cell, inside it or not."""
        offsets = x[:, : self.n] - self.vertices[:, 0]
        return _solved(self._edges.T, offsets.T).T

    def pull_back(self, x: Points) -> Points:
        """The reference points X (cells, n) of a point x for each cell.

        Well outside a curved cell there may be no such point. The result is then NaN.
        """
        Y = self.straight_coordinates_of(x)
        X, active = Y.copy(order="C"), np.flatnonzero(self.is_curved)
        X[active] = nearest_inside(Y[active])
        moves = self.displacements[active] @ self[active].straight_gradients.mT
        identity = np.eye(self.n)[..., None]
        last, setbacks = np.full(len(Y), np.inf), np.zeros(len(Y), int)
        for _ in range(_MOST_STEPS):
            if len(active) == 0:
                break
            # The displacement in the coordinates Y, and then its derivatives by X.
            jet = np.einsum("dpv,pvi->idp", self.element.tabulate(1, X[active])[..., 0], moves)
            misses = (Y[active] - X[active]).T - jet[:, 0]
            sizes, is_outside = abs(misses).max(axis=0), barycentric(X[active]).min(axis=1) < 0
            setbacks[active] += is_outside & (sizes > np.maximum(last[active] / 2, _ARRIVED))
            last[active], goes_on = sizes, (sizes > _ARRIVED) & (setbacks[active] < _SETBACKS)
            active, moves, J = active[goes_on], moves[goes_on], identity + jet[:, 1:, goes_on]
            normal = np.einsum("kip,kjp->ijp", J, J)
            normal += _DAMPING * normal.trace() * identity
            steps = _solved(normal, np.einsum("kip,kp->ip", J, misses[:, goes_on]))
            X[active] += (steps / np.maximum(abs(steps).max(axis=0) / _LONGEST_STEP, 1)).T
        X[self.is_curved & (last > _ARRIVED)] = np.nan
        return X

    def enclosing_planes(self) -> tuple[Points, Points]:
        """Planes parallel to the straight facets, such that normal . x <= level in the whole cell.

        Returns:
            Their unit normals (cells, n + 1, n), and their levels (cells, n + 1).
        """
        gradients = self.straight_gradients
        normals = np.concatenate([gradients.sum(axis=1, keepdims=True), -gradients], axis=1)
        normals /= np.linalg.norm(normals, axis=2, keepdims=True)
        straight = (self.vertices @ normals.mT).max(axis=1)
        # A polynomial is a mean of its coefficients in Bernstein's basis.
        bernstein = basix.tabulate_polynomials(
            basix.PolynomialType.bernstein, CELLS[self.n], self.degree, self.element.points
        )
        moves = np.linalg.inv(bernstein.T) @ self.displacements
        return normals, straight + (moves @ normals.mT).max(axis=1)

    def is_tangled(self) -> NDArray[np.bool_]:
        """Whether each cell folds over itself, or is not finite."""
        tangled = np.zeros(len(self), bool)
        if not self.is_curved.any():
            return tangled
        # The determinant is a polynomial, and this lattice is finer than it needs.
        n, steps = self.n, self.n * (self.degree - 1) + 4
        X = basix.create_lattice(CELLS[n], steps, basix.LatticeType.equispaced, True)
        table = self.element.tabulate(1, X)[1:, :, :, 0]
        for part in self.curved_chunks():
            cells = self[part]
            moves = cells.displacements @ cells.straight_gradients.swapaxes(1, 2)
            # The derivatives of Y by X, as (n, n, cells, points).
            J = moves.transpose(2, 0, 1)[:, None] @ table.swapaxes(1, 2)
            with np.errstate(invalid="ignore"):
                ratios = determinant(J + np.eye(n)[:, :, None, None])
            tangled[part] = ~(ratios.min(axis=1) > -_HARMLESS_FOLD * ratios.max(axis=1))
        return tangled

"""The DOFs on curved cells. They are a stored format: see docs/element.md.

A curved cell keeps the polynomials of the straight simplex through its vertices. Each DOF is the
same mean over the reference sub-simplex as on a straight cell, but it is taken at the points of the
curved one, and along its true normals. Two cells that share a sub-simplex thus share its DOFs.
"""

from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import groupby
from typing import Any

import basix
import numpy as np
from numpy.typing import NDArray

from basix_hm.elements import CELLS
from basix_hm.geometry.quadrature import mean_rule, moment_rule
from basix_hm.geometry.simplices import Points, Simplices
from basix_hm.reference import polynomials as poly
from basix_hm.reference.dofs import DofGroup, Entity
from basix_hm.reference.functionals import weight_permutation
from basix_hm.reference.geometry import normals
from basix_hm.reference.multiindex import of_order, symmetric_power
from basix_hm.reference.nodal import NodalBasis
from basix_hm.reference.transformation import by_coordinate, transformed


def rule_degree(basis: NodalBasis, geometry_degree: int) -> int:
    """The degree of `mean_rule` that takes the means on curved cells.

    It covers the polynomials, the weights, and the leading terms of the displacement. The rules on
    edges and faces are symmetric, so neighbours agree on a DOF whatever the rule's error.
    """
    return basis.degree + (basis.subdegree - basis.m) + 2 * geometry_degree + 4


def orthonormal_at(degree: int, Y: Points) -> NDArray[np.float64]:
    """The orthonormal polynomials at the points (..., n), which may lie outside: (..., modes)."""
    n = Y.shape[-1]
    points = np.ascontiguousarray(Y.reshape(-1, n))
    table = basix.tabulate_polynomials(basix.PolynomialType.legendre, CELLS[n], degree, points)
    return table.T.reshape(*Y.shape[:-1], len(table))


def stored_normals(vertices: Points) -> Points:
    """The normals (count, normals, n) of straight sub-simplices (count, vertices, n)."""
    frame = normals(by_coordinate(vertices), np)
    entries = np.array([[np.broadcast_to(c, len(vertices)) for c in v] for v in frame])
    return np.moveaxis(entries, 2, 0)


def true_normals(cells: Simplices, entity: Entity, X: Points) -> Points:
    """The normals (cells, points, normals, n) of a sub-simplex at its reference points X.

    They are those of the straight one, turned by the least rotation that makes them normal.
    """
    straight = stored_normals(cells.vertices[:, entity])[:, None]
    if len(entity) == 1:
        return straight
    corners = np.eye(cells.n + 1)[list(entity), 1:]
    tangents = np.linalg.qr(cells.jacobians(X) @ (corners[1:] - corners[0]).T)[0]
    projected = straight - straight @ tangents @ tangents.swapaxes(-1, -2)
    # The nearest orthonormal rows are those of the polar decomposition.
    left, _, right = np.linalg.svd(projected, full_matrices=False)
    return left @ right


class EntityDofs:
    """The DOFs of one sub-simplex of some cells, as weights on derivatives at points.

    Attributes:
        groups: Its groups of DOFs.
        X: The reference points.
    """

    def __init__(self, basis: NodalBasis, cells: Simplices, entity: Entity) -> None:
        self._degree = rule_degree(basis, cells.degree)
        self._corners = by_coordinate(cells.vertices[:, entity])
        self.groups = [group for group in basis.groups if group.entity == entity]
        self.X = mean_rule(len(entity) - 1, self._degree)[0] @ np.eye(cells.n + 1)[list(entity), 1:]
        if any(group.order for group in self.groups):
            self._normals = true_normals(cells, entity, self.X)

    def weights(self, group: DofGroup, axes: Points | None = None) -> NDArray[np.float64]:
        """Those of a group: (cells, DOFs, derivatives, points).

        The rows of `axes` (cells, n, n) are the gradients of the coordinates that the derivatives
        refer to, if those are not the Cartesian ones.
        """
        own, count = moment_rule(group, self._degree)[1], len(self._corners[0][0])
        to_stored = np.zeros((count, len(own), len(own)))
        for i, j, is_match in weight_permutation(group, self._corners):
            to_stored[:, i, j] = is_match
        stored = to_stored @ own
        if group.order == 0:
            return stored[:, :, None]
        directions = self._normals if axes is None else self._normals @ axes.swapaxes(1, 2)[:, None]
        powers = np.array(symmetric_power(list(directions.transpose(2, 3, 0, 1)), group.order))
        products = np.moveaxis(powers, 2, 0)[:, :, None] * stored[:, None, :, None]
        return products.reshape(count, len(group.dofs), *products.shape[3:])


def entity_dofs(basis: NodalBasis, cells: Simplices) -> Iterator[EntityDofs]:
    """Those of each sub-simplex that has any, in the order of the DOFs."""
    for entity, _ in groupby(group.entity for group in basis.groups):
        yield EntityDofs(basis, cells, entity)


def _dofs_of_polynomials(
    basis: NodalBasis, cells: Simplices, degree: int, modes: Callable[[int], NDArray[np.float64]]
) -> NDArray[np.float64]:
    """The DOFs (cells, DOFs, polynomials) of some polynomials in Y of at most this degree.

    `modes` gives their derivatives of each order, as `NodalBasis.modes` does.
    """
    rows = []
    for dofs in entity_dofs(basis, cells):
        table = orthonormal_at(degree, cells.straight_coordinates(dofs.X))
        for group in dofs.groups:
            of_order, weights = modes(group.order), dofs.weights(group, cells.straight_gradients)
            moments = weights.reshape(len(cells), -1, len(dofs.X)) @ table[..., : of_order.shape[1]]
            moments = moments.reshape(len(cells), len(group.dofs), -1)
            rows.append(moments @ of_order.reshape(-1, of_order.shape[2]))
    return np.concatenate(rows, axis=1)


@cache
def orthonormal_modes(n: int, degree: int, k: int) -> NDArray[np.float64]:
    """`NodalBasis.modes` for the orthonormal polynomials themselves."""
    to_modes, monomials = poly.to_orthogonal(n, degree - k), poly.orthogonal_coefficients(n, degree)
    exact = (to_modes * poly.differentiation(beta, degree) * monomials for beta in of_order(n, k))
    scales = poly.normalisation(n, degree) / poly.normalisation(n, degree - k)[:, None]
    return np.array(list(map(poly.rounded, exact))) * scales


def dofs_of_orthonormal(basis: NodalBasis, cells: Simplices, degree: int) -> NDArray[np.float64]:
    """The DOFs (cells, DOFs, modes) of the orthonormal polynomials in Y."""
    return _dofs_of_polynomials(basis, cells, degree, partial(orthonormal_modes, cells.n, degree))


def to_reference(basis: NodalBasis, cells: Simplices, dofs: Any = None) -> NDArray[Any]:
    """The coefficients, in the reference basis of Y, of the functions that have these DOFs.

    Both have shape (cells, DOFs, functions). Without `dofs`, the functions are the nodal basis.
    """
    result = transformed(basis, cells.vertices, dofs)
    for part in cells.curved_chunks():
        # A cell is listed once for each point in it.
        nodes, which = np.unique(cells.nodes[part], axis=0, return_inverse=True)
        distinct = Simplices(nodes, cells.element)
        of_basis = _dofs_of_polynomials(basis, distinct, basis.degree, basis.modes)
        # The straight cell's T brings the matrix close to the identity.
        inverses = np.linalg.inv(transformed(basis, distinct.vertices, of_basis))
        result[part] = inverses[which] @ result[part]
    return result

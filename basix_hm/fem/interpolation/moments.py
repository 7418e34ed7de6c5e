"""The physical DOFs of a given function on each cell.

A DOF contracts a moment of a derivative tensor over a sub-simplex with the normals. The two
sources here differ in how they get the tensor: by differentiating UFL, or by fitting point values.
"""

from functools import cache, cached_property
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import DTypeLike, NDArray

from basix_hm.elements import CELLS, lattice
from basix_hm.geometry.curved_dofs import (
    dofs_of_orthonormal,
    entity_dofs,
    orthonormal_at,
    rule_degree,
)
from basix_hm.geometry.quadrature import entity_quadrature, moment_rule
from basix_hm.geometry.simplices import Simplices
from basix_hm.kernels.compiler import FORCE
from basix_hm.mesh.cells import Indices, cell_geometry, geometry_degree
from basix_hm.operators import partial
from basix_hm.reference import polynomials as poly
from basix_hm.reference.dofs import DofGroup, sub_simplices
from basix_hm.reference.functionals import monomial_moments, physical_dofs
from basix_hm.reference.geometry import inverse_jacobian
from basix_hm.reference.multiindex import of_order
from basix_hm.reference.nodal import NodalBasis
from basix_hm.reference.transformation import by_coordinate

# Means of a formula use a rule this far above the element's degree, and a callable is fitted this
# far above its subdegree. Either error then falls two orders faster than that of the element.
_EXTRA_QUADRATURE, _EXTRA_DEGREE = 8, 3


def contract(
    basis: NodalBasis, vertices: NDArray[np.float64], moments: list[NDArray[Any]], physical: bool
) -> NDArray[Any]:
    """DOFs (cells, DOFs, blocks) from each group's moments (cells, derivatives, weights, blocks).

    The derivatives are along the physical axes or along those of the reference cell.
    """
    x, dofs = by_coordinate(vertices), []
    K = None if physical else inverse_jacobian(x)
    for group, of_group in zip(basis.groups, moments, strict=True):
        corners = [x[v] for v in group.entity]
        dofs += physical_dofs(group, corners, np.moveaxis(of_group, 0, -1), K)
    return np.moveaxis(np.array(dofs), -1, 0)


def _curved_dofs(basis: NodalBasis, cells: Simplices, samples: list[NDArray[Any]]) -> NDArray[Any]:
    """The same on curved cells, from each group's (cells, points, derivatives, blocks)."""
    weights = (dofs.weights(group) for dofs in entity_dofs(basis, cells) for group in dofs.groups)
    pairs = zip(weights, samples, strict=True)
    return np.concatenate([np.einsum("cdaq,cqab->cdb", *pair) for pair in pairs], axis=1)


def expression_at(
    components: list[Any], mesh: Mesh, points: NDArray[np.float64], dtype: DTypeLike
) -> fem.Expression:
    """Compile scalar UFL `components`, and one more after them. Collective."""
    # The compiler finds the cell from the expression, so keep it from being a constant.
    vector = ufl.as_vector([*components, ufl.SpatialCoordinate(mesh)[0]])
    return fem.Expression(vector, points, mesh.comm, {FORCE: True}, dtype=dtype)


class ExpressionMoments:
    """DOFs of scalar UFL expressions, one per block, from their exact derivatives.

    Creating it and reading `near` are collective.
    """

    # Where a formula is 0/0 or 0*inf on a sub-simplex, it is sampled this far towards the
    # cell's centroid, to see whether it has a limit.
    OFFSETS = (1e-9, 1e-12)
    # It has one if the two samples agree to this part of its size in the cell.
    AGREEMENT = 1e-3

    def __init__(self, basis: NodalBasis, g: list[Any], mesh: Mesh, dtype: DTypeLike) -> None:
        self._basis, self._mesh, self._dtype, self._blocks = basis, mesh, dtype, len(g)
        n = basis.n
        self._degree = basis.degree + basis.subdegree - basis.m + _EXTRA_QUADRATURE
        if geometry_degree(mesh) > 1:
            self._degree = rule_degree(basis, geometry_degree(mesh))
        # All sub-simplices of one dimension have groups like those of the first.
        self._groups: dict[int, list[DofGroup]] = {}
        for group in basis.groups:
            if group.entity == sub_simplices(n, d := len(group.entity) - 1)[0]:
                self._groups.setdefault(d, []).append(group)
        self._points = {d: entity_quadrature(n, d, self._degree)[0] for d in self._groups}
        self._derivatives = {
            d: [partial(f, beta) for one in groups for beta in of_order(n, one.order) for f in g]
            for d, groups in self._groups.items()
        }
        self._on = self._compiled(0.0)

    def _compiled(self, offset: float) -> dict[int, Any]:
        n = self._basis.n
        points = {
            d: (X + offset * (1 / (n + 1) - X)).reshape(-1, n) for d, X in self._points.items()
        }
        return {
            d: expression_at(self._derivatives[d], self._mesh, X, self._dtype)
            for d, X in points.items()
        }

    @cached_property
    def near(self) -> list[dict[int, Any]]:
        """The expressions at the two offsets."""
        return list(map(self._compiled, self.OFFSETS))

    def __call__(self, cells: Indices, limits: bool = False) -> NDArray[Any]:
        """The DOFs on `cells`. With `limits`, a value that is not finite becomes its limit."""
        n, samples, moments = self._basis.n, [], []
        for d, groups in self._groups.items():
            values = self._on[d].eval(self._mesh, cells)[..., :-1]
            if limits:
                far, close = (e[d].eval(self._mesh, cells)[..., :-1] for e in self.near)
                size = np.where(np.isfinite(values), abs(values), 0).max(axis=(1, 2), keepdims=True)
                close[~(abs(far - close) <= self.AGREEMENT * size)] = np.nan
                values = np.where(np.isfinite(values), values, close)
            values = values.reshape(len(cells), *self._points[d].shape[:2], -1)
            ends = np.cumsum([len(of_order(n, group.order)) for group in groups])
            parts = np.split(values.reshape(*values.shape[:3], -1, self._blocks), ends[:-1], axis=3)
            for entity in range(values.shape[1]):
                samples += [part[:, entity] for part in parts]
        for group, part in zip(self._basis.groups, samples, strict=True):
            sums = np.tensordot(part, moment_rule(group, self._degree)[1], (1, 1))
            moments.append(sums.swapaxes(2, 3))
        geometry = cell_geometry(self._mesh, cells)
        dofs = contract(self._basis, geometry.vertices, moments, physical=True)
        for curved in geometry.curved_chunks():
            dofs[curved] = _curved_dofs(self._basis, geometry[curved], [s[curved] for s in samples])
        return dofs


class Fit:
    """The polynomial that fits values at `points` of the reference cell, in orthonormal modes.

    Attributes:
        values: The modes at the points: (points, modes).
        rounding: For each mode, the most that the rounding of values of size one can add to it.
    """

    def __init__(self, degree: int, points: NDArray[np.float64], weights: Any = None) -> None:
        self.points, self.values = points, poly.tabulate_orthonormal(degree, points)
        self._fit = np.linalg.inv(self.values) if weights is None else self.values.T * weights
        self._highest = self._fit[-len(of_order(points.shape[1], degree)) :]
        self.rounding = 2 * np.finfo(float).eps * abs(self._fit).sum(axis=1, keepdims=True)

    def roughness(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        """The size of the modes of highest degree in (cells, points, blocks): (cells, blocks)."""
        return abs(np.tensordot(self._highest, values, (1, 1))).max(axis=0)

    def modes(self, values: NDArray[Any], minus: NDArray[Any]) -> NDArray[Any]:
        """The modes (cells, modes, blocks) of `values` (cells, points, blocks) less `minus`.

        Taking away what is known first keeps the digits that a large part would cost.
        """
        modes = self._fit @ (values - minus)
        # Derivatives would magnify the modes that are only the rounding of the values.
        modes[abs(modes) < self.rounding * abs(values).max(axis=1, keepdims=True)] = 0
        return modes


class FittedMoments(Fit):
    """DOFs of the polynomial that fits values at `points` of the reference cell."""

    def __init__(
        self, basis: NodalBasis, degree: int, points: NDArray[np.float64], weights: Any = None
    ) -> None:
        super().__init__(degree, points, weights)
        self._basis, self._degree = basis, degree
        norms = poly.normalisation(basis.n, degree)
        modes = poly.orthogonal_coefficients(basis.n, degree)
        self._moments = [
            poly.rounded(monomial_moments(group, basis.n, degree) * modes) * norms
            for group in basis.groups
        ]

    def __call__(self, cells: Simplices, values: NDArray[Any]) -> NDArray[Any]:
        """The DOFs from `values` of shape (cells, points, blocks)."""
        first = values[:, :1]
        modes = self.modes(values, first)
        moments = []
        for group, of_modes in zip(self._basis.groups, self._moments, strict=True):
            sums = of_modes @ modes + (first if group.order == 0 else 0)
            moments.append(sums.reshape(len(sums), -1, len(group.weights), sums.shape[2]))
        dofs = contract(self._basis, cells.vertices, moments, physical=False)
        for part in cells.curved_chunks():
            dofs[part] = self._on_curved(cells[part], values[part] - first[part])
            dofs[np.ix_(part, [dof.order == 0 for dof in self._basis.dofs])] += first[part]
        return dofs

    def _on_curved(self, cells: Simplices, values: NDArray[Any]) -> NDArray[Any]:
        """Fit a polynomial in Y, whose derivatives need none of the cell's map."""
        table = orthonormal_at(self._degree, cells.straight_coordinates(self.points))
        modes = np.linalg.solve(self._fit @ table, self._fit @ values)
        return dofs_of_orthonormal(self._basis, cells, self._degree) @ modes


@cache
def lattice_moments(basis: NodalBasis) -> FittedMoments:
    """For smooth functions: interpolation of higher degree, exact in the vertices."""
    degree = max(basis.subdegree + _EXTRA_DEGREE, basis.degree + 1)
    return FittedMoments(basis, degree, lattice(basis.n, degree))


@cache
def projected_moments(basis: NodalBasis) -> FittedMoments:
    """For functions that may jump: the L2 projection, from points inside the cell."""
    X, w = basix.make_quadrature(
        CELLS[basis.n], 2 * basis.degree, basix.QuadratureType.gauss_jacobi
    )
    return FittedMoments(basis, basis.degree, X, w)

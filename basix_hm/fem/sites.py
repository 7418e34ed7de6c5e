"""The owned DOFs of a space, grouped by the mesh entities that carry them."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from dolfinx.fem import FunctionSpace
from numpy.typing import NDArray

from basix_hm.fem.dofmaps import li_wu_basis, unknowns_of
from basix_hm.geometry.curved_dofs import EntityDofs
from basix_hm.geometry.quadrature import moment_rule
from basix_hm.geometry.simplices import Simplices
from basix_hm.mesh.cells import Indices, cell_geometry, cell_nodes, geometry_degree
from basix_hm.mesh.survey import survey
from basix_hm.reference.dofs import Entity, sub_simplices
from basix_hm.reference.functionals import physical_dofs
from basix_hm.reference.multiindex import of_order
from basix_hm.reference.nodal import NodalBasis

# Maps an axis, a derivative order and coordinates (points, sites) to (factors, points, sites).
Factors = Callable[[int, int, NDArray[np.float64]], NDArray[np.float64]]


def _products(
    factors: Factors, points: NDArray[np.float64], k: int
) -> Iterator[NDArray[np.float64]]:
    """Each derivative of order k of the products at points (points, n, sites)."""
    n = points.shape[1]
    tables = [[factors(i, order, points[:, i]) for order in range(k + 1)] for i in range(n)]
    for beta in of_order(n, k):
        product = tables[0][beta[0]]
        for i in range(1, n):
            product = product[:, None] * tables[i][beta[i]]
            product = product.reshape(-1, *product.shape[2:])
        yield product


class Sites(NamedTuple):
    """Owned mesh entities of one dimension.

    Attributes:
        basis: The element.
        dofs: Their DOFs, with shape (sites, DOFs). In a vector space each stands for a block.
        nodes: The geometry nodes of their vertices, with shape (vertices, sites).
        cells: For each, a cell that it belongs to.
        x: The coordinates of all geometry nodes, with shape (n, nodes).
        origin: The point that the coordinates given to `Factors` are measured from.
        curved: If those cells are curved, their shape, and which sub-simplex of each is the site.
    """

    basis: NodalBasis
    dofs: Indices
    nodes: Indices
    cells: NDArray[np.intp]
    x: NDArray[np.float64]
    origin: NDArray[np.float64]
    curved: tuple[Simplices, Entity] | None = None

    def by_unknown(self, components: int) -> "Sites":
        """The same with the unknowns of a vector space in place of `dofs`."""
        shape = len(self.dofs), self.dofs.shape[1] * components
        return self._replace(dofs=unknowns_of(self.dofs.ravel(), components).reshape(shape))

    def where(self, chosen: NDArray[np.bool_]) -> "Sites":
        """Some of the sites."""
        nodes = self.nodes[:, chosen]
        return self._replace(dofs=self.dofs[chosen], nodes=nodes, cells=self.cells[chosen])

    def centroids(self) -> NDArray[np.float64]:
        """The centroids, with shape (n, sites)."""
        return self.x.take(self.nodes, axis=1).mean(axis=1)

    def dofs_of_products(
        self,
        which: NDArray[np.intp],
        factors: Factors,
        axes: NDArray[np.float64] | None = None,
        degree: int | None = None,
    ) -> NDArray[np.float64]:
        """The DOFs at the sites `which` of all products of one factor per axis.

        They are exact for polynomials of `degree`, by default m. The result has shape
        (sites, DOFs, products), with the first axis's factor varying slowest. The matrix
        `axes` takes a vector to its coordinates, if those are not the Cartesian ones.
        """
        if self.curved:
            return self._on_curved(self.curved[0][which], self.curved[1], factors, axes)
        n, d = self.basis.n, len(self.nodes) - 1
        degree = self.basis.m if degree is None else degree
        vertices = np.stack([self.x.take(v[which], axis=1) for v in self.nodes])
        corners, vertices = list(map(list, vertices)), vertices - self.origin[:, None]
        gradients = None
        if axes is not None and not np.array_equal(axes, np.eye(n)):
            vertices, gradients = axes @ vertices, axes.tolist()
        rows = []
        for group in self.basis.groups:
            if group.entity != sub_simplices(n, d)[0]:
                continue
            barycentric, w = moment_rule(group, max(degree - group.order, 0) + group.weight_degree)
            products = _products(factors, np.tensordot(barycentric, vertices, 1), group.order)
            moments = [(w @ product).swapaxes(0, 1) for product in products]
            rows += physical_dofs(group, corners, moments, gradients)
        return np.stack(rows).transpose(2, 0, 1)

    def _on_curved(
        self, cells: Simplices, entity: Entity, factors: Factors, axes: NDArray[np.float64] | None
    ) -> NDArray[np.float64]:
        axes = np.eye(cells.n) if axes is None else axes
        dofs, rows = EntityDofs(self.basis, cells, entity), []
        points = ((cells.points(dofs.X) - self.origin) @ axes.T).transpose(1, 2, 0)
        for group in dofs.groups:
            weights = np.moveaxis(dofs.weights(group, axes[None]), 2, 0)
            pairs = zip(weights, _products(factors, points, group.order), strict=True)
            rows.append(np.sum([w @ product.T for w, product in pairs], axis=0))
        return np.concatenate(rows, axis=1)


def owned_sites(V: FunctionSpace) -> list[Sites]:
    """The sites of each dimension that has DOFs, and after them those in curved cells."""
    basis, mesh = li_wu_basis(V, "Multigrid"), V.mesh
    n, dofmap, index_map, measures = basis.n, V.dofmap.list, V.dofmap.index_map, survey(mesh)
    x = np.ascontiguousarray(mesh.geometry.x[:, :n].T)
    found = []
    for d in range(n + 1):
        entities = sub_simplices(n, d)
        local = [i for i, dof in enumerate(basis.dofs) if len(dof.entity) == d + 1]
        if not local:
            continue
        numbers = np.reshape(local, (len(entities), -1))
        place = np.full(index_map.size_local + index_map.num_ghosts, -1)
        first = dofmap[:, numbers[:, 0]].ravel()
        place[first] = np.arange(len(first))
        place = place[: index_map.size_local]
        cells, entity = np.divmod(place[place >= 0], len(entities))
        dofs = dofmap.take(cells[:, None] * basis.dim + numbers.take(entity, axis=0))
        nodes = cell_nodes(mesh).take(cells * (n + 1) + np.transpose(entities).take(entity, axis=1))
        sites = Sites(basis, dofs, nodes, cells, x, measures.lower)
        if d == 0 or geometry_degree(mesh) == 1:
            found.append(sites)
            continue
        is_curved = measures.is_curved[cells]
        found.append(sites.where(~is_curved))
        for number, vertices in enumerate(entities):
            some = sites.where(is_curved & (entity == number))
            found.append(some._replace(curved=(cell_geometry(mesh, some.cells), vertices)))
    return found

"""What a finer mesh takes over from a coarser one: tags, the known shape, and curved cells."""

from typing import Any

import dolfinx
import numpy as np
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import NDArray

from basix_hm.geometry.simplices import Points, barycentric
from basix_hm.mesh.cells import cell_entities, cell_geometry, cell_indices, geometry_degree
from basix_hm.mesh.children import Children, as_bits
from basix_hm.mesh.joints import Mask
from basix_hm.mesh.labels import tag_values
from basix_hm.mesh.nodes import blend, elevated
from basix_hm.mesh.survey import survey
from basix_hm.parallel.reduce_by_key import ReductionByKey
from basix_hm.reference.dofs import sub_simplices


def corner_weights(between: NDArray[np.integer]) -> Points:
    """The barycentric coordinates (..., n + 1, n + 1) of children's vertices in their parents."""
    ends = (between[..., None] >> np.arange(between.shape[-1])) % 2
    return ends / ends.sum(axis=-1, keepdims=True)


class Inheritance:
    """Takes data from a mesh to the mesh `fine` of its children, on any ranks. Collective."""

    def __init__(self, mesh: Mesh, children: Children, fine: Mesh) -> None:
        self._mesh, self._children, self._fine = mesh, children, fine
        count = len(children.parents)
        self._made = mesh.comm.scan(count) - count + np.arange(count)
        self._received = fine.topology.original_cell_index

    def delivered(
        self, table: NDArray[Any], sent: Any = slice(None), wanted: Any = slice(None)
    ) -> NDArray[Any]:
        """Take a row for each child that this rank made; give one for each cell that it now has.

        `sent` and `wanted` may pick some of the children, and the same ones among those cells.
        """
        made, received = self._made[sent], self._received[wanted]
        exchange = ReductionByKey(self._mesh.comm, np.concatenate([made, received]))
        columns = table.reshape(len(made), np.prod(table.shape[1:], dtype=int)).T
        arrived = [exchange.reduce(np.pad(c, (0, len(received))))[len(made) :] for c in columns]
        return np.transpose(arrived).reshape(len(received), *table.shape[1:])

    def values(self, dim: int, values: NDArray[np.float64]) -> NDArray[np.float64]:
        """For each new entity, the value of the old one of its dimension that holds it, or NaN."""
        n, (parents, between, _) = self._mesh.topology.dim, self._children
        old, new = cell_entities(self._mesh, dim), cell_entities(self._fine, dim)
        local = np.array(sub_simplices(n, dim))
        in_parent = np.full(2 ** (n + 1), -1)
        in_parent[as_bits(local)] = np.arange(len(local))
        hosts = in_parent[np.bitwise_or.reduce(between[:, local], axis=2)]
        result = np.empty(new.max(initial=-1) + 1)
        result[new] = self.delivered(
            np.where(hosts >= 0, values[old[parents[:, None], hosts]], np.nan)
        )
        return result

    def mask(self, dim: int, chosen: Mask) -> Mask:
        """The new entities that are parts of the chosen old ones."""
        return self.values(dim, chosen.astype(float)) > 0

    def tags(self, tags: MeshTags) -> MeshTags:
        """The same tags on the finer mesh."""
        values = self.values(tags.dim, tag_values(self._mesh, tags))
        entities = np.flatnonzero(~np.isnan(values)).astype(np.int32)
        self._fine.topology.create_connectivity(tags.dim, self._fine.topology.dim)
        result = dolfinx.mesh.meshtags(
            self._fine, tags.dim, entities, values[entities].astype(tags.values.dtype)
        )
        result.name = tags.name
        return result

    def curved(self, straight: Mesh) -> Mesh:
        """The straight children, bent so that they fill their curved parents exactly."""
        mesh, n, (parents, between, _) = self._mesh, self._mesh.topology.dim, self._children
        fine = elevated(straight, geometry_degree(mesh))
        nodes = barycentric(fine.ufl_domain().ufl_coordinate_element().basix_element.points)
        sent = survey(mesh).is_curved[parents]
        geometry = cell_geometry(mesh, parents[sent])
        bulges = np.empty_like(geometry.nodes)
        kinds, kind_of = np.unique(between[sent], axis=0, return_inverse=True)
        for kind, weights in enumerate(corner_weights(kinds)):
            # From the parent's displacements to the child's, which vanish at its own vertices.
            table = geometry.element.tabulate(0, (nodes @ weights)[:, 1:].copy())[0, :, :, 0]
            table -= nodes @ table[: n + 1]
            bulges[kind_of == kind] = table @ geometry.displacements[kind_of == kind]
        cells = cell_indices(fine, ghosts=True)[self.delivered(1.0 * sent) > 0]
        fine.geometry.x[fine.geometry.dofmaps[0][cells], :n] += self.delivered(bulges, sent, cells)
        # New facets inside a parent need not be bent, and so ever fewer cells are curved.
        everywhere = np.ones(cell_entities(mesh, n - 1).max(initial=-1) + 1, bool)
        blend(fine, self.mask(n - 1, everywhere))
        return fine

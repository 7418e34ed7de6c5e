"""The facets that a condition acts on, and the usual ways of naming the wrong ones."""

import dolfinx
import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike, NDArray

from basix_hm.mesh.cells import Indices, cell_entities, cell_indices, entity_parts
from basix_hm.mesh.survey import survey
from basix_hm.parallel.collective import (
    anywhere,
    on_all_ranks,
    summed_over_ranks,
    warn_inaccurate,
    warn_once,
)

# A lone boundary facet may be a whole side of a coarse mesh, unless its cell is below this part of
# the domain.
_SHORT_FACET = 1 / 8


def times_listed(mesh: Mesh, dim: int, entities: NDArray[np.integer]) -> NDArray[np.float64]:
    """For each local entity, how often all ranks together list it. Collective."""
    counts = la.vector(mesh.topology.index_map(dim))
    counts.array[:] = np.bincount(entities.ravel(), minlength=len(counts.array))
    return summed_over_ranks(counts)


def on_boundary(mesh: Mesh) -> NDArray[np.bool_]:
    """Whether each local facet has one cell only, over all ranks. Collective."""
    n = mesh.topology.dim
    of_owned_cells = cell_entities(mesh, n - 1)[: len(cell_indices(mesh))]
    return times_listed(mesh, n - 1, of_owned_cells) == 1


def entities_of(mesh: Mesh, facets: NDArray[np.bool_], dim: int) -> NDArray[np.bool_]:
    """Whether each local entity of a dimension lies in one of some facets. Collective."""
    parts = entity_parts(mesh, mesh.topology.dim - 1, np.flatnonzero(facets), dim)
    return times_listed(mesh, dim, parts) > 0


def false_boundary(mesh: Mesh) -> Indices:
    """The owned facets inside the mesh that DOLFINx lists as exterior. Collective.

    They are the points between the ranks of an interval mesh without ghosts.
    """
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    listed = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    return listed[~on_boundary(mesh)[listed]]


def check_partition_points(mesh: Mesh, facets: NDArray[np.integer]) -> None:
    """Warn if the facets of an interval mesh come from DOLFINx's false boundary. Collective."""
    if mesh.topology.dim > 1 or mesh.comm.size == 1:
        return
    false = false_boundary(mesh)
    # A search for the boundary finds such a point on its owner alone; a search by place on both.
    listed = times_listed(mesh, 0, np.unique(facets))[false]
    if anywhere(mesh.comm, len(false)) and not anywhere(mesh.comm, (listed != 1).any()):
        warn_inaccurate(
            mesh.comm,
            "The condition also constrains the points between ranks, which DOLFINx lists as "
            "exterior on an interval mesh without ghosts. Leave out the facets, find the ends by "
            "their coordinates, or create the mesh with GhostMode.shared_facet.",
        )


def _check_for_vertices(mesh: Mesh, given: NDArray[np.intp], chosen: NDArray[np.bool_]) -> None:
    """Warn if the indices could be those of vertices, and as facets lie scattered."""
    topology, n = mesh.topology, mesh.topology.dim
    vertex_map, owned = topology.index_map(0), topology.index_map(n - 1).size_local
    if n == 1 or anywhere(
        mesh.comm, (given >= vertex_map.size_local + vertex_map.num_ghosts).any()
    ):
        return
    topology.create_connectivity(n - 1, 0)
    facets = np.flatnonzero(chosen[:owned])
    corners = topology.connectivity(n - 1, 0).array.reshape(-1, n)[facets]
    alone = facets[(times_listed(mesh, 0, corners)[corners] == 1).all(axis=1)]
    to_cells, measures = topology.connectivity(n - 1, n), survey(mesh)
    h = measures.h[to_cells.array[to_cells.offsets[alone]]]
    short = h < _SHORT_FACET * (measures.upper - measures.lower).min()
    if anywhere(mesh.comm, (~on_boundary(mesh)[alone] | short).any()):
        warn_inaccurate(
            mesh.comm,
            "The condition acts on single, scattered facets. Are these the indices of vertices? "
            "facets= takes facets; to fix the solution at points, use basix_hm.point_support.",
        )


def facet_cells(
    mesh: Mesh, facets: ArrayLike | None, exterior: bool
) -> tuple[Indices, NDArray[np.intp]]:
    """Each cell at one of the facets, and the facet's number in that cell. Collective.

    Args:
        mesh: The mesh.
        facets: Local indices, of which one rank's mention is enough. None is the whole boundary.
        exterior: Whether to refuse interior facets.
    """
    comm, n = mesh.comm, mesh.topology.dim
    mesh.topology.create_connectivity(n - 1, n)
    chosen = boundary = on_boundary(mesh)
    if anywhere(comm, facets is not None):
        with on_all_ranks(comm):
            given = (
                np.flatnonzero(boundary)
                if facets is None
                else checked_facets(facets, len(boundary))
            )
        chosen = times_listed(mesh, n - 1, given) > 0
        if exterior and anywhere(comm, (chosen & ~boundary).any()):
            raise ValueError("An interior facet has no outward normal to prescribe a slope along.")
        check_partition_points(mesh, given)
        _check_for_vertices(mesh, given, chosen)
    if not anywhere(comm, chosen.any()):
        cause = "The mesh has no boundary." if facets is None else "Is the tag right?"
        warn_once(comm, f"The boundary condition has no facets. {cause}")
    cells, local = np.nonzero(chosen[cell_entities(mesh, n - 1)])
    return cells.astype(np.int32), local


def checked_facets(facets: ArrayLike, count: int) -> NDArray[np.intp]:
    """The facets that a user gave, as indices below `count`."""
    if isinstance(facets, dolfinx.mesh.MeshTags) or callable(facets):
        raise TypeError("facets must be indices, as from tags.find(1) or locate_entities_boundary.")
    indices = np.asarray(facets)
    if indices.size and (indices.ndim != 1 or indices.dtype.kind not in "iu"):
        raise TypeError("facets must be a one-dimensional array of facet indices.")
    if ((indices < 0) | (indices >= count)).any():
        raise ValueError("facets contains an index that is not a facet on this rank.")
    return indices.astype(np.intp).ravel()

"""Array views of cells and their DOFs."""

from collections.abc import Iterator
from itertools import combinations
from math import comb

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from basix_hm.geometry.simplices import Simplices
from basix_hm.mesh.state import state_of
from basix_hm.reference.dofs import sub_simplices

Indices = NDArray[np.int32]
# What picks some of the cells.
Cells = NDArray[np.integer] | slice

# Cells at a time, so that work arrays stay in the cache: with tens of numbers a cell, or hundreds.
CHUNK, SMALL_CHUNK = 8192, 2048


def cell_indices(mesh: Mesh, ghosts: bool = False) -> Indices:
    """The cells that this rank owns, and its ghost cells on request."""
    cell_map = mesh.topology.index_map(mesh.topology.dim)
    return np.arange(cell_map.size_local + ghosts * cell_map.num_ghosts, dtype=np.int32)


def chunks(count: int, size: int = CHUNK) -> Iterator[slice]:
    """Slices of a range, short enough for work arrays to stay in the cache."""
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def spread(cells: Indices, count: int) -> Indices:
    """At most `count` of the cells, taken all over. Equal steps could fall in with a grid."""
    if len(cells) <= count:
        return cells
    golden = (5**0.5 - 1) / 2
    return cells[
        ((np.arange(count) + np.arange(count) * golden % 1) * len(cells) / count).astype(int)
    ]


def all_nodes(mesh: Mesh) -> Indices:
    """The geometry nodes of all cells. DOLFINx would copy them at each access."""
    state = state_of(mesh)
    if state.nodes is None:
        state.nodes = mesh.geometry.dofmaps[0]
    return state.nodes


def cell_nodes(mesh: Mesh) -> Indices:
    """The geometry nodes at the vertices of all cells: (cells, n + 1)."""
    return all_nodes(mesh)[:, : mesh.topology.dim + 1]


def geometry_degree(mesh: Mesh) -> int:
    """1 for a straight mesh, and more for one whose cells may be curved."""
    return mesh.ufl_domain().ufl_coordinate_element().degree


def cell_geometry(mesh: Mesh, cells: Cells) -> Simplices:
    """The shape of some cells, straight or curved."""
    nodes = mesh.geometry.x.take(all_nodes(mesh)[cells], axis=0)[..., : mesh.topology.dim]
    return Simplices(nodes, mesh.ufl_domain().ufl_coordinate_element().basix_element)


def cell_entities(mesh: Mesh, dim: int) -> Indices:
    """The sub-simplices of all cells in the topology, with shape (cells, sub-simplices)."""
    n = mesh.topology.dim
    mesh.topology.create_connectivity(n, dim)
    return mesh.topology.connectivity(n, dim).array.reshape(-1, comb(n + 1, dim + 1))


def cell_vertices(mesh: Mesh, cells: Cells) -> NDArray[np.float64]:
    """Vertex coordinates, with shape (cells, n + 1, n)."""
    return mesh.geometry.x.take(cell_nodes(mesh)[cells], axis=0)[..., : mesh.topology.dim]


def diameters(vertices: NDArray[np.float64]) -> NDArray[np.float64]:
    """The longest edge of each simplex in (cells, n + 1, n)."""
    return np.linalg.norm(vertices[:, :, None] - vertices[:, None], axis=3).max(axis=(1, 2))


def in_a_cell(
    mesh: Mesh, dim: int, entities: NDArray[np.integer]
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """For each entity one of its cells, and its number in that cell."""
    table = cell_entities(mesh, dim)
    places = np.empty(table.max(initial=-1) + 1, np.intp)
    places[table.ravel()] = np.arange(table.size)
    return np.divmod(places[entities], table.shape[1])


def entity_vertices(mesh: Mesh, dim: int, entities: NDArray[np.integer]) -> NDArray[np.float64]:
    """Vertex coordinates (entities, dim + 1, n), all on one side of a periodic seam."""
    cells, local = in_a_cell(mesh, dim, entities)
    corners = np.array(sub_simplices(mesh.topology.dim, dim))[local]
    return np.take_along_axis(cell_vertices(mesh, cells), corners[..., None], axis=1)


def entity_parts(mesh: Mesh, dim: int, entities: NDArray[np.integer], lower: int) -> Indices:
    """The sub-simplices of each entity, in the order of `combinations` of `entity_vertices`."""
    n, (cells, local) = mesh.topology.dim, in_a_cell(mesh, dim, entities)
    number = {tuple(part): i for i, part in enumerate(sub_simplices(n, lower))}
    table = [[number[p] for p in combinations(e, lower + 1)] for e in sub_simplices(n, dim)]
    return cell_entities(mesh, lower)[cells[:, None], np.array(table)[local]]


def owned_where(mesh: Mesh, dim: int, chosen: NDArray[np.generic]) -> NDArray[np.intp]:
    """The entities that this rank owns, of those that are not zero in `chosen`."""
    return np.flatnonzero(chosen[: mesh.topology.index_map(dim).size_local])

"""Periodic meshes, where one vertex of the topology has several nodes in the geometry.

A cell takes its normals from its own coordinates, and their sign can depend on the last bit. So
the two sides of a seam must be exact translates of each other.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from basix_hm.mesh.cells import cell_entities, cell_geometry, cell_nodes, geometry_degree
from basix_hm.mesh.state import state_of
from basix_hm.parallel.collective import anywhere, summed_over_ranks
from basix_hm.reference.dofs import sub_simplices

# The sides may miss each other by this part of the largest coordinate, as meshers' do. Moving
# nodes so far is harmless beside the error of the method.
_MISMATCH = 1e-7
# Seam nodes are rounded to this many bits. That drops their noise, so the result does not depend
# on which copy a rank sees first, and it makes adding a period exact.
_BITS = 40


def has_copied_vertices(mesh: Mesh) -> bool:
    """Whether this is a mesh that could carry the element, with several nodes at some vertex.

    It is not collective, so of a curved mesh it knows only once that has been surveyed.
    """
    topology, geometry = mesh.topology, mesh.geometry
    if known := state_of(mesh).survey:
        if geometry_degree(mesh) > 1:
            return len(known.periods) > 0
    # Only straight simplices have n + 1 nodes.
    return (
        [cmap.dim for cmap in geometry.cmaps] == [topology.dim + 1]
        and geometry.dim == topology.dim
        and geometry.index_map().size_global > topology.index_map(0).size_global
    )


def _may_be_periodic(mesh: Mesh) -> bool:
    """Whether a straight or curved mesh has more nodes at vertices than vertices. Collective."""
    if geometry_degree(mesh) == 1:
        return has_copied_vertices(mesh)
    used = la.vector(mesh.geometry.index_map())
    used.array[cell_nodes(mesh)] = 1
    count = np.count_nonzero(summed_over_ranks(used)[: used.index_map.size_local])
    return mesh.comm.allreduce(count) > mesh.topology.index_map(0).size_global


def _shortest_basis(
    comm: MPI.Comm, shifts: NDArray[np.float64], zero: float
) -> NDArray[np.float64]:
    """The shortest independent ones among all ranks' `shifts` (count, n)."""
    periods = np.zeros((0, shifts.shape[1]))
    for _ in range(shifts.shape[1]):
        span = np.linalg.qr(periods.T)[0]
        new = shifts[np.linalg.norm(shifts - shifts @ span @ span.T, axis=1) > zero]
        lengths = np.linalg.norm(new, axis=1)
        best = (lengths.min(), new[lengths.argmin()].tolist()) if len(new) else (np.inf, [])
        if not (period := comm.allreduce(best, MPI.MIN)[1]):
            break
        periods = np.vstack([periods, np.sign(max(period, key=abs)) * np.array(period)])
    return periods


def _first_copies(
    mesh: Mesh, dim: int, entities: NDArray[np.integer], values: NDArray[np.float64]
) -> NDArray[np.float64]:
    """For each row of `values` (count, n), one that its entity's owner has for that entity."""
    chosen = la.vector(mesh.topology.index_map(dim), values.shape[1])
    rows = chosen.array.reshape(-1, values.shape[1])
    rows[entities] = values
    chosen.scatter_forward()
    return rows[entities]


def _edge_mismatch(mesh: Mesh, is_copied: NDArray[np.bool_]) -> float:
    """How far the copies of an edge are from being translates, given which vertices have copies."""
    n, vertices = mesh.topology.dim, cell_entities(mesh, 0)
    cells, ends = np.flatnonzero(is_copied[vertices].any(axis=1)), np.array(sub_simplices(n, 1))
    numbers = mesh.topology.index_map(0).local_to_global(vertices[cells].ravel())
    rising = np.sign(np.diff(numbers.reshape(-1, n + 1)[:, ends]))
    geometry, edges = cell_geometry(mesh, cells), cell_entities(mesh, 1)[cells].ravel()
    x = geometry.vertices[:, ends]
    bulges = geometry.points(np.eye(n + 1)[ends, 1:].mean(axis=1)) - x.mean(axis=2)
    vectors = np.concatenate([rising * np.diff(x, axis=2)[:, :, 0], bulges], axis=2)
    vectors = vectors.reshape(-1, 2 * n)
    first = _first_copies(mesh, 1, edges, vectors)
    return mesh.comm.allreduce(abs(vectors - first).max(initial=0), MPI.MAX)


def align_seams(mesh: Mesh) -> NDArray[np.float64]:
    """Make the copies of each vertex exact translates; give the periods (count, n). Collective."""
    comm, n, x = mesh.comm, mesh.topology.dim, mesh.geometry.x[:, : mesh.topology.dim]
    vertex_map = mesh.topology.index_map(0)
    if not _may_be_periodic(mesh):
        return np.zeros((0, n))

    vertex_of = np.full(len(x), -1)
    vertex_of[cell_nodes(mesh)] = cell_entities(mesh, 0)
    nodes = np.flatnonzero(vertex_of >= 0)
    vertices = vertex_of[nodes]
    origins = _first_copies(mesh, 0, vertices, x[nodes])

    extent = comm.allreduce(abs(x).max(initial=0), MPI.MAX)
    shifts = x[nodes] - origins
    periods = _shortest_basis(comm, shifts[shifts.any(axis=1)], 100 * _MISMATCH * extent)
    steps = np.rint(shifts @ np.linalg.pinv(periods))
    mismatch = comm.allreduce(abs(shifts - steps @ periods).max(initial=0), MPI.MAX)
    copied = la.vector(vertex_map)
    np.add.at(copied.array, vertices, shifts.any(axis=1))
    is_copied = summed_over_ranks(copied) > 0
    if (miss := max(mismatch, _edge_mismatch(mesh, is_copied))) > _MISMATCH * extent:
        raise ValueError(
            "The Li-Wu element needs the sides that a periodic mesh joins to be translates of each "
            f"other, but they miss by {miss:.1e}. A seam may not turn or mirror."
        )

    on_seam = is_copied[vertices]
    # Sides that match to the bit along the axes are left as they are.
    if mismatch > 0 or anywhere(comm, np.count_nonzero(periods) > len(periods)):
        quantum = 2.0 ** (np.frexp(1.5 * extent)[1] - _BITS)
        origins, periods = (np.rint(a / quantum) * quantum for a in (origins, periods))
        aligned, moves = origins + steps @ periods, la.vector(mesh.geometry.index_map(), n + 1)
        # A rank may also hold nodes that none of its cells use.
        rows = moves.array.reshape(-1, n + 1)
        rows[nodes[on_seam]] = np.column_stack([aligned, np.ones(len(nodes))])[on_seam]
        summed_over_ranks(moves)
        moved = rows[:, n] > 0
        x[moved] = rows[moved, :n] / rows[moved, n:]
    return periods

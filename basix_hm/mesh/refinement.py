"""Finer meshes that are balanced and ghosted, and keep their tags and their curves."""

from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import la
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from basix_hm.geometry.simplices import Points
from basix_hm.mesh.cells import (
    Indices,
    cell_entities,
    cell_geometry,
    cell_vertices,
    entity_vertices,
    geometry_degree,
    owned_where,
)
from basix_hm.mesh.children import Children, as_bits, bisected, halved
from basix_hm.mesh.curving import declare_curves, declare_shape
from basix_hm.mesh.frame import frame_of, set_frame
from basix_hm.mesh.inheritance import Inheritance, corner_weights
from basix_hm.mesh.known_shape import KnownShape, declare, known_shape
from basix_hm.mesh.labels import Tags, check_tags, for_each
from basix_hm.mesh.nodes import unwrapped
from basix_hm.mesh.partitioning import partitioner
from basix_hm.mesh.snapping import Snap, Snapping
from basix_hm.mesh.state import state_of
from basix_hm.mesh.survey import survey
from basix_hm.parallel.collective import anywhere, on_all_ranks
from basix_hm.reference.dofs import sub_simplices

# A cell that a snap leaves with less than this part of its volume is as good as turned over.
_CRUSHED = 1e-3


def refine_uniformly(mesh: Mesh, tags: Tags = None, snap: Snap | None = None) -> tuple[Mesh, Any]:
    """Halve every edge. Collective.

    Args:
        mesh: A mesh of simplices.
        tags: `MeshTags` of any dimension, None, or a list, tuple or dict of these.
        snap: A map from points (3, count) near the boundary to points on it, for the new nodes.
            Without it, the children fill their parents, straight or curved.

    Returns:
        The finer mesh, and its tags in the same arrangement.
    """
    check_tags(mesh, tags)
    fine, fine_tags = _assembled(mesh, halved(mesh), tags, snap)
    state_of(fine).is_halved = True
    return fine, fine_tags


def refine_edges(
    mesh: Mesh, edges: Indices, tags: Tags = None, snap: Snap | None = None
) -> tuple[Mesh, Any]:
    """Halve `edges`, and those that keep the cells in shape. Collective."""
    check_tags(mesh, tags)
    return _assembled(mesh, bisected(mesh, edges), tags, snap)


def refine_cells(
    mesh: Mesh, cells: Indices, tags: Tags = None, snap: Snap | None = None
) -> tuple[Mesh, Any]:
    """The same for all edges of `cells`."""
    return refine_edges(mesh, cell_entities(mesh, 1)[cells], tags, snap)


def _nodes(
    mesh: Mesh, children: Children, shifts: Points | None
) -> tuple[NDArray[np.int64], Points]:
    """The children's global node numbers, and this rank's share of the coordinates."""
    n, vertices = mesh.topology.dim, np.arange(mesh.topology.index_map(0).size_local)
    edges = owned_where(mesh, 1, children.split)
    x = np.concatenate(
        [entity_vertices(mesh, 0, vertices)[:, 0], entity_vertices(mesh, 1, edges).mean(axis=1)]
    )
    if shifts is not None:
        x[len(vertices) :] += shifts[edges]

    # `numbers` finds a node from a cell and the bits of the vertices that it lies between.
    numbers = np.zeros((len(cell_entities(mesh, 0)), 2 ** (n + 1)), np.int64)
    first = mesh.comm.scan(len(x)) - len(x)
    for dim, owned in enumerate([vertices, edges]):
        node = la.vector(mesh.topology.index_map(dim), dtype=np.int64)
        node.array[owned] = first + np.arange(len(owned))
        node.scatter_forward()
        numbers[:, as_bits(sub_simplices(n, dim))] = node.array[cell_entities(mesh, dim)]
        first += len(owned)
    return numbers[children.parents[:, None], children.between], x


def _bulges(mesh: Mesh) -> Points:
    """From the midpoint of each local edge's chord to the middle of the edge: (edges, n)."""
    n, edges, cells = mesh.topology.dim, cell_entities(mesh, 1), survey(mesh).is_curved
    geometry, ends = cell_geometry(mesh, np.flatnonzero(cells)), np.array(sub_simplices(n, 1))
    middles = geometry.points(np.eye(n + 1)[ends, 1:].mean(axis=1))
    bulges = np.zeros((edges.max(initial=-1) + 1, n))
    bulges[edges[cells]] = middles - geometry.vertices[:, ends].mean(axis=2)
    return bulges


def _check_orientation(mesh: Mesh, children: Children, shifts: Points) -> None:
    """Raise if the shifts of the midpoints turn a child over. Collective."""
    n, edges = mesh.topology.dim, cell_entities(mesh, 1)
    moved = shifts.any(axis=1)[edges].any(axis=1)[children.parents]
    parents, between = children.parents[moved], children.between[moved]
    x = corner_weights(between) @ cell_vertices(mesh, parents)
    snapped = x + (between[..., None] == as_bits(sub_simplices(n, 1))) @ shifts[edges[parents]]
    before, after = (np.linalg.det(np.diff(cells, axis=1)) for cells in (x, snapped))
    with on_all_ranks(mesh.comm):
        if len(wrong := x[after / before < _CRUSHED]):
            raise ValueError(
                f"Moving new vertices onto the curve turns over a cell near "
                f"{frame_of(mesh).near(wrong[0].mean(axis=0))}. Either the mesh is too coarse for "
                "the curve there, or snap moves points that lie on a straight part."
            )


def _lasting_shape(mesh: Mesh, tags: Tags, snap: Snap | None) -> KnownShape | None:
    """What will be known of the children's true shape. The mesh itself learns nothing."""
    state, is_straight = state_of(mesh), geometry_degree(mesh) == 1
    before = state.known_shape
    if snap is not None:
        declare_curves(mesh, snap, tags)
    elif not is_straight and not known_shape(mesh):
        declare_shape(mesh, None, tags)
    known, state.known_shape = known_shape(mesh), before
    # Without a snap, new vertices on chords miss the curve.
    if known and snap is None and is_straight and anywhere(mesh.comm, known.curved.any()):
        return None
    return known


def _assembled(mesh: Mesh, children: Children, tags: Tags, snap: Snap | None) -> tuple[Mesh, Any]:
    """The mesh of `children`, partitioned afresh, and its tags."""
    comm, n, is_straight = mesh.comm, mesh.topology.dim, geometry_degree(mesh) == 1
    known, shifts = _lasting_shape(mesh, tags, snap), None if is_straight else _bulges(mesh)
    if snap is not None:
        shifts = Snapping(mesh, snap, tags).midpoint_shifts() + (0 if shifts is None else shifts)
    if shifts is not None:
        _check_orientation(mesh, children, shifts)
    domain = ufl.Mesh(basix.ufl.element("P", mesh.basix_cell(), 1, shape=(n,)))
    nodes, x = _nodes(mesh, children, shifts)
    fine = dolfinx.mesh.create_mesh(
        comm, nodes, domain, x, partitioner() if comm.size > 1 else None
    )
    heirs = Inheritance(mesh, children, fine)
    if len(periods := survey(mesh).periods):
        x = corner_weights(children.between) @ cell_vertices(mesh, children.parents)
        fine = unwrapped(fine, heirs.delivered(x), periods)
    fine.name, state_of(fine).is_refined = mesh.name, True
    set_frame(fine, frame_of(mesh))
    straight = fine
    if not is_straight:
        fine = heirs.curved(straight)
    elif snap is None:
        state_of(fine).polygon = state_of(mesh).polygon or mesh
    if known:
        curved, creases = heirs.mask(n - 1, known.curved), heirs.mask(n - 2, known.creases)
        if snap is not None and not is_straight:
            # The straight children know the shape meanwhile, and cost less to check.
            declare(straight, curved, creases)
            Snapping(straight, snap, None).move_nodes(fine)
        declare(fine, curved, creases, known.snap, known.is_complete)
    return fine, for_each(tags, heirs.tags)

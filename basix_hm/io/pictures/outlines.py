"""The edges of a 2D mesh, or of a slice of a 3D one, for pictures.

They are found from the geometry's nodes, so the seam of a periodic mesh is an edge too. Only the
edges of each rank's part travel to rank 0. Curved facets are cut into short straight pieces.
"""

from collections import defaultdict

import numpy as np
from dolfinx.mesh import Mesh
from matplotlib.path import Path
from numpy.typing import NDArray

from basix_hm.geometry.simplices import Points, barycentric
from basix_hm.io.cleanup.simplices import row_labels
from basix_hm.io.writers.separate_cells import piece_points
from basix_hm.mesh.cells import (
    Indices,
    cell_entities,
    cell_geometry,
    cell_indices,
    cell_nodes,
    geometry_degree,
)
from basix_hm.mesh.survey import survey
from basix_hm.reference.dofs import sub_simplices

# The facets of a positive simplex, each in the order that faces outwards.
_OUTWARD = {2: [[0, 1], [1, 2], [2, 0]], 3: [[1, 2, 3], [0, 3, 2], [0, 1, 3], [0, 2, 1]]}
# The pieces of a curved edge. Those of a quarter circle then miss it by about a pixel.
_PIECES = 12
# A cell bulges by less than so many times the most that it does at its nodes.
_BETWEEN_NODES = 2


def _cuts(mesh: Mesh) -> int:
    return 1 if geometry_degree(mesh) == 1 else _PIECES


def _on_facets(mesh: Mesh, cells: Indices, corners: NDArray[np.intp], weights: Points) -> Points:
    """Points (cells, points, n) on a facet of each cell, from weights on its local `corners`."""
    n = mesh.topology.dim
    return cell_geometry(mesh, cells).points(weights @ np.eye(n + 1, n, -1)[corners])


def bounding_box(mesh: Mesh) -> Points:
    """Its corners (2, n). A curved side may reach beyond the nodes. Collective."""
    measures, n = survey(mesh), mesh.topology.dim
    X = np.unique(piece_points(n, _cuts(mesh), np.eye(n + 1, n, -1)).reshape(-1, n), axis=0)
    cells, corners = cell_geometry(mesh, np.flatnonzero(measures.is_curved)), []
    for part in cells.curved_chunks():
        x = cells[part].points(X)
        corners += [x.min(axis=(0, 1)), x.max(axis=(0, 1))]
    corners = [measures.lower, measures.upper, *corners]
    lows, highs = zip(*mesh.comm.allgather((np.min(corners, 0), np.max(corners, 0))), strict=True)
    return np.array([np.min(lows, axis=0), np.max(highs, axis=0)])


def _single(nodes: NDArray[np.integer]) -> NDArray[np.bool_]:
    """Which rows hold a set of nodes that no other row does."""
    if len(nodes) == 0:
        return np.zeros(0, bool)
    labels = row_labels(np.sort(nodes))
    return np.bincount(labels)[labels] == 1


def _loops(starts: NDArray[np.int64], ends: NDArray[np.int64], x: Points) -> Path:
    """Chain segments, which run from x at one key to another key, into closed loops."""
    leaving = defaultdict(list)
    for i, key in enumerate(starts.tolist()):
        leaving[key].append(i)
    loops = []
    for key in list(leaving):
        loop = []
        while leaving[key]:
            loop.append(leaving[key].pop())
            key = int(ends[loop[-1]])
        if loop:
            loops.append(Path(x[[*loop, loop[0]]], closed=True))
    return Path.make_compound_path(*loops)


def _outer_facets(mesh: Mesh, cut: tuple[int, float] | None) -> tuple[Indices, NDArray[np.intp]]:
    """The facets that bound this rank's part and may meet the slice. Collective.

    Each is given by its cell, and by its local corners in the order that faces outwards.
    """
    n, x, cells = mesh.topology.dim, mesh.geometry.x, cell_indices(mesh)
    moves = cell_geometry(mesh, np.flatnonzero(survey(mesh).is_curved)).displacements
    reach = _BETWEEN_NODES * max(mesh.comm.allgather(abs(moves).max(initial=0)))

    def may_meet(nodes: Indices) -> NDArray[np.bool_]:
        if cut is None:
            return np.ones(len(nodes), bool)
        heights = x[nodes, cut[0]] - cut[1]
        return (heights.min(axis=1) <= reach) & (heights.max(axis=1) > -reach)

    cells = cells[may_meet(cell_nodes(mesh)[cells])]
    is_positive = np.linalg.det(np.diff(x[cell_nodes(mesh)[cells], :n], axis=1)) > 0
    corners = np.where(is_positive[:, None, None], _OUTWARD[n], np.flip(_OUTWARD[n], axis=1))
    cells, corners = cells.repeat(n + 1), corners.reshape(-1, n)
    nodes = cell_nodes(mesh)[cells[:, None], corners]
    is_kept = may_meet(nodes) & _single(nodes)
    return cells[is_kept], corners[is_kept]


def _boundary(mesh: Mesh, cut: tuple[int, float] | None) -> tuple[NDArray[np.intp], Points] | None:
    """Straight pieces of the boundary, on rank 0: their nodes (pieces, n), and where those are."""
    n, cuts, (cells, corners) = mesh.topology.dim, _cuts(mesh), _outer_facets(mesh, cut)
    pieces = piece_points(n - 1, cuts, np.eye(n, n - 1, -1))
    is_turned = np.linalg.det(np.diff(pieces, axis=1)) < 0
    pieces[is_turned] = pieces[is_turned, ::-1]
    steps = np.rint(cuts * barycentric(pieces)).astype(int).reshape(-1, n)
    steps, of_pieces = np.unique(steps, axis=0, return_inverse=True)

    vertices = cell_nodes(mesh)[cells[:, None], corners]
    vertices = mesh.geometry.index_map().local_to_global(vertices.ravel()).reshape(-1, n)
    parts = mesh.comm.gather((vertices, _on_facets(mesh, cells, corners, steps / cuts)))
    if parts is None:
        return None
    vertices, x = map(np.concatenate, zip(*parts, strict=True))
    vertices, x = vertices[is_outer := _single(vertices)], x[is_outer].reshape(-1, n)
    # Facets that share a node name it alike: by the vertices that it lies between, and its steps.
    names = np.sort(np.where(steps > 0, vertices[:, None] * (cuts + 1) + steps, 0))
    _, first, nodes = np.unique(
        names.reshape(-1, n), axis=0, return_index=True, return_inverse=True
    )
    return nodes.reshape(-1, len(steps))[:, of_pieces].reshape(-1, n), x[first]


def outline(mesh: Mesh, cut: tuple[int, float] | None = None) -> Path | None:
    """The boundary as loops, on rank 0. In 3D, that of the slice x[axis] = level. Collective."""
    if (boundary := _boundary(mesh, cut)) is None:
        return None
    nodes, x = boundary
    if cut is None:
        return _loops(nodes[:, 0], nodes[:, 1], x[nodes[:, 0]])

    # The slice enters a triangle by the edge that rises, and leaves by the one that falls.
    (axis, level), following = cut, np.roll(nodes, -1, axis=1)
    steps = np.diff((x[nodes, axis] > level)[:, [0, 1, 2, 0]].astype(int))
    edges = np.minimum(nodes, following) * len(x) + np.maximum(nodes, following)
    low, high = x[nodes[steps > 0]], x[following[steps > 0]]
    entries = low + (high - low) * ((level - low[:, axis]) / (high - low)[:, axis])[:, None]
    return _loops(edges[steps > 0], edges[steps < 0], np.delete(entries, axis, axis=1))


def facet_lines(mesh: Mesh, facets: Indices) -> Points:
    """Points (facets, points, n) along all ranks' facets in 1D or 2D, on rank 0. Collective."""
    n = mesh.topology.dim
    cells, local = np.isin(cell_entities(mesh, n - 1), facets).nonzero()
    weights = np.linspace(np.eye(n)[0], np.eye(n)[-1], _cuts(mesh) + 1)
    x = _on_facets(mesh, cells.astype(np.int32), np.array(sub_simplices(n, n - 1))[local], weights)
    return np.concatenate(mesh.comm.gather(x) or [x])

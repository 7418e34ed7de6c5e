"""From the elements of a file to straight simplices in their own plane, with common nodes."""

from itertools import combinations

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from basix_hm.io.formats.contents import DIMENSIONS, SIMPLICES, Block, Contents, MeshError, corners
from basix_hm.mesh.frame import Frame

Points = NDArray[np.float64]
Nodes = NDArray[np.int64]

# Any direction will do, if no edge of a structured mesh is at right angles to it.
DIRECTION = np.array([1.0, 0.7548776662466927, 0.5698402909980532])
# Lengths that differ by less, relatively, are equal: the rounding of a file must not decide.
TIE = 1e-4
# How far nodes may be off a plane, over the mesh's size. Nastran's fields hold five digits.
_FLAT = 1e-4
# The rounding of coordinates in single precision, as in STL, over their magnitude.
_SINGLE = 2e-7
# An edge is curved if it bulges by this part of its length: a circle of under 800 edges.
CURVED = 1e-3
# Nodes are copies of each other if they are this close, over the length of the shortest edge.
_SAME_NODE = 1e-3


def in_space(points: NDArray[np.floating]) -> Points:
    """Points with three coordinates."""
    return np.pad(np.asarray(points, np.float64)[:, :3], ((0, 0), (0, max(3 - points.shape[1], 0))))


def _edges(shape: str) -> list[tuple[int, ...]]:
    if shape == "quadrilateral":
        return [(0, 1), (1, 2), (2, 3), (3, 0)]
    return list(combinations(range(DIMENSIONS[shape] + 1), 2))


def curved_place(points: Points, block: Block) -> Points | None:
    """The middle of an edge of a higher-order cell on which none of the cell's other nodes lies."""
    others = points[block.nodes[:, corners(block.shape) :]]
    for edge in _edges(block.shape):
        start, end = points[block.nodes[:, edge].T]
        areas = np.linalg.norm(np.cross(others - start[:, None], (end - start)[:, None]), axis=2)
        if (curved := areas.min(axis=1) > CURVED * ((end - start) ** 2).sum(axis=1)).any():
            return (start + end)[curved.argmax()] / 2
    return None


def simplices_of(points: Points, shape: str, nodes: Nodes) -> tuple[Nodes, NDArray[np.intp]]:
    """The simplices of elements, and the element of each.

    A quadrilateral is split along its shorter diagonal, unless that lies outside it.
    """
    if shape != "quadrilateral":
        return nodes[:, : corners(shape)], np.arange(len(nodes))
    x = points[nodes[:, :4]]
    diagonals = x[:, 2:] - x[:, :2]
    lengths, slopes = np.linalg.norm(diagonals, axis=2).T, abs(diagonals @ DIRECTION).T
    is_tie = abs(lengths[0] - lengths[1]) <= TIE * lengths[0]
    second = np.where(is_tie, slopes[1] > slopes[0], lengths[1] < lengths[0])
    # A diagonal must start at a corner that is straight or re-entrant.
    normal = np.cross(diagonals[:, 0], diagonals[:, 1])[:, None]
    turns = (np.cross(x - np.roll(x, 1, axis=1), np.roll(x, -1, axis=1) - x) * normal).sum(axis=2)
    is_forced = turns.min(axis=1) <= TIE * turns.max(axis=1)
    second = np.where(is_forced, turns.argmin(axis=1) % 2, second)
    order = (np.array([0, 1, 2, 0, 2, 3]) + second[:, None]) % 4
    triangles = np.take_along_axis(nodes, order, axis=1).reshape(-1, 3)
    # Some programs save a triangle as a quadrilateral with a repeated node.
    (kept,) = (triangles != np.roll(triangles, 1, axis=1)).all(axis=1).nonzero()
    return triangles[kept], kept // 2


def _same_node(points: Points, cells: Nodes) -> float:
    edges = points[cells] - points[np.roll(cells, 1, axis=1)]
    return _SAME_NODE * np.linalg.norm(edges, axis=2).min()


def merged_nodes(points: Points, cells: Nodes, pieces: NDArray[np.intp] | None) -> Nodes:
    """For each node, the first of the cells' nodes at its place.

    If the piece of each node is given, nodes stay apart where one piece has two: that is a slit.
    """
    used = np.unique(cells)
    pairs = KDTree(points[used]).query_pairs(_same_node(points, cells), output_type="ndarray")
    links = coo_array((np.ones(len(pairs)), pairs.T), shape=(len(used), len(used)))
    _, places = connected_components(links, directed=False)
    targets = used[np.unique(places, return_index=True)[1]][places]
    if pieces is not None:
        within = np.equal(*pieces[used[pairs.T]])
        targets = np.where(np.isin(places, places[pairs[within, 0]]), used, targets)
    merged = np.arange(len(points))
    merged[used] = targets
    return merged


def frame_around(points: Points, n: int) -> Frame:
    """The line or plane of the points (count, 3), with the file's own axes if it is along them."""
    extents = np.ptp(points, axis=0)
    slack = _FLAT * extents.max() + _SINGLE * abs(points).max()
    kept = np.sort(np.argsort(-extents, kind="stable")[:n]) if n > 1 else np.array([0])
    if (np.delete(extents, kept) <= slack).all():
        origin = np.median(points, axis=0)
        origin[kept] = 0
        origin[abs(origin) <= extents] = 0
        return Frame(origin, np.eye(3)[kept], "".join("xyz"[i] for i in kept))
    centre = points.mean(axis=0)
    normal = np.linalg.svd(points - centre, full_matrices=False)[2][-1]
    if n == 1 or abs((points - centre) @ normal).max() > slack:
        place, body = (("along the x axis", "surface"), ("in a plane", "volume"))[n - 1]
        raise MeshError(
            f"The {SIMPLICES[n]} cells do not lie {place}. If this is the boundary of a Gmsh "
            f"model, give its {body} a physical group too, and mesh it."
        )
    # The axes are the shadows of the two of the file that lie nearest to the plane.
    steepest = (abs(normal) >= (1 - TIE) * abs(normal).max()).nonzero()[0][-1]
    s, t = np.delete(np.eye(3) - np.outer(normal, normal), steepest, axis=0)
    t = t - s * (s @ t) / (s @ s)
    axes = np.array([s / np.linalg.norm(s), t / np.linalg.norm(t)])
    return Frame(normal * (centre @ normal), axes, "st")


def add_tags(contents: Contents, tags: Contents) -> None:
    """Add the tags of another file, whose nodes are the mesh's own, or lie where those do."""
    if not (tags.marks or tags.node_sets):
        raise MeshError("The file has no tags: it has no groups, sets or integer cell data.")
    own, given = in_space(contents.points), in_space(tags.points)
    nodes = np.arange(len(own))
    if len(given) and not np.array_equal(own, given):
        cells = max(contents.blocks, key=lambda block: DIMENSIONS.get(block.shape, 0)).nodes
        slack = max(_same_node(own, cells), _SINGLE * abs(own).max())
        distances, nodes = KDTree(own).query(given)
        nodes[distances > slack] = -1
    marks = [m._replace(nodes=nodes[m.nodes]) for m in tags.marks]
    sets = [s._replace(nodes=nodes[s.nodes]) for s in tags.node_sets]
    if any((m.nodes < 0).any() for m in marks) or any((s.nodes < 0).any() for s in sets):
        raise MeshError(f"Its tags are on nodes that {contents.files[0]} does not have.")
    contents.marks += marks
    contents.node_sets += sets
    contents.names += tags.names
    contents.files += tags.files

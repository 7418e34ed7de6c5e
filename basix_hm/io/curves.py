"""The true shape of a mesh, from its CAD model or from the further nodes of its cells.

It takes two forms. Curved cells are the shape of this mesh. Patches are that of its boundary, so
that every rank can put the nodes of finer meshes on it without Gmsh.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from basix_hm.geometry.blending import blended
from basix_hm.geometry.simplices import Simplices as Cells
from basix_hm.geometry.simplices import barycentric
from basix_hm.io.cleanup.bulges import Bulges
from basix_hm.io.cleanup.conversions import Nodes, Points, in_space, simplices_of
from basix_hm.io.cleanup.simplices import Simplices, row_labels
from basix_hm.io.formats.contents import MeshError, Patches
from basix_hm.io.formats.node_order import lagrange
from basix_hm.io.projection import is_bent
from basix_hm.io.tags import marks_of
from basix_hm.reference.dofs import sub_simplices

# So many patches of this order stand for an edge in 2D. They miss a circle of 7 edges by 1e-13.
_PIECES, _PIECE_ORDER = 8, 6
# A mesh has left its geometry if a vertex is off by this part of its size.
_MOVED = 1e-4
# Nodes may miss the geometry by this part of its size without a warning.
_HARMLESS = 1e-3
# Points are one if they differ by this part of the largest coordinate.
_SAME = 1e-11
# Curves meet in a corner if they turn by more than this. Splines' patches turn by less.
_LEAST_CORNER = 3e-3


class CurvedCells(NamedTuple):
    """The cells of a mesh that are not straight.

    Attributes:
        numbers: Their positions among all cells.
        shape: Their nodes.
    """

    numbers: NDArray[np.intp]
    shape: Cells


def _nodes(mesh: Simplices, bulges: Bulges, simplices: Nodes, degree: int) -> Points:
    """Those of Lagrange's element of a degree on some edges, faces or cells: (count, nodes, n)."""
    dim = simplices.shape[1] - 1
    X = lagrange(dim, degree).points
    nodes = barycentric(X) @ mesh.points[simplices]
    if len(touched := bulges.touched(simplices)):
        table = lagrange(dim, bulges.order).tabulate(0, X)[0, dim + 1 :, :, 0]
        nodes[touched, dim + 1 :] += table @ bulges.of(simplices[touched])
    return nodes


def drawn_facets(mesh: Simplices) -> Nodes:
    """The facets (count, n) that are tagged, or bound the mesh or a part of its geometry."""
    n, x = mesh.dim, in_space(mesh.contents.points)
    drawn = [mesh.entities(n - 1)[mesh.boundary], *(m.nodes for m in marks_of(mesh, n - 1))]
    # Gmsh lists the cells of each part as one block.
    for block in mesh.blocks if mesh.contents.is_geometry and len(mesh.blocks) > 1 else []:
        cells = mesh.numbers[simplices_of(x, *block)[0]]
        sides = np.sort(cells[:, sub_simplices(n, n - 1)]).reshape(-1, n)
        labels = row_labels(sides)
        drawn.append(sides[np.bincount(labels)[labels] == 1])
    facets = np.unique(np.sort(np.vstack(drawn)), axis=0)
    return facets[facets[:, 0] >= 0]


def _shape(mesh: Simplices, bulges: Bulges, cells: NDArray[np.intp], degree: int) -> Cells:
    element = lagrange(mesh.dim, degree)
    shape = Cells(_nodes(mesh, bulges, mesh.cells[cells], degree), element)
    if not (mesh.contents.is_geometry and bulges):
        return shape
    # Where no curve or surface says where the nodes belong, Gmsh's are not smooth enough.
    kept = {1: np.array(True)}
    if mesh.dim == 3:
        kept[2] = mesh.locate(drawn_facets(mesh))[0][cells] >= 0
    return Cells(blended(shape, kept), element)


def curved_cells(mesh: Simplices, bulges: Bulges, degree: int) -> CurvedCells:
    """The shape that the file gives its cells, interpolated with polynomials of a degree."""
    cells = bulges.touched(mesh.cells)
    shape = given = _shape(mesh, bulges, cells, degree)
    while (tangled := shape.is_tangled()).any():
        place = mesh.frame.near(shape.vertices[tangled][0].mean(axis=0))
        if not mesh.contents.is_geometry:
            raise MeshError(
                f"The mesh has a tangled cell near {place}: its curved sides cross or fold over. "
                "Make the mesh finer there, or let the mesher optimise its curved cells."
            )
        # Finer cells did not help, as at the tip of a cone, or the script fixes their number.
        bulges.halve(mesh.cells[cells[tangled]])
        shape = _shape(mesh, bulges, cells, degree)
    if shape is not given:
        moves = abs(shape.nodes - given.nodes).max(axis=(1, 2))
        place = mesh.frame.near(shape.vertices[moves.argmax()].mean(axis=0))
        mesh.converted.append(f"moved nodes up to {moves.max():.1g} so that no cell folds over")
        if moves.max() > _HARMLESS * np.ptp(mesh.points, axis=0).max():
            mesh.warnings.append(
                f"Cells near {place} follow the geometry only in part, as they would fold over "
                "otherwise. Give the curves there more cells."
            )
    return CurvedCells(cells[shape.is_curved], shape[shape.is_curved])


def corners_of(mesh: Simplices, patches: Patches) -> NDArray[np.int8]:
    """For each vertex in 2D, 1 if two patches meet there at an angle, -1 if smoothly, or else 0."""
    order = patches.facets.shape[1] - 1
    slopes = lagrange(1, order).tabulate(1, np.array([[0.0], [1.0]]))[1, ..., 0] * [[1], [-1]]
    tangents = (slopes @ patches.facets).reshape(-1, 2)
    tangents /= np.linalg.norm(tangents, axis=1, keepdims=True)
    ends = KDTree(patches.facets[:, :2].reshape(-1, 2))
    distances, nearest = ends.query(
        mesh.points, 3, distance_upper_bound=_SAME * abs(ends.data).max()
    )
    is_joint = np.isfinite(distances).sum(axis=1) == 2
    kinds = np.zeros(len(mesh.points), np.int8)
    turns = np.linalg.norm(tangents[nearest[is_joint, :2]].sum(axis=1), axis=1)
    kinds[is_joint] = np.where(turns > _LEAST_CORNER, 1, -1)
    return kinds


def _along_arcs(edges: Points) -> Points:
    """Patches along a smooth curve through the nodes of each edge. Circles come out exactly.

    A Möbius map takes the real line to the circle through three of the nodes. The curve is the
    image of the polynomial through the preimages of all of them.
    """
    order, z = edges.shape[1] - 1, edges @ [1, 1j]
    start, chord = z[:, :1], z[:, 1:2] - z[:, :1]
    z = (z - start) / chord
    middle = 1 + order // 2
    t, z_t = lagrange(1, order).points[middle], z[:, middle, None]
    # The map is w -> k w / (1 + (k - 1) w), and takes t to z_t.
    k = z_t * (1 - t) / (t * (1 - z_t))
    steps = (np.arange(_PIECES)[:, None] + lagrange(1, _PIECE_ORDER).points.T) / _PIECES
    table = lagrange(1, order).tabulate(0, steps.reshape(-1, 1))[0, ..., 0]
    w = z / (k - (k - 1) * z) @ table.T
    patches = (start + chord * k * w / (1 + (k - 1) * w)).reshape(-1, _PIECE_ORDER + 1)
    return np.stack([patches.real, patches.imag], axis=-1)


def _edges(simplices: Nodes) -> Nodes:
    edges = simplices[:, sub_simplices(simplices.shape[1] - 1, 1)]
    return np.unique(np.sort(edges).reshape(-1, 2), axis=0)


def _of_cells(mesh: Simplices, bulges: Bulges) -> Patches:
    """The patches that cells of higher order give."""
    drawn = drawn_facets(mesh)
    facets = _nodes(mesh, bulges, drawn, bulges.order)
    if mesh.dim == 2:
        inner = _nodes(mesh, bulges, _edges(mesh.cells[bulges.touched(mesh.cells)]), bulges.order)
        return Patches(_along_arcs(np.vstack([facets, inner[is_bent(inner, 1)]])))
    ridges = _nodes(mesh, bulges, _edges(drawn), bulges.order)
    return Patches(facets, ridges, ridges[is_bent(ridges, 1), :2])


def patches_of(mesh: Simplices, bulges: Bulges) -> Patches | None:
    """The true boundary in the mesh's coordinates, or None if the file knows of no curve."""
    patches = mesh.contents.patches
    if patches and mesh.contents.model_dim == mesh.dim:
        patches = patches._replace(facets=mesh.frame.to_mesh(patches.facets))
        vertices = mesh.points[np.unique(mesh.entities(mesh.dim - 1)[mesh.boundary])]
        misses = KDTree(patches.facets.reshape(-1, mesh.dim)).query(vertices)[0]
        if misses.max() > _MOVED * np.ptp(vertices, axis=0).max():
            # The script has moved the mesh away from its geometry.
            return None
    else:
        patches = _of_cells(mesh, bulges) if bulges else None
    if patches is None:
        return None
    is_curved = is_bent(patches.facets, mesh.dim - 1).any() or is_bent(patches.ridges, 1).any()
    # CAD files may give straight lines as splines.
    mesh.contents.is_polygon = mesh.contents.is_geometry and not is_curved
    return patches if is_curved else None

"""Where a map onto the true shape puts the points of edges and faces."""

from collections.abc import Callable

import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike, NDArray

from basix_hm.geometry.blending import extension, inner_nodes
from basix_hm.geometry.simplices import STRAIGHT, Points, barycentric
from basix_hm.mesh.cells import (
    cell_entities,
    cell_geometry,
    diameters,
    entity_parts,
    in_a_cell,
    owned_where,
)
from basix_hm.mesh.facets import entities_of, on_boundary
from basix_hm.mesh.frame import frame_of
from basix_hm.mesh.joints import Mask
from basix_hm.mesh.known_shape import known_shape
from basix_hm.mesh.labels import Tags, drawn_by
from basix_hm.mesh.nodes import share_nodes
from basix_hm.mesh.survey import survey
from basix_hm.parallel.collective import anywhere, on_all_ranks
from basix_hm.reference.dofs import sub_simplices

# From points (3, count) to points (3, count) or (n, count). It must not communicate. In 3D the
# nearest point of the boundary may miss a crease, so it may have a method `onto_ridges` for those.
Snap = Callable[[NDArray[np.float64]], ArrayLike]

# Vertices may miss the curve by this part of the domain, since some files hold few digits.
_ON_CURVE = 1e-4
# They can be put on it if that moves them by less than this part of their cells.
_SMALL_MOVE = 1e-2


def _moves(snap: Snap, x: Points) -> Points:
    """How far `snap` moves the points (..., n)."""
    n, count = x.shape[-1], x.size // x.shape[-1]
    if count == 0:
        return np.zeros_like(x)
    # What is not finite is judged by the caller.
    with np.errstate(all="ignore"):
        result = np.asarray(snap(np.pad(x.reshape(-1, n).T, ((0, 3 - n), (0, 0)))))
    if result.shape not in ((3, count), (n, count)) or result.dtype.kind not in "iuf":
        raise ValueError(
            f"snap must return real points of the shape that it is given, {(3, count)}, but it "
            f"returned {result.dtype} of shape {result.shape}."
        )
    return result[:n].T.reshape(x.shape) - x


def drawn_facets(mesh: Mesh, tags: Tags) -> Mask:
    """The boundary, tagged facets, interfaces of tagged cells, and known curves. Collective."""
    known, drawn = known_shape(mesh), on_boundary(mesh)
    for dim, labels in drawn_by(mesh, tags):
        if dim == mesh.topology.dim - 1:
            drawn |= labels > 0
    return drawn | known.curved if known else drawn


class Snapping:
    """A snap, and the entities of a mesh that follow it. All of it is collective.

    The whole boundary follows. The other `drawn_facets` do where the snap leaves their vertices in
    place.

    Attributes:
        drawn: Those facets.
    """

    def __init__(self, mesh: Mesh, snap: Snap, tags: Tags) -> None:
        if not callable(snap):
            raise TypeError(f"snap must be a function of points, not {type(snap).__name__}.")
        if mesh.topology.dim == 1:
            raise ValueError("A mesh of intervals has no curved boundary, so it takes no snap.")
        self._mesh, self._snap, self._known = mesh, snap, known_shape(mesh)
        self.drawn, self._boundary = drawn_facets(mesh, tags), on_boundary(mesh)
        measures = survey(mesh)
        self._tolerance = _ON_CURVE * (measures.upper - measures.lower).max()

    def _following(self, d: int) -> Mask:
        """The entities of dimension d that may follow."""
        mesh, sure = self._mesh, self._boundary
        found = entities_of(mesh, self.drawn, d)
        if d > 0:
            # An inner edge between two points of the boundary is no chord of it.
            entities = np.flatnonzero(found)
            at_rim = entities_of(mesh, self._boundary, 0)[entity_parts(mesh, d, entities, 0)]
            found[entities] = ~at_rim.all(axis=1)
        return found | entities_of(mesh, sure | self._known.curved if self._known else sure, d)

    def _shifts(
        self, d: int, entities: NDArray[np.integer], ends: Points, x: Points, weights: Points
    ) -> Points:
        """The moves of points x (entities, points, n) with these barycentric coordinates."""
        mesh, n, points = self._mesh, self._mesh.topology.dim, np.concatenate([ends, x], axis=1)
        is_outer = entities_of(mesh, self._boundary, d)[entities]
        with on_all_ranks(mesh.comm):
            moves = _moves(self._snap, points)
            if (n, d) == (3, 1) and self._known and hasattr(self._snap, "onto_ridges"):
                creases = np.flatnonzero(self._known.creases[entities])
                other = _moves(self._snap.onto_ridges, points[creases])
                on_ridge = (np.linalg.norm(other[:, :2], axis=2) <= self._tolerance).all(axis=1)
                moves[creases[on_ridge]] = other[on_ridge]
            # Errors in the vertices are taken out, or they would outgrow a graded mesh's cells.
            at_ends, shifts = moves[:, : d + 1], moves[:, d + 1 :]
            shifts = shifts - weights @ at_ends
            off = ~(np.linalg.norm(at_ends, axis=2) <= self._tolerance)
            far = ~(np.linalg.norm(shifts, axis=2) <= diameters(ends)[:, None])
            for wrong, what in (
                (ends[off & is_outer[:, None]], "the boundary's vertex"),
                (x[far & is_outer[:, None]], "a midpoint or other node of the boundary"),
            ):
                if len(wrong):
                    raise ValueError(
                        f"snap moves {what} at {frame_of(mesh).near(wrong[0])} far away, or to a "
                        "point that is not finite. It must leave the points of the true boundary "
                        "in place, also on its straight parts, and the vertices of the mesh must "
                        "lie on it."
                    )
        return np.where((off.any(axis=1) | far.any(axis=1))[:, None, None], 0, shifts)

    def midpoint_shifts(self) -> Points:
        """How far the middle of each local edge, straight or curved, must move: (edges, n)."""
        mesh, n = self._mesh, self._mesh.topology.dim
        edges = owned_where(mesh, 1, self._following(1))
        cells, local = in_a_cell(mesh, 1, edges)
        X = np.eye(n + 1)[np.array(sub_simplices(n, 1))[local], 1:]
        x = cell_geometry(mesh, cells).points(np.hstack([X, X.mean(axis=1, keepdims=True)]))
        shifts = la.vector(mesh.topology.index_map(1), n)
        moves = self._shifts(1, edges, x[:, :2], x[:, 2:], np.full((1, 2), 0.5))
        shifts.array.reshape(-1, n)[edges] = moves[:, 0]
        shifts.scatter_forward()
        return shifts.array.reshape(-1, n).copy()

    def move_vertices(self, target: Mesh) -> None:
        """Undo the rounding of the vertices of `target`, which has the mesh's topology."""
        n, nodes = target.topology.dim, target.geometry.dofmaps[0]
        cells, local = np.nonzero(self._following(0)[cell_entities(target, 0)])
        own, each = np.unique(nodes[cells, local], return_inverse=True)
        x = target.geometry.x[own, :n]
        with on_all_ranks(target.comm):
            moves = _moves(self._snap, x)
        sizes = np.linalg.norm(moves, axis=1)
        moved = (sizes <= self._tolerance) & (sizes > STRAIGHT * abs(x).max(axis=1))
        is_large = (sizes[each] > _SMALL_MOVE * survey(self._mesh).h[cells]) & moved[each]
        if not anywhere(target.comm, is_large.any()):
            _carry(target, 0, own[moved], moves[moved])

    def move_nodes(self, target: Mesh) -> None:
        """Place the nodes inside the edges and faces of `target`, and let the inner ones follow."""
        n, nodes = target.topology.dim, target.geometry.dofmaps[0]
        element = target.ufl_domain().ufl_coordinate_element().basix_element
        for d in range(1, min(n, element.degree)):
            inner, corners = inner_nodes(element, d), np.array(sub_simplices(n, d))
            cells, local = np.nonzero(self._following(d)[cell_entities(target, d)])
            # Each entity is moved once, or on a periodic seam once on each side.
            first = np.unique(nodes[cells[:, None], inner[local]].min(axis=1), return_index=True)[1]
            cells, local, x = cells[first, None], local[first], target.geometry.x[:, :n]
            own, ends = nodes[cells, inner[local]], nodes[cells, corners[local]]
            weights = barycentric(element.points)[inner[:, :, None], corners[:, None]][local]
            entities = cell_entities(target, d)[cells[:, 0], local]
            _carry(target, d, own, self._shifts(d, entities, x[ends], x[own], weights))


def _carry(mesh: Mesh, d: int, own: NDArray[np.integer], shifts: Points) -> None:
    """Shift some nodes inside entities of dimension d, and blend that into their cells."""
    n, nodes = mesh.topology.dim, mesh.geometry.dofmaps[0]
    matrix = extension(mesh.ufl_domain().ufl_coordinate_element().basix_element, d)
    moves = np.zeros((len(mesh.geometry.x), n))
    moves[own] = shifts
    nodes = nodes[moves.any(axis=1)[nodes].any(axis=1)]
    moves[nodes] = matrix @ moves[nodes[:, : matrix.shape[1]]]
    mesh.geometry.x[:, :n] += moves
    share_nodes(mesh)

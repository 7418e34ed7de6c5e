"""Meshes that get finer towards the points at which a solution is singular."""

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike, NDArray

from basix_hm.mesh.boundary_shape import boundary_shape, sharp_vertices
from basix_hm.mesh.cells import cell_entities, cell_geometry, entity_vertices, owned_where
from basix_hm.mesh.facets import on_boundary
from basix_hm.mesh.joints import Joints, Mask
from basix_hm.mesh.labels import Tags, check_tags, drawn_by
from basix_hm.mesh.locating import located
from basix_hm.mesh.points import agreed_points
from basix_hm.mesh.refinement import refine_edges
from basix_hm.mesh.snapping import Snap
from basix_hm.mesh.survey import survey
from basix_hm.reference.dofs import sub_simplices
from basix_hm.reference.key import checked_integer

# A point counts as being on a sub-simplex if its other barycentric coordinates are below this.
_NEGLIGIBLE = 1e-3
# Cells below this part of the largest coordinate are not split: few digits of their shape are left.
_SMALLEST = 1e-10


def corner_points(mesh: Mesh, tags: Tags = None) -> NDArray[np.float64]:
    """The corners (count, n) of the domain and of what is tagged, sorted. Collective.

    Tagged points count, and so do the ends of tagged lines and of interfaces between tagged cells.
    The vertices of a polygon that looks like a curve do not, nor do the edges of a polyhedron.
    """
    check_tags(mesh, tags)
    n, boundary, corners = mesh.topology.dim, on_boundary(mesh), boundary_shape(mesh).corners
    for dim, labels in drawn_by(mesh, tags):
        if n == 1:
            # A solution is smooth up to the ends of an interval.
            corners = corners | ((labels > 0) & ~boundary)
        elif (n, dim) == (2, 1):
            inner, lines = boundary_shape(mesh, (labels > 0) & ~boundary), Joints(mesh, 1, labels)
            corners = corners | inner.corners | lines.on_joints(~lines.is_joined)
        else:
            corners = corners | sharp_vertices(mesh, dim, labels)
    return vertex_points(mesh, corners)


def vertex_points(mesh: Mesh, chosen: Mask) -> NDArray[np.float64]:
    """The places (count, n) of a few vertices, sorted, on all ranks. Collective."""
    own = entity_vertices(mesh, 0, owned_where(mesh, 0, chosen))[:, 0]
    return np.unique(np.concatenate(mesh.comm.allgather(own)), axis=0)


def angles_at(mesh: Mesh, vertices: NDArray[np.float64]) -> NDArray[np.float64]:
    """The angle in degrees that a plane mesh fills at each of some vertices. Collective."""
    which, cells, X = located(mesh, np.pad(vertices, ((0, 0), (0, 1))))
    order = np.column_stack([1 - X.sum(axis=1), X]).argsort(axis=1)
    corners = np.eye(3)[order, 1:]
    jacobians = cell_geometry(mesh, cells).jacobians(corners[:, 2:])[:, 0]
    first, second = ((corners[:, :2] - corners[:, 2:]) @ jacobians.swapaxes(1, 2) @ [1, 1j]).T
    angles = abs(np.angle(first / second, deg=True))
    return mesh.comm.allreduce(np.bincount(which, angles, len(vertices)))


def least_size(mesh: Mesh) -> float:
    """The size below which `graded` splits no cell. Collective."""
    measures = survey(mesh)
    return _SMALLEST * abs(np.array([measures.lower, measures.upper])).max()


def graded(
    mesh: Mesh, points: ArrayLike, rings: int, tags: Tags = None, snap: Snap | None = None
) -> tuple[Mesh, Tags]:
    """Halve the edges at some points, once for each ring. Collective.

    Args:
        mesh: A mesh of simplices.
        points: Shape (count, n) or (count, 3). They need not be vertices.
        rings: How often to halve.
        tags, snap: As for `refine_uniformly`.

    Returns:
        The finer mesh and its tags.
    """
    check_tags(mesh, tags)
    n, smallest = mesh.topology.dim, least_size(mesh)
    x = agreed_points(mesh.comm, points, 0, n, 1)[0]
    for ring in range(checked_integer("rings", rings, 0) if len(x) else 0):
        which, cells, X = located(mesh, x)
        found = mesh.comm.allreduce(np.bincount(which, minlength=len(x)))
        if ring == 0 and not found.all():
            raise ValueError(f"The point {x[found.argmin(), :n].tolist()} is outside the mesh.")
        near = np.column_stack([1 - X.sum(axis=1), X]) > _NEGLIGIBLE
        near &= survey(mesh).h[cells, None] > smallest
        at_points = near[:, np.array(sub_simplices(n, 1))].any(axis=2)
        mesh, tags = refine_edges(mesh, cell_entities(mesh, 1)[cells][at_points], tags, snap)
    return mesh, tags

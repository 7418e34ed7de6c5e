"""Points on a curved boundary, which lie just outside the flat facets that stand for it."""

import numpy as np
from dolfinx.mesh import Mesh

from basix_hm.geometry.simplices import Points, barycentric
from basix_hm.mesh.boundary_shape import boundary_shape
from basix_hm.mesh.cells import chunks, diameters
from basix_hm.mesh.facets import on_boundary
from basix_hm.mesh.joints import Joints
from basix_hm.mesh.state import state_of

# Pairs of a point and a facet that are compared at a time.
_PAIRS = 2**18
# The true curve may miss the one that the turns suggest by this part of its height.
_DOUBT = 0.25


def _heights(mesh: Mesh) -> tuple[Points, Points]:
    """The vertices of the owned facets that stand for a curve, and how far it may lie from each."""
    n, shape = mesh.topology.dim, boundary_shape(mesh)
    wall = Joints(mesh, n - 1, on_boundary(mesh))
    # Of the turn at a joint, each facet has the share of its width.
    shares = wall.width / (wall.width + wall.across(wall.width))
    angles = (wall.turn * shares * ~shape.creases[wall.joints]).max(axis=1)
    # A circle bulges by a quarter of the length times that angle, and a sphere by two thirds.
    heights = angles * (diameters(wall.vertices) / 4 if n == 2 else wall.width.min(axis=1))
    curved = shape.curved[wall.pieces]
    return wall.vertices[curved], heights[curved]


def from_the_rim(mesh: Mesh, x: Points) -> Points:
    """Move those points (count, n) that a curved boundary could hold onto the mesh. Collective."""
    n = mesh.topology.dim
    if n == 1:
        return x
    corners, heights = _heights(state_of(mesh).polygon or mesh)
    inverses = np.linalg.pinv(corners[:, 1:] - corners[:, :1])
    distances, nearest = np.full(len(x), np.inf), x.copy()
    for part in chunks(len(x) if len(heights) else 0, 1 + _PAIRS // (1 + len(heights))):
        X = np.einsum("pfi,fij->pfj", x[part, None] - corners[:, 0], inverses)
        weights = barycentric(X).clip(0)
        weights /= weights.sum(axis=2, keepdims=True)
        feet = np.einsum("pfv,fvi->pfi", weights, corners)
        gaps = np.linalg.norm(feet - x[part, None], axis=2)
        gaps[gaps > heights * (4 * weights.prod(axis=2) + _DOUBT if n == 2 else 1)] = np.inf
        best = np.arange(len(gaps)), gaps.argmin(axis=1)
        distances[part], nearest[part] = gaps[best], feet[best]
    all_distances, all_nearest = map(
        np.array, zip(*mesh.comm.allgather((distances, nearest)), strict=True)
    )
    best = all_distances.argmin(axis=0), np.arange(len(x))
    return np.where(np.isfinite(all_distances[best])[:, None], all_nearest[best], x)

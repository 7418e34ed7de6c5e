"""Where the true boundary is curved, and where its corners are: as known, or else as guessed."""

from typing import NamedTuple

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from basix_hm.mesh.cells import geometry_degree
from basix_hm.mesh.facets import on_boundary, times_listed
from basix_hm.mesh.guessing import chords, curved_faces, is_gentle, left_turns
from basix_hm.mesh.joints import SHARP, Joints, Mask
from basix_hm.mesh.known_shape import bulging, kinks, known_shape
from basix_hm.mesh.labels import Labels
from basix_hm.parallel.collective import anywhere, warn_once

# So many gentle corners may be those of a curve's polygon. Gmsh gives a circle at least as many.
_FEWEST_SIDES = 7


class BoundaryShape(NamedTuple):
    """Masks over the local entities, ghosts included.

    Attributes:
        curved: The facets that are curved, or stand for a curved shape through their vertices.
        declared: Those of `curved` that are known to be so, and not just guessed.
        subdivided: In 2D, the facets at the corners of a polygon that may once have stood for a
            curve, but whose sides now have several edges.
        creases: The vertices in 2D, or edges in 3D, at which the true shape has a kink or ends.
        corners: The vertices that are corners of the true shape, but for those of `subdivided`.
    """

    curved: Mask
    declared: Mask
    subdivided: Mask
    creases: Mask
    corners: Mask


def sharp_vertices(mesh: Mesh, dim: int, labels: Labels) -> Mask:
    """Where labelled entities, or the creases in them, end, branch or turn sharply. Collective."""
    for level in range(dim, 0, -1):
        pieces = Joints(mesh, level, labels)
        labels = 1 * pieces.on_joints(pieces.turn > SHARP)
    return labels > 0


def boundary_shape(mesh: Mesh, facets: Mask | None = None) -> BoundaryShape:
    """Judge the boundary, whatever the partition. Collective.

    Args:
        mesh: The mesh.
        facets: A mask of other facets to judge, such as an inner wall; the same on shared facets.
    """
    n, known = mesh.topology.dim, known_shape(mesh)
    chosen = on_boundary(mesh) if facets is None else facets
    if n == 1:
        return BoundaryShape(*[np.zeros_like(chosen)] * 5)
    wall = Joints(mesh, n - 1, chosen)
    declared, is_kink = bulging(wall), kinks(wall)
    guessed, doubtful = np.zeros_like(declared), np.zeros_like(is_kink)
    if geometry_degree(mesh) == 1 and not (known and known.is_complete):
        guessed, smooth = chords(mesh, wall) if n == 2 else curved_faces(mesh, wall)
        is_kink &= ~smooth
        if n == 2:
            doubtful = is_kink & is_gentle(mesh, wall, left_turns(wall))
    if known:
        told = known.curved[wall.pieces, None]
        at_curve = (told | wall.across(told)) & wall.is_joined
        is_kink = np.where(at_curve, known.creases[wall.joints], is_kink)
        declared, doubtful = declared | told[:, 0], doubtful & ~at_curve
    # Each corner is seen from both of its edges.
    doubtful &= mesh.comm.allreduce(np.count_nonzero(doubtful)) >= 2 * _FEWEST_SIDES
    creases = wall.on_joints(is_kink)
    return BoundaryShape(
        wall.on_pieces(declared | guessed),
        wall.on_pieces(declared),
        wall.on_pieces(doubtful.any(axis=1) & ~guessed),
        creases,
        creases & ~wall.on_joints(doubtful) if n == 2 else sharp_vertices(mesh, 1, 1 * creases),
    )


def on_curves(mesh: Mesh, facets: NDArray[np.integer]) -> Mask:
    """Whether each simply supported facet is on a curve. It warns of a guess. Collective."""
    boundary = on_boundary(mesh)
    inner = (times_listed(mesh, mesh.topology.dim - 1, facets) > 0) & ~boundary
    shapes = [
        boundary_shape(mesh, part) for part in (boundary, inner) if anywhere(mesh.comm, part.any())
    ]
    curved, guessed = np.zeros((2, len(facets)), bool)
    for shape in shapes:
        curved |= shape.curved[facets]
        guessed |= (shape.curved & ~shape.declared)[facets]
    if anywhere(mesh.comm, guessed.any()):
        warn_once(
            mesh.comm,
            "Some simply supported facets look like the chords of a curve, so they are taken for "
            "that curve, which is much softer than the polygon. Say which you mean with "
            "curved=True or curved=False. For a curve, curved cells are far more accurate: see "
            "basix_hm.curved_mesh and read_mesh(geometry_degree=), or --curved in the command.",
            UserWarning,
        )
    return curved

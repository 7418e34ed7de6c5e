"""The guess for a straight mesh of which nothing is known: which facets stand for a curve.

In the plane, a vertex is a bend if it turns gently, and not much more than its neighbours do.
Three bends in a row that turn one way make a curve, and the edges at them are its chords. In space,
a face is curved if gentle creases surround it.
"""

import numpy as np
from dolfinx.mesh import Mesh

from basix_hm.mesh.cells import cell_vertices, entity_parts, in_a_cell
from basix_hm.mesh.facets import on_boundary, times_listed
from basix_hm.mesh.joints import FAINT, SHARP, Joints, Mask, Numbers

# A curve may turn by more than `SHARP` at a coarse spot, and round a hole, to which Gmsh gives as
# few as 7 edges. Where we are told of a curve, a hexagon can stand for a circle.
SHARP_IF_COARSE, _SHARP_IF_TOLD = np.radians(55), np.radians(65)
# Smaller turns are round-off.
_STRAIGHT = 1e-8
# Angles or lengths within this factor are similar: meshers change sizes by up to 2 at a step.
_SIMILAR = 2.5


def left_turns(edges: Joints) -> Numbers:
    """The angle by which a line in the plane turns left, as one leaves an edge at each end."""
    return edges.turn * np.where(
        np.linalg.det(np.stack([edges.onward(), edges.inward], 2)) < 0, -1, 1
    )


def further(edges: Joints, values: Numbers) -> Numbers:
    """What the next edge has at its far end."""
    return edges.across(values[:, ::-1])


def _similar(a: Numbers, b: Numbers) -> Mask:
    return (a * b > 0) & (abs(a) < _SIMILAR * abs(b)) & (abs(b) < _SIMILAR * abs(a))


def _beside(edges: Joints, chosen: Mask) -> Mask:
    """Whether each vertex is on one of the chosen edges."""
    return chosen[:, None] | edges.across(chosen[:, None])


def _is_turning(edges: Joints, turn: Numbers, curvature: Numbers) -> Mask:
    """The vertices at which the line is not straight."""
    # Rounding does not bend a line alike at many vertices in a row, as a fine curve does.
    steady = _similar(curvature[:, 0], -curvature[:, 1]) & (edges.turn > _STRAIGHT).all(axis=1)
    steady &= edges.across(steady[:, None]).all(axis=1)
    steady &= edges.across(steady[:, None]).any(axis=1)
    is_turning = ~edges.is_faint(turn) | _beside(edges, _beside(edges, steady).any(axis=1))
    # A curve is straight for a moment where it changes its direction.
    bend = turn * (is_turning & (edges.turn < SHARP))
    return is_turning | _similar(bend[:, ::-1], further(edges, bend))


def is_gentle(mesh: Mesh, edges: Joints, turn: Numbers) -> Mask:
    """Whether the `left_turns` are small enough for a curve, which is more round a hole."""
    centres = cell_vertices(mesh, in_a_cell(mesh, 1, edges.pieces)[0]).mean(axis=1, keepdims=True)
    to_the_left = np.linalg.det(np.stack([centres - edges.vertices, edges.inward], axis=2))
    is_concave = (turn * to_the_left < 0) & on_boundary(mesh)[edges.pieces, None]
    return edges.turn < np.where(is_concave, SHARP_IF_COARSE, SHARP)


def chords(mesh: Mesh, edges: Joints, is_told: bool = False) -> tuple[Mask, Mask]:
    """Which edges of a plane mesh are chords of curves, and at which ends these go on smoothly.

    Collective. With `is_told`, the edges are said to lie on curves wherever they bend.
    """
    turn, length = left_turns(edges), edges.width
    next_length = edges.across(length)
    curvature = 2 * turn / (length + next_length)
    is_turning = _is_turning(edges, turn, curvature)
    # An edge with a straight end is part of a straight side.
    is_whole = is_turning.all(axis=1)

    small = turn * (edges.turn < SHARP)
    gentle = is_gentle(mesh, edges, turn) | (is_told & (edges.turn < _SHARP_IF_TOLD))
    is_coarse = _similar(turn, -small[:, ::-1]) | _similar(turn, further(edges, small))
    gentle |= is_coarse & (edges.turn < SHARP_IF_COARSE)
    gentle &= is_turning & ((edges.turn < SHARP) | ~_beside(edges, ~is_whole))
    # The turn that the vertex at an edge's other end leads one to expect.
    shorter = np.minimum(length, next_length)
    usual = np.maximum((gentle * edges.turn)[:, ::-1], (gentle * abs(curvature))[:, ::-1] * shorter)
    bends = gentle & (edges.turn < _SIMILAR * np.maximum(usual, edges.across(usual)) + FAINT)

    one_way = bends.all(axis=1) & (turn.prod(axis=1) < 0)
    smooth = _beside(edges, one_way & edges.across(one_way[:, None]).any(axis=1))
    # A curve goes on through a few more bends, as around a point of inflection.
    for _ in range(2):
        smooth = bends & (is_told | _beside(edges, smooth.any(axis=1) & is_whole))
    # A straight side between two curves is longer than their chords.
    is_chord = is_whole & (smooth & (length < _SIMILAR * next_length)).any(axis=1)
    return is_chord, smooth & _beside(edges, is_chord)


def curved_faces(mesh: Mesh, faces: Joints) -> tuple[Mask, Mask]:
    """The same for faces: those with a gentle crease, and one at each vertex. Collective.

    A lone crease is a true edge.
    """
    gentle = (faces.turn > FAINT) & (faces.turn < SHARP) & ~faces.is_faint(faces.turn)
    touched = times_listed(mesh, 0, entity_parts(mesh, 1, faces.joints[gentle], 0)) > 0
    is_curved = gentle.any(axis=1) & touched[entity_parts(mesh, 2, faces.pieces, 0)].all(axis=1)
    return is_curved, (faces.turn < SHARP) & _beside(faces, is_curved)

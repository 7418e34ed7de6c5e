"""The curve that a polygon stands for, as an arc over each of its edges.

An arc is known by its angles to the chord at both ends. If they are equal it is circular, and
otherwise a blend of two circular ones.
"""

from typing import NamedTuple

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike, NDArray
from scipy.spatial import KDTree

from basix_hm.mesh.facets import checked_facets, on_boundary, times_listed
from basix_hm.mesh.guessing import chords, further, left_turns
from basix_hm.mesh.joints import Joints, Mask, Numbers
from basix_hm.mesh.snapping import Snap
from basix_hm.mesh.survey import survey
from basix_hm.parallel.collective import on_all_ranks

# The arcs near a point are found from so many points on each, and twice as many nearest ones.
_SAMPLES = 8
# The true curve may miss our arc by this part of the arc's height.
_DOUBT = 0.25
# Curvatures that differ by less than this over the length of an edge agree.
_AGREE = 1e-13


class Arcs(NamedTuple):
    """Points of the plane are complex numbers here, and an arc of positive angle lies to the left.

    Attributes:
        starts, chords: The first vertex of each edge, and the vector to the second.
        angles: Those between the arc and its chord at both vertices: (sides, 2).
        tree: Of `_SAMPLES` points on each arc in turn.
    """

    starts: NDArray[np.complex128]
    chords: NDArray[np.complex128]
    angles: Numbers
    tree: KDTree

    def project(self, x: Numbers) -> tuple[Numbers, Mask]:
        """Move points (count, 2) between a chord and its arc onto the arc; say which those are."""
        z = x @ [1, 1j]
        near = self.tree.query(x, min(2 * _SAMPLES, self.tree.n))[1] // _SAMPLES
        local = (z[:, None] - self.starts[near]) / self.chords[near]
        target = _on_arc(self.angles[near], local.real.clip(0, 1))
        best = np.arange(len(x)), abs((local - target) * self.chords[near]).argmin(axis=1)
        arc, local, target = near[best], local[best], target[best]
        # The height of a flat arc is a quarter of its angle.
        doubt = _DOUBT * abs(self.angles[arc]).max(axis=1) / 4
        heights = np.sort([0 * target.imag, target.imag], axis=0)
        between = abs(local - (target.real + 1j * local.imag.clip(*heights))) < doubt
        z = np.where(between, self.starts[arc] + self.chords[arc] * target, z)
        return np.column_stack([z.real, z.imag]), between


def _on_arc(angles: Numbers, t: Numbers) -> NDArray[np.complex128]:
    """The point over t of the arc from 0 to 1."""
    angle = (1 - t) * angles[..., 0] + t * angles[..., 1]
    root = np.sqrt(1 - ((2 * t - 1) * np.sin(angle)) ** 2)
    return t + 2j * t * (1 - t) * np.sin(angle) / (root + np.cos(angle))


def _end_angles(edges: Joints, is_chord: Mask, is_smooth: Mask) -> Numbers:
    """For each end of each edge, the angle by which the arc has turned left of the edge there."""
    length, turn, is_chord = edges.width, left_turns(edges), is_chord[:, None]
    # The curvature of the circle through three vertices, at five vertices in a row.
    span = abs(length + edges.across(length) * np.exp(1j * turn))
    inside = is_smooth & is_chord & edges.across(is_chord)
    here = np.divide(2 * np.sin(turn), span, out=np.zeros_like(span), where=inside)
    ahead, known = (further(edges, values) for values in (here, 1.0 * inside))
    here, ahead = np.where(inside, here, np.nan), np.where(known, ahead, np.nan)
    behind, far_behind = -here[:, ::-1], -ahead[:, ::-1]

    # Three sets of four vertices hold an edge. Those that lie on one circle are trusted most, so
    # that a change of radius spoils no arc.
    guesses = np.array([behind, (behind + here) / 2, here]) * length / 2
    misses = abs(guesses - np.array([far_behind, here, ahead]) * length / 2)
    misses = np.where(np.isnan(misses), np.nan_to_num(abs(guesses), nan=1), misses) + _AGREE
    weights = misses**-2.0 * ~np.isnan(guesses)
    sine = (weights * np.nan_to_num(guesses)).sum(axis=0) / (weights.sum(axis=0) + _AGREE)
    angle, doubt = np.arcsin(sine.clip(-1, 1)), misses.min(axis=0) * is_chord

    # The arcs should meet without a kink. Each gives way as far as it is in doubt.
    kink = turn - angle + edges.across(angle)
    change = (kink * doubt / (doubt + edges.across(doubt) + _AGREE)).clip(-4 * doubt, 4 * doubt)
    return angle + np.where(is_smooth, change, -(change * is_smooth)[:, ::-1])


def _arcs(mesh: Mesh, edges: Joints, chosen: Mask) -> Arcs | None:
    """The arcs over the chords among some edges, on all ranks. Collective."""
    is_chord, is_smooth = chords(mesh, edges, is_told=True)
    is_chord &= chosen[edges.pieces]
    angles = _end_angles(edges, is_chord, is_smooth)
    # The next edges get flat arcs, which claim the points on them.
    needed = edges.on_joints(is_chord)[edges.joints].any(axis=1)
    own = edges.vertices[needed] @ [1, 1j], angles[needed] * [1, -1]
    # A snap may be asked about any point, since refinement moves cells to other ranks.
    z, angles = map(np.concatenate, zip(*mesh.comm.allgather(own), strict=True))
    if not len(z):
        return None
    starts, vectors = z[:, :1], z[:, 1:] - z[:, :1]
    z = (starts + vectors * _on_arc(angles[:, None], np.linspace(0, 1, _SAMPLES))).ravel()
    return Arcs(starts[:, 0], vectors[:, 0], angles, KDTree(np.column_stack([z.real, z.imag])))


def snap_to_arcs(mesh: Mesh, facets: ArrayLike) -> Snap:
    """The map onto the curve through the vertices of some facets of a plane mesh. Collective.

    It is exact on circular arcs, keeps corners and straight parts, and moves no other point.
    """
    if mesh.topology.dim != 2:
        raise ValueError("A curve can be fitted only to the facets of a two-dimensional mesh.")
    survey(mesh)
    boundary = on_boundary(mesh)
    with on_all_ranks(mesh.comm):
        given = checked_facets(facets, len(boundary))
    chosen = times_listed(mesh, 1, given) > 0

    labels = np.where(chosen, 2, boundary)
    found = [_arcs(mesh, Joints(mesh, 1, labels * part), chosen) for part in (boundary, ~boundary)]
    curved = [arcs for arcs in found if arcs]
    if not curved:
        raise ValueError(
            "These facets do not look like chords of a curve: they are straight, or they turn by "
            "large angles. All their vertices must lie on the curve, so use the unrefined mesh."
        )

    def snap(x: NDArray[np.float64]) -> NDArray[np.float64]:
        moved = np.array(x, dtype=float)
        for curves in curved:
            moved[:2] = curves.project(moved[:2].T)[0].T
        return moved

    return snap

"""The sequence of meshes: each halves all edges of the last, and on request is graded too."""

from collections.abc import Iterator
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike, NDArray
from scipy.spatial import KDTree

from basix_hm.checks.roundoff import loss_factor
from basix_hm.fem.dofmaps import cell_dofs, li_wu_basis
from basix_hm.mesh.boundary_shape import boundary_shape
from basix_hm.mesh.facets import on_boundary, times_listed
from basix_hm.mesh.grading import angles_at, corner_points, graded, least_size, vertex_points
from basix_hm.mesh.labels import Tags, for_each
from basix_hm.mesh.locating import located
from basix_hm.mesh.points import agreed_points
from basix_hm.mesh.refinement import refine_uniformly
from basix_hm.mesh.snapping import Snap
from basix_hm.mesh.state import Observations
from basix_hm.mesh.survey import survey
from basix_hm.reference.nodal import nodal_basis

# A ring is one more halving of the edges at a point. The error from a wide corner or the end of a
# support falls only about as h, so each mesh adds enough rings to keep up with a high degree.
# That from a force or the corner of a region falls about as h^2, and from a narrow corner faster.
WIDE_RINGS, FORCE_RINGS, NARROW_RINGS = 5, 2, 1
WIDE_ORDER, OTHER_ORDER = 1, 2
# The wide corners of a simply supported plate get more if `hinged_order` is below the second.
HINGED_RINGS, SLOW_HINGED_ORDER = 8, 0.7
# For a single solve, so many take most of the error from a corner of 150 degrees.
_RINGS_AT_ONCE = 10
# In degrees: right angles are narrow, also those between chords of curves.
NARROW = 110
# A polygon with more corners that are this near to straight is not graded towards them: rings at
# all of them would cost more than finer meshes do.
NEARLY_STRAIGHT, MOST_NEARLY_STRAIGHT = 15, 24
# A mesh of fewer than CELLS_ACROSS^n cells is coarse: it may miss a load altogether.
CELLS_ACROSS = 14
# Further rings would gain less than round-off loses in their tiny cells.
GRADED_MESHES = 3
# Rounding the matrix of a tiny cell acts as a spring under it. Grading stops while that is this
# much softer than the whole structure, which leaves room for a few more halvings.
MOST_LOSS = 1e-2


class Level(NamedTuple):
    """A mesh of the sequence.

    Attributes:
        mesh, tags: The mesh and its tags.
        shrinking: How many times smaller its cells at wide corners are than those of the last.
        slowest: Where grading has just slowed down, the ratio to which that brings the error from
            its points. The values cannot show this yet.
    """

    mesh: Mesh
    tags: Tags
    shrinking: int = 2
    slowest: float = np.inf


class FinerMeshes:
    """The levels for the arguments of `extrapolate`. All of it is collective.

    After each level the caller reports how it went, by `learn` or `give_up_grading`. They end only
    if a mesh cannot be made, as when a cell tangles. `failure` then says why.
    """

    def __init__(self, mesh: Mesh, tags: Tags, grade: bool | ArrayLike, snap: Snap | None) -> None:
        self._first, self._snap = Level(mesh, tags), snap
        self._points, self._wanted = _targets(mesh, tags, grade)
        self._is_wide = self._wanted == WIDE_RINGS
        # At each point: the halvings that round-off allows, and the last good level's rings.
        self._room = np.full(len(self._points), np.inf)
        self._rings = np.zeros_like(self._wanted)
        self._is_graded = self._has_failed = False
        self.failure = ""

    def __iter__(self) -> Iterator[Level]:
        try:
            for level in self._levels():
                survey(level.mesh)
                yield level
        except ValueError as error:
            self.failure = str(error)

    def _levels(self) -> Iterator[Level]:
        plain = self._first
        # This cheap solve shows how fast the error from the corners falls, and so may save a mesh.
        if is_solved := len(self._points) > 0 and is_coarse(plain.mesh):
            yield plain
        for number in count():
            wanted = self._wanted * (number < GRADED_MESHES and not self._has_failed)
            rings = np.clip(self._room - (number > 0), 0, wanted).astype(int)
            if rings.any():
                self._is_graded = True
                yield (level := self._level(plain, rings))
                self._is_graded = False
            if not rings.any() or self._has_failed:
                level = self._level(plain, rings := 0 * rings)
                if not is_solved:
                    yield level
            self._rings, is_solved = rings, False
            plain = Level(*refine_uniformly(level.mesh, level.tags, self._snap))

    def _level(self, plain: Level, rings: NDArray[np.integer]) -> Level:
        mesh, tags = plain.mesh, plain.tags
        for ring in range(rings.max(initial=0)):
            mesh, tags = graded(mesh, self._points[rings > ring], 1, tags, self._snap)
        ratios = 2.0 ** ((1 + rings) * np.where(self._is_wide, WIDE_ORDER, OTHER_ORDER))
        shrinking = 2 ** (1 + rings[self._is_wide].min(initial=rings.max(initial=0)))
        return Level(mesh, tags, shrinking, ratios[rings < self._rings].min(initial=np.inf))

    def learn(self, mesh: Mesh, record: Observations) -> None:
        """From the computation on the last mesh, find how much smaller its cells may get."""
        if not len(self._points):
            return
        is_plate = record.is_hinged and all(key.m == 2 for key in record.elements)
        if is_plate and hinged_order(self._first.mesh) < SLOW_HINGED_ORDER:
            self._wanted[self._is_wide] = HINGED_RINGS
        comm, measures, (which, cells, _) = mesh.comm, survey(mesh), located(mesh, self._points)
        h = np.full(len(self._points), np.inf)
        np.minimum.at(h, which, measures.h[cells])
        h = np.min(comm.allgather(h), axis=0)
        # A spring does no harm where a support holds the structure anyway.
        held = np.zeros(len(self._points))
        for V, bc in record.conditions:
            values = [dof.order == 0 for dof in li_wu_basis(V, "A condition").dofs]
            is_fixed = np.isin(cell_dofs(V, cells)[:, values], bc.dof_indices()[0])
            held[which[is_fixed.any(axis=(1, 2))]] = 1
        if_free = _smallest_cell(record) * (measures.upper - measures.lower).max()
        smallest = np.maximum(np.where(comm.allreduce(held), 0, if_free), least_size(mesh))
        self._room = np.floor(np.log2(h / smallest))

    def give_up_grading(self) -> bool:
        """After a failure: whether the last level had new rings, and now comes without them."""
        self._has_failed = True
        return self._is_graded


def _smallest_cell(record: Observations) -> float:
    """The size, over that of the domain, at which a cell's matrix loses `MOST_LOSS`."""
    sizes = [0.0]
    for key in record.elements:
        # The entries grow as h^(n - 2m).
        if (power := 2 * key.m - key.n) > 0:
            loss = np.finfo(float).eps * loss_factor(nodal_basis(key))
            sizes.append((loss / MOST_LOSS) ** (1 / power))
    return max(sizes)


def is_coarse(mesh: Mesh) -> bool:
    """Whether a mesh has too few cells to be the last."""
    n = mesh.topology.dim
    return mesh.topology.index_map(n).size_global < CELLS_ACROSS**n


def _targets(
    mesh: Mesh, tags: Tags, grade: bool | ArrayLike
) -> tuple[NDArray[np.float64], NDArray[np.integer]]:
    """The points (count, 3) to grade towards, and the rings that each mesh adds at each."""
    is_flag, n = isinstance(grade, bool | np.bool_), mesh.topology.dim
    if is_flag and not grade:
        return np.zeros((0, 3)), np.zeros(0, int)
    forces = agreed_points(mesh.comm, [] if is_flag else grade, 0, n, 1)[0]
    corners = corner_points(mesh, tags)
    # What is a corner without the tags of cells belongs to the boundary or to a line.
    of_lines = corner_points(mesh, for_each(tags, lambda one: one if one.dim < n else None))
    of_regions = corners[KDTree(of_lines).query(corners)[0] > 0]
    groups = [(forces[:, :n], FORCE_RINGS), (of_regions, FORCE_RINGS)]
    if n == 2:
        angles = angles_at(mesh, of_lines)
        left_out = abs(angles - 180) < NEARLY_STRAIGHT
        left_out &= np.count_nonzero(left_out) > MOST_NEARLY_STRAIGHT
        of_lines, angles = of_lines[~left_out], angles[~left_out]
        groups.append((of_lines[angles > NARROW], WIDE_RINGS))
    groups.append((of_lines, NARROW_RINGS))
    listed = np.concatenate([points for points, _ in groups])
    points, places = np.unique(listed, axis=0, return_inverse=True)
    rings = np.zeros(len(points), int)
    np.maximum.at(rings, places, np.concatenate([np.full(len(x), r) for x, r in groups]))
    return np.pad(points, ((0, 0), (0, 3 - n))), rings


def hinged_order(mesh: Mesh) -> float:
    """The least power of h in the error if all corners of a plate are simply supported. Collective.

    At an angle a the solution contains r^(1 + s) with s = |180 / a - 1|, and so the error h^(2 s).
    But that holds only once h^s is small. For a small s this is late, and h^s is nearer the truth.
    """
    if mesh.topology.dim != 2:
        return np.inf
    s = abs(180 / angles_at(mesh, corner_points(mesh)) - 1).min(initial=np.inf)
    return s * min(1 + s, 2)


def graded_at_hinges(
    mesh: Mesh, supported: NDArray[np.integer], tags: Tags, snap: Snap | None
) -> tuple[Mesh, Any]:
    """A plate's mesh, graded towards the wide corners of its simply supported facets. Collective.

    A higher degree hardly lessens the error from those, and so would not show it.
    """
    chosen = (times_listed(mesh, 1, supported) > 0) & on_boundary(mesh)
    points = vertex_points(mesh, boundary_shape(mesh, chosen).corners)
    points = points[angles_at(mesh, points) > NARROW]
    rings = _RINGS_AT_ONCE * (len(points) <= MOST_NEARLY_STRAIGHT)
    return graded(mesh, points, rings, tags, snap)

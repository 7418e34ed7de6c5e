"""Find the cells that contain given points."""

from itertools import product
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import geometry
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from basix_hm.geometry.simplices import Points, barycentric, nearest_inside
from basix_hm.mesh.cells import (
    Indices,
    cell_geometry,
    cell_indices,
    cell_nodes,
    chunks,
    geometry_degree,
)
from basix_hm.mesh.rim import from_the_rim
from basix_hm.mesh.survey import Survey, survey

# A point is in a cell if it misses it by less than this part of the largest coordinate: rounding.
_SLACK = 1e-13
# The true wall may miss a curved cell by the first part of the cell's bulge. Refinement lessens the
# bulge and may keep the miss, and users round their points, so the second part of the mesh's size
# is allowed too.
_WALL_ERROR, _FEW_DIGITS = 0.1, 3e-4
# Between its nodes, a cell bulges by less than so many times the most that it does at them.
_BETWEEN_NODES = 2


class Located(NamedTuple):
    """Pairs of a point and an owned cell: their numbers, and the reference point X (pairs, n)."""

    points: NDArray[np.intp]
    cells: Indices
    X: Points

    def where(self, chosen: NDArray[np.bool_]) -> "Located":
        """Some of the pairs."""
        return Located(self.points[chosen], self.cells[chosen], self.X[chosen])


def _joined(*parts: Located) -> Located:
    return Located(*map(np.concatenate, zip(*parts, strict=True)))


def _slack(measures: Survey) -> float:
    return _SLACK * max(abs(measures.lower).max(), abs(measures.upper).max())


def _candidates(
    mesh: Mesh, x: Points, cells: Indices, padding: float
) -> tuple[NDArray[np.intp], Indices]:
    """The pairs of a point of x (count, 3) and one of `cells` whose padded box holds it."""
    n = mesh.topology.dim
    if len(x):
        # For points that lie close together, a tree of all cells would cost far more than this.
        nodes, near = cell_nodes(mesh)[cells], np.ones(len(cells), bool)
        for along, wanted in zip(mesh.geometry.x.T[:n], x.T, strict=False):
            near &= (along >= wanted.min() - padding)[nodes].any(axis=1)
            near &= (along <= wanted.max() + padding)[nodes].any(axis=1)
        cells = cells[near]
    if len(cells) == 0:
        return np.zeros(0, np.intp), cells
    # DOLFINx reads out of bounds if a point misses a tree of one cell, so that cell goes in twice.
    copies = 2 if len(cells) == 1 else 1
    tree = geometry.bb_tree(mesh, n, entities=cells.repeat(copies), padding=padding)
    found = geometry.compute_collisions_points(tree, x)
    points = np.repeat(np.arange(len(x)), np.diff(found.offsets))[::copies]
    return points, found.array[::copies]


def _within_planes(
    mesh: Mesh, x: Points, points: NDArray[np.intp], cells: Indices, reach: NDArray[np.float64]
) -> tuple[NDArray[np.intp], Indices]:
    """The pairs whose point may lie within its `reach` of the cell.

    A box holds many others, on which Newton's method would spend most of its time.
    """
    distinct, which = np.unique(cells, return_inverse=True)
    normals, levels = cell_geometry(mesh, distinct).enclosing_planes()
    is_near = np.empty(len(cells), bool)
    for part in chunks(len(cells)):
        heights = np.einsum("pfi,pi->pf", normals[which[part]], x[points[part], : normals.shape[2]])
        is_near[part] = (heights - levels[which[part]] <= reach[part, None]).all(axis=1)
    return points[is_near], cells[is_near]


def _pulled_back(mesh: Mesh, x: Points, points: NDArray[np.intp], cells: Indices) -> Located:
    X = np.empty((len(points), mesh.topology.dim))
    for part in chunks(len(cells)):
        X[part] = cell_geometry(mesh, cells[part]).pull_back(x[points[part]])
    return Located(points, cells, X)


def _near_cells(mesh: Mesh, measures: Survey, x: Points) -> tuple[Located, NDArray[np.float64]]:
    """The owned cells at or next to the points, each with the distance by which it misses.

    A curved cell is next to a point that the true wall could hold, and a straight one to none.
    """
    cells, slack = cell_indices(mesh), _slack(measures)
    is_curved = measures.is_curved[cells]
    straight = _pulled_back(mesh, x, *_candidates(mesh, x, cells[~is_curved], slack))
    straight = straight.where(
        barycentric(straight.X).min(axis=1) >= -slack / measures.h[straight.cells]
    )
    if not is_curved.any():
        return straight, np.zeros(len(straight.points))

    cells = cells[is_curved]
    bulges = np.linalg.norm(cell_geometry(mesh, cells).displacements, axis=2).max(axis=1)
    size = (measures.upper - measures.lower).max()
    reach = _WALL_ERROR * bulges + np.minimum(_FEW_DIGITS * size, measures.h[cells]) + slack
    pairs = _candidates(mesh, x, cells, (reach + _BETWEEN_NODES * bulges).max())
    pairs = _within_planes(mesh, x, *pairs, reach[np.searchsorted(cells, pairs[1])])
    curved = _pulled_back(mesh, x, *pairs)
    curved = curved.where(np.isfinite(curved.X).all(axis=1))
    outside, gaps = curved.where(is_out := barycentric(curved.X).min(axis=1) < 0), 0.0 * is_out
    ends = np.stack([outside.X, nearest_inside(outside.X)], axis=1)
    ends = cell_geometry(mesh, outside.cells).points(ends)
    gaps[is_out] = np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1)
    near = gaps <= reach[np.searchsorted(cells, curved.cells)]
    return _joined(straight, curved.where(near)), np.pad(gaps[near], (len(straight.points), 0))


def owned_cells_at(mesh: Mesh, x: Points) -> Located:
    """The pairs of a point of x (count, 3) and an owned cell that contains it, up to rounding."""
    measures = survey(mesh)
    found, gaps = _near_cells(mesh, measures, x)
    return found.where(gaps <= _slack(measures))


def _nearest_cells(mesh: Mesh, x: Points) -> Located:
    """Those of `_near_cells` that no other is nearer than, at any periodic image. Collective."""
    measures, n = survey(mesh), mesh.topology.dim
    periods = measures.periods
    steps = np.array(list(product((-1, 0, 1), repeat=len(periods))))
    images = x.repeat(len(steps), axis=0)
    images[:, :n] += np.tile(steps @ periods, (len(x), 1))
    found, gaps = _near_cells(mesh, measures, images)
    found, least = found._replace(points=found.points // len(steps)), np.full(len(x), np.inf)
    np.minimum.at(least, found.points, gaps)
    mesh.comm.Allreduce(MPI.IN_PLACE, least, MPI.MIN)
    return found.where(gaps <= least[found.points] + _slack(measures))


def located(mesh: Mesh, x: Points) -> Located:
    """For each owned cell at one of the points x (count, 3): the point, the cell and the place.

    Collective, with the same points on all ranks. On a periodic mesh all images of a point count,
    so that both sides of a seam do. A point between the mesh and the curve that its boundary stands
    for gets the nearest cell, and a place just outside it. The nearest place inside would be off by
    h^2, and by another share of it on each mesh.
    """
    measures, n, x = survey(mesh), mesh.topology.dim, x.copy()
    periods, middle = measures.periods, (measures.lower + measures.upper) / 2
    x[:, :n] += np.rint((middle - x[:, :n]) @ np.linalg.pinv(periods)) @ periods
    found = _nearest_cells(mesh, x)
    outside = mesh.comm.allreduce(np.bincount(found.points, minlength=len(x))) == 0
    if not outside.any() or geometry_degree(mesh) > 1:
        return found
    nearest = x.copy()
    nearest[outside, :n] = from_the_rim(mesh, x[outside, :n])
    which, cells, X = _nearest_cells(mesh, nearest)
    beyond = cell_geometry(mesh, cells).straight_gradients @ (x - nearest)[which, :n, None]
    return Located(which, cells, X + beyond[..., 0])

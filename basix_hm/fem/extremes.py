"""The smallest and the largest value of a function or an expression, and where they are."""

from itertools import permutations
from typing import Any, NamedTuple

import basix
import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from scipy.spatial import KDTree
from ufl.core.expr import Expr

from basix_hm.fem.dofmaps import li_wu_basis
from basix_hm.fem.pointwise.admission import converging, mesh_of
from basix_hm.fem.pointwise.sampler import Sampler
from basix_hm.geometry.simplices import Points, nearest_inside
from basix_hm.mesh.cells import (
    SMALL_CHUNK,
    Indices,
    cell_entities,
    cell_geometry,
    cell_indices,
    chunks,
    geometry_degree,
)
from basix_hm.mesh.locating import located
from basix_hm.mesh.survey import survey
from basix_hm.parallel.reduce_by_key import ReductionByKey

# Each edge of a cell is sampled in so many steps, or in twice the degree if that is more.
_STEPS = 6
# Between the samples, a function rises by less than this part of its range in the cell.
_OVERSHOOT = 0.25
# A climb ends at this step in the reference cell, where the value is right to about its square.
_LAST_STEP = 1e-6
# It ends sooner on a narrow ridge, along which little is left to gain.
_MOST_STEPS = 100
# A sample stays the place of a peak that is higher by no more than so many ties.
_WORTH_MOVING = 10
# A smaller relative gain is round-off.
_ROUNDING = 1e-13
# Coordinates that agree to so many digits of the mesh's size are equal in a tie.
_DIGITS = 5
# Values that differ by this part of the range tie, so that rounding does not choose between the
# peaks of a symmetric solution.
_TIE = 1e-7
# Within this part of the mesh's size from a singular point, an extreme belongs to its peak.
PEAK_RADIUS = 0.02


class Extreme(NamedTuple):
    """A value, and the point (n,) at which it is taken."""

    value: float
    x: Points


def shown(sampler: Sampler, cells: Indices, X: Points) -> NDArray[np.float64]:
    """The real part of a scalar, or a tensor's length, at reference points: (cells, points)."""
    values = sampler(cells, X)
    if not sampler.shape:
        return values.real
    return np.sqrt((abs(values) ** 2).sum(axis=tuple(range(2, values.ndim))))


def has_lowest_degree(sampler: Sampler) -> bool:
    """Whether it has the paper's element, whose error is far above what happens within a cell."""
    return any(li_wu_basis(uh.function_space).key.is_lowest for uh in sampler.orders)


def within(radius: float, x: Points, singular: Points) -> NDArray[np.bool_]:
    """Which points x (..., n) lie so close to one of the singular points (count, n)."""
    return KDTree(singular).query(x, distance_upper_bound=2 * radius)[0] <= radius


def extremes(u: Expr | Sampler, cells: Indices | None = None) -> tuple[Extreme, Extreme]:
    """The minimum and the maximum of what is `shown`, in all owned cells or in some. Collective."""
    samples = _Samples(u)
    allowed = np.isin(samples.cells, samples.cells if cells is None else cells)
    return samples.extreme(-1, allowed), samples.extreme(1, allowed)


def local_extremes(u: Expr, singular: Points) -> tuple[Extreme | None, Extreme | None]:
    """The least local minimum and the largest local maximum, but for singular ones. Collective.

    A cell holds a local maximum if no cell that it touches has a higher sample. So the flanks of a
    singular peak hold none, however high they are.

    Args:
        u: A function or an expression.
        singular: The points (count, n) where u is infinite, the same on all ranks.

    Returns:
        Each of the two, or None if there is none.
    """
    samples = _Samples(u)
    mesh, n = samples.mesh, samples.mesh.topology.dim
    singular, found = np.reshape(singular, (-1, n)), []
    vertices = cell_entities(mesh, 0)[samples.cells].ravel()
    by_vertex = ReductionByKey(mesh.comm, mesh.topology.index_map(0).local_to_global(vertices))

    def largest_around(values: NDArray[np.float64]) -> NDArray[np.float64]:
        return by_vertex.reduce(values.repeat(n + 1), np.maximum).reshape(-1, n + 1).max(axis=1)

    in_cell = np.isin(samples.cells, located(mesh, np.pad(singular, ((0, 0), (0, 3 - n)))).cells)
    for sign in (-1, 1):
        is_clear = ~in_cell & ~within(PEAK_RADIUS * _size(mesh), samples.places(sign), singular)
        # The reduction needs values that are not negative.
        scale = samples.scale(is_clear)
        heights = np.maximum(samples.tops[sign] + scale, 0)
        is_peak = is_clear & (heights >= largest_around(heights) - _TIE * scale)
        # The top may lie between the samples of a neighbour.
        extreme = samples.extreme(sign, is_clear & (largest_around(1.0 * is_peak) > 0))
        found.append(extreme if np.isfinite(extreme.value) else None)
    return found[0], found[1]


def _size(mesh: Mesh) -> float:
    return float((survey(mesh).upper - survey(mesh).lower).max())


def _largest(mesh: Mesh, values: NDArray[np.float64]) -> float:
    return float(max(mesh.comm.allgather(values.max(initial=-np.inf))))


class _Samples:
    """The best values on a lattice in each owned cell. All of it is collective.

    Attributes:
        mesh, cells: The mesh and those cells.
        tops: For the signs -1 and 1, the largest sample of sign * u in each cell.
    """

    def __init__(self, u: Expr | Sampler) -> None:
        if not isinstance(u, Sampler):
            u = converging(u, mesh_of([u], "Extremes are those of an expression"))
        self._u, self.mesh, self.cells = u, u.mesh, cell_indices(u.mesh)
        is_linear = u.is_linear and geometry_degree(u.mesh) == 1
        self._searches = not is_linear and not has_lowest_degree(u)
        self._steps = 1 if is_linear else max(_STEPS, 2 * u.degree * self._searches)
        X = basix.create_lattice(
            u.mesh.basix_cell(), self._steps, basix.LatticeType.equispaced, True
        )
        tops, best = np.empty((2, len(self.cells))), np.empty((2, len(self.cells)), int)
        for part in chunks(len(self.cells), SMALL_CHUNK):
            values = shown(u, self.cells[part], X)
            signed = _comparable([-values, values])
            tops[:, part], best[:, part] = signed.max(axis=2), signed.argmax(axis=2)
        self.tops, self._X = {-1: tops[0], 1: tops[1]}, {-1: X[best[0]], 1: X[best[1]]}

    def scale(self, chosen: NDArray[np.bool_]) -> float:
        """The largest size of a sample in some of the cells."""
        sizes = abs(np.array([self.tops[-1][chosen], self.tops[1][chosen]]))
        return max(_largest(self.mesh, _comparable(sizes)), 0.0)

    def places(self, sign: int) -> Points:
        """Where the `tops` are: (cells, n)."""
        return cell_geometry(self.mesh, self.cells).points(self._X[sign][:, None])[:, 0]

    def extreme(self, sign: int, allowed: NDArray[np.bool_]) -> Extreme:
        """The top of sign * u in the allowed cells.

        Unless u is linear or has the paper's element, a search goes on from the best samples.
        """
        tops, X, ranges = self.tops[sign].copy(), self._X[sign].copy(), self.tops[-1] + self.tops[1]
        tie = _TIE * self.scale(allowed)
        if self._searches:
            is_near = tops + _OVERSHOOT * ranges >= _largest(self.mesh, tops[allowed])
            near = self.cells[allowed & is_near & (ranges > tie)]
            higher, moved = self._climb(sign, near, tie)
            # A peak at a vertex should be reported there, though the function's jumps shift it.
            gains = higher - tops[near] > _WORTH_MOVING * tie
            tops[near], X[near[gains]] = higher, moved[gains]
        top = _largest(self.mesh, tops[allowed])
        tied = self.cells[allowed & (tops >= top - tie)]
        x = cell_geometry(self.mesh, tied).points(X[tied, None])[:, 0]
        return Extreme(sign * top, _first(self.mesh, x))

    def _climb(self, sign: int, cells: Indices, tie: float) -> tuple[NDArray[np.float64], Points]:
        """The top of sign * u in each cell, and its reference point.

        A point moves to the best of its neighbours along the cell's edges, and halves its step if
        none is better. It gives up once it cannot reach the best cell.
        """
        tops, X, n = self.tops[sign][cells], self._X[sign][cells], self.mesh.topology.dim
        # The first direction is zero, so that a point stays if nothing is better.
        edges = (a - b for a, b in permutations(np.eye(n + 1, n, -1), 2))
        directions = np.array([np.zeros(n), *edges])
        steps, active = np.full(len(cells), 1 / self._steps), np.arange(len(cells))
        for _ in range(_MOST_STEPS):
            if len(active) == 0:
                break
            trials = nearest_inside(X[active, None] + steps[active, None, None] * directions)
            values = _comparable(sign * shown(self._u, cells[active], trials))
            gains = values.max(axis=1) - values[:, 0] > _ROUNDING * abs(values[:, 0])
            best = np.arange(len(active)), gains * values.argmax(axis=1)
            tops[active], X[active] = values[best], trials[best]
            steps[active[~gains]] /= 2
            hopeful = gains | (tops[active] + np.ptp(values, axis=1) >= tops.max() - tie)
            active = active[hopeful & (steps[active] > _LAST_STEP)]
        return tops, X


def _comparable(values: Any) -> NDArray[np.float64]:
    """The values, with those that are not finite below all others."""
    return np.where(np.isfinite(values), values, -np.inf)


def _first(mesh: Mesh, x: Points) -> Points:
    """The first by coordinates of all ranks' points (count, n), or NaN if there is none."""
    digits = _DIGITS - int(np.log10(_size(mesh)))
    firsts = np.vstack(mesh.comm.allgather(x[np.lexsort(x.round(digits).T[::-1])[:1]]))
    return min(
        firsts, key=lambda point: point.round(digits).tolist(), default=np.full(x.shape[1], np.nan)
    )

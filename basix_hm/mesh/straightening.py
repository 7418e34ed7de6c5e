"""Make flat walls flat again, where the rounding of their coordinates has crumpled them.

A wall that fixes some derivatives and leaves others free feels every wrinkle: to follow wrinkles of
height d, a function needs an energy like d^2 / h^(2m - 1). On a fine mesh the wall then acts as a
clamped one, however small the angles. So the nodes are moved back onto a plane, by about d.
"""

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from basix_hm.geometry.simplices import Points, barycentric
from basix_hm.mesh.cells import (
    Indices,
    cell_entities,
    cell_geometry,
    cell_nodes,
    in_a_cell,
)
from basix_hm.mesh.facets import on_boundary, times_listed
from basix_hm.mesh.joints import Joints, Mask
from basix_hm.mesh.known_shape import bulging, declare, known_shape
from basix_hm.mesh.survey import survey
from basix_hm.parallel.collective import anywhere
from basix_hm.parallel.reduce_by_key import ReductionByKey
from basix_hm.reference.dofs import sub_simplices
from basix_hm.reference.geometry import comes_before

# The decimals and the significant digits that we look for. With fewer, numbers are meant as given.
_DECIMALS, _DIGITS = range(5, 13), range(6, 10)
# The rounding as a part of the mesh's size. The least is allowed for any mesh, since a rounded one
# may have been turned or refined. Above the most, the numbers are round by design.
_LEAST_ROUNDING, _MOST_ROUNDING = 5e-7, 1e-3
# Arithmetic in double precision is off by less than this part of the largest coordinate.
_EXACT = 1e-14
# A larger angle is a corner, however small the facets are.
_WIDEST_WRINKLE = 0.05
# Planes at a smaller angle are too nearly parallel to be intersected.
_PARALLEL = 1e-5
# A step along the first axis costs this many times more than along others; see `_restore_order`.
_COST_OF_FIRST_AXIS = 30
# Each round of projecting leaves about the inverse square of that of the last one's miss.
_ROUNDS = 3
# No vertex moves by more than this part of its cells' size.
_LONGEST_MOVE = 0.1
# A few corners may miss their planes, which does no harm. If this part of the squared misses is
# left, the old order does not fit a whole wall: it is a staircase, nearly across the first axis.
_MOST_LEFT = 0.25


def _rounding(mesh: Mesh, x: NDArray[np.float64]) -> float:
    """How far the coordinates x may have been rounded, to judge by their digits. Collective."""
    measures, x = survey(mesh), abs(x[x != 0])
    size = float(np.linalg.norm(measures.upper - measures.lower))
    largest = abs(np.array([measures.lower, measures.upper])).max()
    found = _LEAST_ROUNDING * size
    leading, highest = (10 ** np.floor(np.log10(c)) for c in (x, largest))
    units = [(10.0**-d, 10.0**-d) for d in _DECIMALS]
    units += [(10.0 ** (1 - d) * leading, 10.0 ** (1 - d) * highest) for d in _DIGITS]
    for unit, coarsest in units:
        if not anywhere(mesh.comm, (abs(x - unit * np.rint(x / unit)) > _EXACT * x).any()):
            found = max(found, coarsest / 2)
    # Numbers in single precision may have been printed, and so rounded again.
    if not anywhere(mesh.comm, (abs(x.astype(np.float32) - x) > found).any()):
        found += float(np.spacing(np.float32(largest))) / 2
    return min(found, _MOST_ROUNDING * size)


def _patches(
    mesh: Mesh, facets: NDArray[np.intp], ridges: Indices, joins: Mask
) -> NDArray[np.int64]:
    """A number that owned facets share if a path over the ridges in `joins` links them."""
    n, (rows, columns) = mesh.topology.dim, np.nonzero(joins)
    linking = ridges[rows, columns]
    links = coo_array(
        (np.ones(len(rows)), (rows, linking)), (len(facets), ridges.max(initial=0) + 1)
    )
    count, local = connected_components(links @ links.T)
    numbers = np.zeros(count, np.int64)
    np.maximum.at(numbers, local, mesh.topology.index_map(n - 1).local_range[0] + facets)
    shared = ReductionByKey(mesh.comm, mesh.topology.index_map(n - 2).local_to_global(linking))
    # Each round carries the largest number across one more border between ranks.
    while True:
        heard = shared.reduce(numbers[local[rows]], np.maximum)
        if not anywhere(mesh.comm, (heard > numbers[local[rows]]).any()):
            return numbers[local]
        np.maximum.at(numbers, local[rows], heard)


def _sums(reduction: ReductionByKey, terms: NDArray[np.float64]) -> NDArray[np.float64]:
    """`reduction.reduce` for an array to each key."""
    sums = np.empty_like(terms)
    for entry in np.ndindex(terms.shape[1:]):
        sums[:, *entry] = reduction.reduce(terms[:, *entry])
    return sums


class _Planes:
    """The planes of the patches of some facets that are flat but for rounding. Collective.

    Attributes:
        nodes: The geometry nodes of each owned facet in such a patch.
        normals, centres: The plane of its patch.
        is_crumpled: Whether each local facet is in a patch that misses its plane.
    """

    def __init__(self, mesh: Mesh, chosen: Mask) -> None:
        n, comm = mesh.topology.dim, mesh.comm
        wall = Joints(mesh, n - 1, chosen)
        facets = wall.pieces
        cells, local = in_a_cell(mesh, n - 1, facets)
        geometry = cell_geometry(mesh, cells)
        # Basix numbers a facet like the vertex opposite.
        on_facet = abs(barycentric(geometry.element.points).T) < _EXACT
        places = np.array([*map(np.flatnonzero, on_facet)])[local]
        nodes = mesh.geometry.dofmaps[0][cells[:, None], places]
        x = mesh.geometry.x[nodes, :n]
        # So far can rounding move a node across a wall.
        reach = n**0.5 * _rounding(mesh, x)

        # The slope of an interpolant grows with the square of its degree.
        tilts = reach * geometry.degree**2 * (1 / wall.width).sum(axis=1, keepdims=True)
        joins = wall.turn <= np.minimum(tilts + wall.across(tilts), _WIDEST_WRINKLE)
        is_bent = bulging(wall)
        joins &= ~is_bent[:, None]
        patch = ReductionByKey(comm, _patches(mesh, facets, wall.joints, joins))
        count = patch.reduce(np.ones(len(facets)))
        centres = _sums(patch, x.mean(axis=1)) / count[:, None]
        offsets = x - centres[:, None]
        normals = np.linalg.eigh(_sums(patch, offsets.swapaxes(1, 2) @ offsets))[1][..., 0]
        # A wall that is parallel to an axis within the rounding becomes exactly so.
        for i in range(n):
            rise = patch.reduce(abs(offsets[..., i] * normals[:, i, None]).max(axis=1), np.maximum)
            normals[(rise < reach) & (abs(normals[:, i]) < _WIDEST_WRINKLE), i] = 0
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        miss = patch.reduce(abs(np.vecdot(offsets, normals[:, None])).max(axis=1), np.maximum)
        # The plane is itself off by up to the reach. A lone facet of a polygon needs no plane.
        is_flat = (miss < 2 * reach) & ~is_bent & ((count > 1) | (geometry.degree > 1))
        self.nodes, self.normals, self.centres = nodes[is_flat], normals[is_flat], centres[is_flat]
        is_off = miss > _EXACT * (abs(centres).max(axis=1) + reach / _LEAST_ROUNDING)
        self.is_crumpled = times_listed(mesh, n - 1, facets[is_flat & is_off]) > 0


def _in_order(x: Points, edges: Indices) -> Mask:
    """Whether the first node of each edge comes before the second."""
    return comes_before([*x[edges[:, 0]].T], [*x[edges[:, 1]].T], np)


def _restore_order(mesh: Mesh, x: Points, edges: Indices, copies: ReductionByKey) -> None:
    """Raise first coordinates in x, until the edges' first nodes come before their second again.

    The stored normals depend on that order, and so does the meaning of every function's DOFs.
    """
    step = 2 * np.spacing(mesh.comm.allreduce(abs(x).max(initial=0.0), MPI.MAX))

    def turned() -> Indices:
        return edges[~_in_order(x, edges)]

    while anywhere(mesh.comm, len(turned())):
        before = x[:, 0].copy()
        while len(wrong := turned()):
            np.maximum.at(x[:, 0], wrong[:, 1], x[wrong[:, 0], 0] + step)
        x[:, 0] = before + copies.reduce(x[:, 0] - before, np.maximum)


def _onto(mesh: Mesh, planes: list[_Planes]) -> bool:
    """Move each node onto all of its planes, and return whether that could be done. Collective."""
    n, index_map = mesh.topology.dim, mesh.geometry.index_map()
    old = mesh.geometry.x[:, :n]
    numbers = index_map.local_to_global(np.arange(len(old), dtype=np.int32))
    copies, scales = (
        ReductionByKey(mesh.comm, numbers),
        np.r_[1 / _COST_OF_FIRST_AXIS, [1] * (n - 1)],
    )

    def moves(x: Points) -> Points:
        gram, misses = np.zeros((len(x), n, n)), np.zeros((len(x), n, 1))
        for each in planes:
            normals = (scales * each.normals)[:, None, :, None]
            heights = np.vecdot(each.centres[:, None] - x[each.nodes], each.normals[:, None])
            np.add.at(gram, each.nodes, normals * normals.swapaxes(2, 3))
            np.add.at(misses, each.nodes, normals * heights[..., None, None])
        gram, misses = _sums(copies, gram), _sums(copies, misses)
        on_walls = gram.any(axis=(1, 2))
        inverses = np.linalg.pinv(gram[on_walls], _PARALLEL**2, hermitian=True)
        misses[on_walls] = inverses @ misses[on_walls]
        return scales * misses[..., 0]

    longest = np.linalg.norm(moves(old), axis=1)
    if anywhere(mesh.comm, (longest[cell_nodes(mesh)].T > _LONGEST_MOVE * survey(mesh).h).any()):
        return False
    edges = cell_nodes(mesh)[:, np.array(sub_simplices(n, 1))].reshape(-1, 2)
    # Only edges whose ends have nearly the same first coordinate can turn.
    bound = 2 * _ROUNDS * mesh.comm.allreduce(longest.max(initial=0.0), MPI.MAX)
    edges = edges[abs(old[edges[:, 0], 0] - old[edges[:, 1], 0]) <= bound]
    in_order = _in_order(old, edges)
    edges, x = np.where(in_order[:, None], edges, edges[:, ::-1]), old.copy()
    for _ in range(_ROUNDS):
        x += moves(x)
        _restore_order(mesh, x, edges, copies)
    left, first = mesh.comm.allreduce(np.array([(moves(x) ** 2).sum(), (longest**2).sum()]))
    if is_done := left <= _MOST_LEFT * first:
        old[:] = x
    return is_done


def straighten(mesh: Mesh, cells: Indices, local: NDArray[np.intp]) -> bool:
    """If rounding has crumpled a flat wall at these facets of cells, mend all walls. Collective.

    The walls are the boundary, and those of the facets that lie inside. The result is False if
    a wall stays crumpled.
    """
    n = mesh.topology.dim
    # The two sides of a periodic seam could not move alike.
    if n == 1 or len(survey(mesh).periods):
        return True
    chosen = times_listed(mesh, n - 1, cell_entities(mesh, n - 1)[cells, local]) > 0
    boundary = on_boundary(mesh)
    walls = [wall for wall in (boundary, chosen & ~boundary) if anywhere(mesh.comm, wall.any())]
    # The tiny facets of a graded curve look flat.
    known = known_shape(mesh)
    if known and not anywhere(mesh.comm, (chosen & ~known.curved).any()):
        return True
    planes = [_Planes(mesh, wall & ~known.curved if known else wall) for wall in walls]
    if not anywhere(mesh.comm, any((each.is_crumpled & chosen).any() for each in planes)):
        return True
    is_done = _onto(mesh, planes)
    if known:
        declare(mesh, known.curved, known.creases, known.snap, known.is_complete)
    return is_done

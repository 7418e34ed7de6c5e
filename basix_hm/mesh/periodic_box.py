"""A box whose opposite sides are joined."""

from collections.abc import Sequence
from itertools import permutations
from math import prod

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import la, mesh
from numpy.typing import ArrayLike, NDArray

from basix_hm.elements import CELLS
from basix_hm.mesh.cells import cell_entities
from basix_hm.mesh.partitioning import partitioner
from basix_hm.mesh.state import state_of
from basix_hm.parallel.collective import warn_once
from basix_hm.parallel.lasting_comm import guarded
from basix_hm.private_api import with_nodes
from basix_hm.reference.key import checked_integer

# With fewer boxes round an axis, two edges would have the same vertices.
_FEWEST = 3


def _joined_axes(comm: MPI.Comm, periodic: object, n: int) -> NDArray[np.bool_]:
    """Whether each axis is periodic."""
    axes = np.asarray(True if periodic is None else periodic)
    if axes.dtype == bool and axes.shape in ((), (n,)):
        return np.broadcast_to(axes, n)
    is_list = axes.dtype != bool and axes.ndim < 2 and np.isin(axes, range(n)).all()
    if not is_list or len(np.unique(axes)) < axes.size:
        raise ValueError(
            f"periodic must list different axes from 0 to {n - 1}, or give True or False for each "
            f"axis, but it is {periodic!r}."
        )
    wraps = np.isin(range(n), axes)
    # These are valid axes, but hardly how anybody would write them.
    if axes.tolist() in (0, 1) or (n == 2 and axes.tolist() == [1, 0]):
        warn_once(
            guarded(comm),
            f"periodic={periodic!r} is read as the list of axes {np.flatnonzero(wraps).tolist()}. "
            "Write that list, or write True and False if the numbers stand for yes and no.",
        )
    return wraps


def _checked(
    comm: MPI.Comm, corners: ArrayLike, cells: Sequence[int] | int, periodic: object
) -> tuple[NDArray[np.float64], NDArray[np.int64], NDArray[np.bool_]]:
    """The corners (2, n), the number of boxes along each axis, and whether it is periodic."""
    ends = np.asarray(corners, dtype=float)
    ends = ends[:, None] if ends.ndim == 1 else ends
    if ends.ndim != 2 or len(ends) != 2 or ends.shape[1] not in CELLS:
        raise ValueError("corners must be two points in 1D to 3D, such as [(0, 0), (1, 1)].")
    if not (np.isfinite(ends).all() and (ends[0] < ends[1]).all()):
        raise ValueError("The first corner must be below the second along every axis.")
    n = ends.shape[1]
    counts = np.full(n, cells) if np.ndim(cells) == 0 else np.asarray(cells)
    if counts.shape != (n,):
        raise ValueError(f"cells must have {n} number(s), one for each axis.")

    wraps = _joined_axes(comm, periodic, n)
    for count, wrap in zip(counts.tolist(), wraps, strict=True):
        name = "The number of cells along a periodic axis" if wrap else "The number of cells"
        checked_integer(name, count, _FEWEST if wrap else 1)
    return ends, counts.astype(np.int64), wraps


def _grid_points(cells: NDArray[np.int64], counts: NDArray[np.int64]) -> NDArray[np.int64]:
    """The integer coordinates (cells, n + 1, n) of Kuhn's simplices: the rising paths in a box."""
    n = len(counts)
    steps = np.eye(n, dtype=np.int64)[list(permutations(range(n)))]
    paths = np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
    box, path = np.divmod(cells, len(paths))
    return np.transpose(np.unravel_index(box, counts))[:, None] + paths[path]


def _share(comm: MPI.Comm, count: int) -> NDArray[np.int64]:
    return np.arange(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


def periodic_box(
    comm: MPI.Comm,
    corners: ArrayLike,
    cells: Sequence[int] | int,
    periodic: Sequence[int] | Sequence[bool] | None = None,
) -> mesh.Mesh:
    """An interval, rectangle or box of simplices, with periodic topology and ghosts. Collective.

    Any function space on it is periodic, and the joined sides are not part of its boundary.

    Args:
        comm: The communicator.
        corners: The lowest and the highest corner, such as [(0, 0), (2, 1)]; in 1D also [0, 2].
        cells: The number of boxes along each axis; at least 3 along a periodic one.
        periodic: The axes to join, such as [0] or (True, False). Integers are always axes, so
            (0, 1) joins both. Default: all.

    Raises:
        ValueError: If the corners are not in order, a periodic axis has fewer than 3 boxes, or
            `periodic` names an axis that does not exist.

    Example:
        A channel that is periodic in x has as many vertices in a row as it has boxes.

        >>> channel = basix_hm.periodic_box(MPI.COMM_WORLD, [(0, 0), (2, 1)], (8, 4), periodic=[0])
        >>> channel.topology.index_map(0).size_global
        40
    """
    ends, counts, wraps = _checked(comm, corners, cells, periodic)
    n, shape = len(counts), counts + ~wraps

    def coordinates(points: NDArray[np.int64]) -> NDArray[np.float64]:
        return ends[0] * (1 - points / counts) + ends[1] * (points / counts)

    # First the topology, on a geometry in which the cells at a seam reach back across the box.
    points = _grid_points(_share(comm, prod(counts) * prod(range(1, n + 1))), counts)
    joined = mesh.create_mesh(
        comm,
        np.ravel_multi_index(tuple(np.moveaxis(points, -1, 0)), shape, mode="wrap"),
        ufl.Mesh(basix.ufl.element("P", CELLS[n], 1, shape=(n,))),
        coordinates(np.transpose(np.unravel_index(_share(comm, prod(shape)), shape))),
        partitioner(),
    )

    # Then each vertex gets a node for each of its images. Bit i of an image shifts along axis i.
    vertex_map, vertices = joined.topology.index_map(0), cell_entities(joined, 0)
    points = _grid_points(joined.topology.original_cell_index, counts)
    home = np.zeros((vertex_map.size_local + vertex_map.num_ghosts, n), np.int64)
    home[vertices] = points % shape
    bits = (np.arange(2**n)[:, None] >> np.arange(n)) % 2
    exists = (bits <= (wraps & (home == 0))[:, None]).all(axis=2)
    vertex, image = np.nonzero(exists)
    node = exists.cumsum().reshape(exists.shape) - 1

    owned = np.count_nonzero(vertex < vertex_map.size_local)
    first = la.vector(vertex_map, dtype=np.int64)
    first.array[:] = (joined.comm.exscan(owned) or 0) + node[:, 0]
    first.scatter_forward()
    numbers = first.array[vertex] + np.arange(len(vertex)) - node[vertex, 0]
    images = home[vertex] + bits[image] * counts
    box = with_nodes(
        joined,
        coordinates(images),
        node[vertices, (points >= shape) @ 2 ** np.arange(n)].astype(np.int32),
        numbers[owned:],
        vertex_map.owners[vertex[owned:] - vertex_map.size_local],
        np.ravel_multi_index(tuple(images.T), counts + 1),
    )
    # From now on the hooks know the mesh, and its seams.
    state_of(box)
    return box

"""Patches of vertices, grown ring by ring on whichever ranks they are.

Rings follow the edges of a mesh that is cut along some facets, so that a vertex there has a copy on
each side. So they never cross a cut or a hole, and they do cross a periodic seam.
"""

from math import prod
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import la
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy import sparse

from basix_hm.accuracy.jumps import sum_around, touching
from basix_hm.mesh.cells import cell_entities, cell_indices, cell_vertices
from basix_hm.parallel.collective import anywhere
from basix_hm.reference.dofs import sub_simplices

Numbers = NDArray[np.int64]

# Any MPI tag will do: DOLFINx uses it while ranks find out who needs their data.
_TAG = 1729


class Halo:
    """Access to the rows with some global `numbers`, in tables of the `owned` rows. Collective."""

    def __init__(self, comm: MPI.Comm, owned: range, numbers: Numbers) -> None:
        foreign = (numbers < owned.start) | (numbers >= owned.stop)
        ghosts, position = np.unique(numbers[foreign].astype(np.int64), return_inverse=True)
        owners = np.searchsorted(comm.allgather(owned.stop), ghosts, "right").astype(np.int32)
        self._map, self._rows = (
            IndexMap(comm, len(owned), ghosts, owners, _TAG),
            numbers - owned.start,
        )
        self._rows[foreign] = len(owned) + position

    def read(self, table: NDArray[Any]) -> NDArray[Any]:
        """The rows of a table (owned, ...), with shape (*numbers.shape, ...)."""
        vector = la.vector(self._map, prod(table.shape[1:]), table.dtype)
        vector.array[: table.size] = table.ravel()
        vector.scatter_forward()
        return vector.array.reshape(-1, *table.shape[1:]).take(self._rows, axis=0)

    def sum(self, rows: NDArray[Any]) -> NDArray[Any]:
        """The table of the sums of all ranks' `rows` (*numbers.shape, columns)."""
        columns = rows.shape[-1]
        vector = la.vector(self._map, columns, rows.dtype)
        positions = columns * self._rows.reshape(-1, 1) + np.arange(columns)
        np.add.at(vector.array, positions.ravel(), rows.ravel())
        vector.scatter_reverse(la.InsertMode.add)
        return vector.array.reshape(-1, columns)[: self._map.size_local]


def _cut_corners(mesh: Mesh, cuts: NDArray[np.bool_]) -> tuple[range, Numbers, NDArray[Any]]:
    """The `owned`, the numbers of the `corners`, and `x` of `CutMesh`. Collective."""
    comm, n, vertex_map = mesh.comm, mesh.topology.dim, mesh.topology.index_map(0)
    local, on_cut = cell_entities(mesh, 0)[cell_indices(mesh)], touching(mesh, cuts)
    numbers = vertex_map.local_to_global(local.ravel()).reshape(local.shape)
    # After a rank's own vertices comes a copy for each of its cells' corners on a cut.
    ends, copies = np.transpose(comm.allgather((vertex_map.local_range[1], on_cut.sum())))
    shifts = np.cumsum(copies) - copies
    start = vertex_map.local_range[0] + shifts[comm.rank]
    owned = range(start, start + vertex_map.size_local + on_cut.sum())
    corners = numbers + shifts[np.searchsorted(ends, numbers, "right")]
    corners[on_cut] = owned[vertex_map.size_local :]
    # The largest copy spreads through the other facets, whose cells list their corners alike.
    facets = np.array(sub_simplices(n, n - 1))
    in_order = np.take_along_axis(facets[None], numbers[:, facets].argsort(), axis=2)
    of_facets = cell_indices(mesh)[:, None, None], in_order
    while anywhere(comm, on_cut.any()):
        own = corners[of_facets] * ~cuts[..., None]
        across = sum_around(mesh, n - 1, own).astype(np.int64) - own
        if not anywhere(comm, (across > own).any()):
            break
        np.maximum.at(corners, of_facets, across)
    # No mean would do, since a vertex on a periodic seam has several places.
    x = np.zeros((vertex_map.size_local + vertex_map.num_ghosts, n))
    x[cell_entities(mesh, 0)] = cell_vertices(mesh, slice(None))
    return owned, corners, np.vstack([x[: vertex_map.size_local], x[local[on_cut]]])


class CutMesh:
    """The vertices of a mesh that is cut along facets (owned cells, n + 1). All is collective.

    Attributes:
        owned: The global numbers of this rank's vertices.
        x: Their coordinates.
        members: Whether each of them is in a cell of some rank.
        corners: Access to the vertices of the owned cells.
    """

    def __init__(self, mesh: Mesh, cuts: NDArray[np.bool_]) -> None:
        self.owned, corners, self.x = _cut_corners(mesh, cuts)
        self._comm, self._count = mesh.comm, mesh.comm.allreduce(len(self.owned))
        self.corners = Halo(mesh.comm, self.owned, corners)
        starts = np.arange(0, corners.size + 1, corners.shape[1])
        cells = self._distributed(self._sets(starts, corners.flatten()))
        self._adjacency = cells.transposeMatMult(cells)
        cells.destroy()
        starts, neighbours, _ = self._adjacency.getValuesCSR()
        self.members = np.diff(starts) > 0
        self._starts = starts[:-1][self.members]
        self._neighbours = Halo(mesh.comm, self.owned, neighbours)

    def destroy(self) -> None:
        """Free PETSc's matrix."""
        self._adjacency.destroy()

    def _sets(self, starts: Numbers, numbers: Numbers) -> sparse.csr_array:
        """A row of ones for each set `numbers[starts[i] : starts[i + 1]]` of global vertices."""
        shape = len(starts) - 1, self._count
        return sparse.csr_array((np.ones(len(numbers)), numbers, starts), shape)

    def _distributed(self, sets: sparse.csr_array) -> PETSc.Mat:
        sets.sort_indices()
        csr = sets.indptr.astype(PETSc.IntType), sets.indices.astype(PETSc.IntType), sets.data
        sizes = (sets.shape[0], None), (len(self.owned), self._count)
        return PETSc.Mat().createAIJ(sizes, csr=csr, comm=self._comm)

    def largest_within(self, rings: int, values: NDArray[Any]) -> NDArray[np.float64]:
        """For each owned vertex, the largest of the values within so many rings of it."""
        largest = values.astype(np.float64)
        for _ in range(rings):
            largest[self.members] = np.maximum.reduceat(
                self._neighbours.read(largest), self._starts
            )
        return largest

    def spaced(self, rings: int, priority: NDArray[np.float64]) -> NDArray[np.bool_]:
        """Choose members more than `rings` apart, so that all have one within `rings`.

        This is Luby's method. `priority` holds a positive random number for each owned vertex.
        """
        chosen, left = np.zeros_like(self.members), self.members.copy()
        while anywhere(self._comm, left.any()):
            chosen |= left & (priority == self.largest_within(rings, left * priority))
            left &= self.largest_within(rings, chosen) == 0
        return chosen

    def around(self, centres: Numbers, count: int) -> tuple[Numbers, NDArray[np.float64]]:
        """Whole rings about each centre, until they hold `count` vertices or all there are.

        Returns:
            Global vertex numbers and their rings, both with shape (centres, most vertices).
            Short rows are filled with the centre, in an infinite ring.
        """
        own = self.owned.start + centres
        seen = front = self._sets(np.arange(len(own) + 1), own)
        label = 1  # The ring plus one, since a sparse matrix holds no zero.
        while anywhere(self._comm, front.nnz):
            rows = self._distributed(front)
            product = rows.matMult(self._adjacency)
            reached = self._sets(*product.getValuesCSR()[:2])
            rows.destroy()
            product.destroy()
            front, label = (reached > seen).astype(np.float64), label + 1
            seen = seen + label * front
            front.data *= (np.diff(seen.indptr) < count).repeat(np.diff(front.indptr))
            front.eliminate_zeros()

        lengths = np.diff(seen.indptr)
        filled = np.arange(lengths.max(initial=1)) < lengths[:, None]
        numbers, rings = np.where(filled, 0, own[:, None]), np.full(filled.shape, np.inf)
        numbers[filled], rings[filled] = seen.indices, seen.data - 1
        return numbers, rings

"""Finding the cells at points."""

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

from basix_hm.mesh.locating import owned_cells_at


def test_points_that_miss_the_only_cell_near_them():
    """A read out of bounds depends on the cell's index and on the memory, so many are tried."""
    for size, end in np.ndindex(300, 2):
        msh, inwards = mesh.create_unit_interval(MPI.COMM_SELF, size + 1), 1 - 2 * end
        x = np.zeros((4, 3))
        x[:, 0] = end + inwards * np.array([-1, 1e-6, -2, 2e-6])
        points, cells, _ = owned_cells_at(msh, x)
        assert points.tolist() == [1, 3]
        middles = mesh.compute_midpoints(msh, 1, cells)[:, 0]
        assert np.allclose(middles, end + inwards / (2 * size + 2))

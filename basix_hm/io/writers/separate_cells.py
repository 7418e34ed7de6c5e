"""Copies of a mesh in which no two of its cells share a node, for functions that jump."""

from itertools import permutations, product

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from basix_hm.geometry.simplices import barycentric
from basix_hm.mesh.cells import Indices, cell_geometry, cell_indices
from basix_hm.mesh.frame import frame_of
from basix_hm.private_api import fixed_partitioner


def piece_points(n: int, cuts: int, X: NDArray[np.float64]) -> NDArray[np.float64]:
    """The points X in each of the cuts^n equal pieces of the reference cell: (pieces, points, n).

    In the coordinates y_i = x_i + ... + x_n the cell is a union of Kuhn's simplices.
    """
    steps = np.eye(n)[list(permutations(range(n)))]
    paths = np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
    y = np.array([corner + paths for corner in product(range(cuts), repeat=n)])
    x = -np.diff(y.reshape(-1, n + 1, n), append=0) / cuts
    return barycentric(X) @ x[(x >= 0).all(axis=(1, 2))]


def separate_cells(mesh: Mesh, degree: int, cuts: int) -> tuple[Mesh, Indices]:
    """A copy of the mesh in its frame, with nodes for `degree`, and each edge in `cuts` parts.

    Collective. Also gives the cells of the copy that each owned cell consists of, in the order of
    `piece_points`.
    """
    cell, n, cells = mesh.basix_cell(), mesh.topology.dim, cell_indices(mesh)
    nodes_of_piece = basix.ufl.element("P", cell, degree, basix.LagrangeVariant.equispaced)
    points = piece_points(n, cuts, nodes_of_piece.basix_element.points)
    steps = np.rint(points.reshape(-1, n) * cuts * degree)
    steps, numbers = np.unique(steps, axis=0, return_inverse=True)
    x, frame = cell_geometry(mesh, cells).points(steps / (cuts * degree)), frame_of(mesh)
    x = x if frame.is_plain else frame.to_file(x)

    first = mesh.topology.index_map(n).local_range[0]
    nodes = len(steps) * (first + np.arange(len(cells)))[:, None] + numbers.ravel()
    copy = dolfinx.mesh.create_mesh(
        mesh.comm,
        nodes.reshape(-1, points.shape[1]),
        ufl.Mesh(basix.ufl.blocked_element(nodes_of_piece, x.shape[2:])),
        x.reshape(-1, x.shape[2]),
        fixed_partitioner(np.full(len(cells) * len(points), mesh.comm.rank, np.int32)),
    )
    pieces = np.argsort(copy.topology.original_cell_index).astype(np.int32)
    return copy, pieces.reshape(len(cells), len(points))

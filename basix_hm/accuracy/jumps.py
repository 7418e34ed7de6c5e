"""The jumps of derivatives across facets. No form is used, so the mesh needs no ghost cells."""

from math import prod
from typing import Any, NamedTuple

import basix
import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from basix_hm.fem.derivatives import check_function, derivatives_in
from basix_hm.mesh.cells import SMALL_CHUNK, cell_entities, cell_indices, cell_vertices, chunks
from basix_hm.mesh.facets import on_boundary
from basix_hm.parallel.collective import summed_over_ranks
from basix_hm.reference.dofs import sub_simplices
from basix_hm.reference.multiindex import multinomial, of_order, symmetric_power
from basix_hm.reference.polynomials import tabulate_orthonormal

# Jumps below this share of the derivative are not worth keeping, and may be round-off.
NEGLIGIBLE = 1e-9


def sum_around(mesh: Mesh, dim: int, values: NDArray[Any]) -> NDArray[Any]:
    """For each sub-simplex of each owned cell, the sum of the values of all cells that share it.

    Values have shape (cells, sub-simplices, ...), or (cells, 1, ...) for one a cell. Collective.
    """
    entities, rest = cell_entities(mesh, dim)[: len(values)], values.shape[2:]
    sums = la.vector(mesh.topology.index_map(dim), prod(rest), np.result_type(values, float))
    positions = prod(rest) * entities[..., None] + np.arange(prod(rest))
    rows = np.broadcast_to(values, entities.shape + rest).astype(sums.array.dtype)
    np.add.at(sums.array, positions.ravel(), rows.ravel())
    return summed_over_ranks(sums).reshape(-1, *rest)[entities]


def inner_facets(mesh: Mesh) -> NDArray[np.bool_]:
    """Which facets of the owned cells have two cells: (cells, facets). Collective."""
    return ~on_boundary(mesh)[cell_entities(mesh, mesh.topology.dim - 1)[cell_indices(mesh)]]


def touching(mesh: Mesh, facets: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Which corners of the owned cells lie on one of the facets (cells, n + 1). Collective."""
    n = mesh.topology.dim
    has_corner = np.array([[v in F for v in range(n + 1)] for F in sub_simplices(n, n - 1)])
    return sum_around(mesh, 0, facets @ has_corner) > 0


def differences(mesh: Mesh, values: NDArray[Any]) -> NDArray[Any]:
    """Values as for `sum_around` less those across each facet; zero on the boundary. Collective."""
    sides = np.expand_dims(1 + inner_facets(mesh), tuple(range(2, values.ndim)))
    return sides * values - sum_around(mesh, mesh.topology.dim - 1, values)


def traces(uh: fem.Function, k: int) -> NDArray[Any]:
    """grad^k uh on the facets of owned cells: (cells, facets, points, derivatives, components).

    The two cells of a facet have the same points. The values are weighted, so that the sum of
    their squares is the mean square.
    """
    basis, V = check_function(uh, "This"), uh.function_space
    n, degree, cells = basis.n, max(basis.degree - k, 1), cell_indices(V.mesh)
    # A lattice looks the same from both cells, but for the order of its points.
    lattice, facets = np.array(of_order(n, degree)), np.array(sub_simplices(n, n - 1))
    X = (lattice / degree @ np.eye(n + 1, n, -1)[facets]).reshape(1, -1, n)
    corners = cell_entities(V.mesh, 0)[cells]
    numbers = V.mesh.topology.index_map(0).local_to_global(corners.ravel()).reshape(corners.shape)
    shape = n + 1, len(lattice), len(of_order(n, k)) * V.value_size
    weighting, result = _weighting(lattice), np.empty((len(cells), *shape), uh.dtype)
    for part in chunks(len(cells), SMALL_CHUNK):
        ranks = numbers[part][:, facets].argsort().argsort()
        order = (-((degree + 1) ** (n - 1 - ranks)) @ lattice.T).argsort()
        values = derivatives_in(uh, k, cells[part], X).reshape(-1, *shape)
        result[part] = weighting @ np.take_along_axis(values, order[..., None], axis=2)
    return result.reshape(*result.shape[:3], len(of_order(n, k)), V.value_size)


class JumpSizes(NamedTuple):
    """Mean squares of the jumps of grad^k uh, with shape (owned cells, facets, components).

    Attributes:
        whole: Those of the whole tensor.
        across: Those of the derivatives of order m or more across the facet. Only these can jump
            in a solution that is in H^m.
        floor: For each component, a mean square that is negligible.
    """

    whole: NDArray[np.float64]
    across: NDArray[np.float64]
    floor: NDArray[np.float64]


def jump_sizes(uh: fem.Function, k: int) -> JumpSizes:
    """Measure the jumps of grad^k uh. Collective."""
    basis, mesh = check_function(uh, "This"), uh.function_space.mesh
    n, own = basis.n, traces(uh, k)
    jumps, counts = differences(mesh, own), np.array(list(map(multinomial, of_order(n, k))))
    squares = np.empty((*jumps.shape[:2], *jumps.shape[3:]))
    for part in chunks(len(jumps)):
        corners = cell_vertices(mesh, part)[:, sub_simplices(n, n - 1)]
        # The last column of each frame is the normal.
        frames = np.linalg.qr((corners[:, :, 1:] - corners[:, :, :1]).mT, "complete")[0]
        axes = [[frames[..., i, j] for i in range(n)] for j in range(n)]
        turn = np.moveaxis(np.array(symmetric_power(axes, k)), (0, 1), (2, 3))
        squares[part] = (abs(turn[:, :, None] @ jumps[part]) ** 2).sum(axis=2)
    is_across = np.array([alpha[-1] >= basis.m for alpha in of_order(n, k)])
    largest = np.max(mesh.comm.allgather(abs(own).max(axis=(0, 1, 2, 3), initial=0)), axis=0)
    floor = np.maximum((NEGLIGIBLE * largest) ** 2, np.finfo(float).tiny)
    return JumpSizes(counts @ squares, (counts * is_across) @ squares, floor)


def _weighting(lattice: NDArray[np.integer]) -> NDArray[np.float64]:
    """A root of the mass matrix of the Lagrange basis on a lattice, for a facet of measure one."""
    dim, degree = lattice.shape[1] - 1, lattice[0].sum()
    cell = basix.CellType.interval if dim == 1 else basix.CellType.triangle
    X, weights = basix.make_quadrature(cell, 2 * degree, basix.QuadratureType.gauss_jacobi)
    at_nodes, at_X = (tabulate_orthonormal(degree, x) for x in (lattice[:, 1:] / degree, X))
    values = np.sqrt(weights / weights.sum())[:, None] * at_X @ np.linalg.inv(at_nodes)
    return np.linalg.qr(values, "r")

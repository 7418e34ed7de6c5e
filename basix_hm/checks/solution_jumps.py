"""How much of a solution's energy is in its jumps, on stretched cells.

Such cells do no harm while their long side is short beside the solution's own scale, so they are
judged by rho = sum of |[grad^(m-1) u]|^2 / h over the facets, divided by |u|_m^2. Here h is the
diameter.
"""

from functools import cache
from itertools import permutations
from math import comb
from typing import Any

import basix
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from basix_hm.checks.cell_shapes import stretch
from basix_hm.elements import CELLS
from basix_hm.fem.dofmaps import cell_dofs, li_wu_basis
from basix_hm.geometry.curved_dofs import to_reference
from basix_hm.geometry.quadrature import volumes
from basix_hm.mesh.cells import (
    cell_entities,
    cell_geometry,
    cell_indices,
    cell_vertices,
    diameters,
    spread,
)
from basix_hm.parallel.collective import anywhere
from basix_hm.reference.dofs import sub_simplices
from basix_hm.reference.multiindex import multinomial, of_order
from basix_hm.reference.nodal import NodalBasis
from basix_hm.reference.polynomials import tabulate_orthonormal
from basix_hm.reference.transformation import chain_rule

# A cell is stretched if its diameter is this many times its least height. The halves of a square
# have 2, the tetrahedra of a cube 2.5, and nearly all cells from a mesher less than 4.
STRETCHED = 4.0
# rho is an average, which this many cells of each rank give to a few per cent. Far fewer show
# whether there are enough stretched ones to matter.
_SAMPLE, _FIRST_SAMPLE = 1000, 100
# Jumps below this part of the function are the solver's tolerance, as in a rigid motion.
_NEGLIGIBLE = 1e-5


@cache
def _facet_tables(n: int, degree: int) -> NDArray[np.float64]:
    """The modes of a cell at a facet's quadrature points, times the roots of the weights.

    The first n axes are the facet's vertices, in the order that gives the points their places.
    """
    X, weights = basix.make_quadrature(CELLS[n - 1], 2 * degree)
    points, corners = np.column_stack([1 - X.sum(axis=1), X]), np.eye(n + 1)[:, 1:]
    tables = np.zeros((*[n + 1] * n, len(X), comb(degree + n, n)))
    for facet in permutations(range(n + 1), n):
        modes = tabulate_orthonormal(degree, points @ corners[list(facet)])
        tables[facet] = np.sqrt(weights)[:, None] * modes
    return tables


def _modes(basis: NodalBasis, vertices: NDArray[Any], dofs: NDArray[Any], k: int) -> NDArray[Any]:
    """Of grad^k u, from reference DOFs: (cells, modes, entries). Repeated entries are weighted."""
    counts = np.array(list(map(multinomial, of_order(basis.n, k))))
    chain = np.sqrt(counts)[:, None] * chain_rule(vertices, k)
    modes = np.einsum("cab,bmj,cjs->cmas", chain, basis.modes(k), dofs, optimize=True)
    return modes.reshape(*modes.shape[:2], -1)


def jump_ratio(u: fem.Function, least_stretch: float = STRETCHED) -> float:
    """rho, counting the jumps of the cells with at least that stretch. Collective."""
    mesh, basis = u.function_space.mesh, li_wu_basis(u.function_space)
    m, n, few = basis.m, basis.n, spread(cell_indices(mesh), _FIRST_SAMPLE)
    if n == 1 or not anywhere(
        mesh.comm, (stretch(cell_vertices(mesh, few)) >= least_stretch).any()
    ):
        return 0.0

    cells = spread(cell_indices(mesh), _SAMPLE)
    counted = stretch(cell_vertices(mesh, cells)) >= least_stretch
    mesh.topology.create_connectivity(n - 1, n)
    to_cells, facets = mesh.topology.connectivity(n - 1, n), cell_entities(mesh, n - 1)[cells]
    first = to_cells.offsets[facets]
    which, local = np.nonzero(to_cells.offsets[facets + 1] - first == 2)
    sums = np.zeros(4)
    if len(which):
        first = first[which, local]
        pairs = np.array([cells[which], to_cells.array[first] + to_cells.array[first + 1]])
        pairs[1] -= pairs[0]
        met, places = np.unique(pairs, return_inverse=True)
        # A curved cell's polynomial is measured on its straight simplex.
        geometry, own = cell_geometry(mesh, met), places[0]
        vertices = geometry.vertices
        dofs = to_reference(basis, geometry, u.x.array[cell_dofs(u.function_space, met)])
        values, traced, highest = (_modes(basis, vertices, dofs, k) for k in (0, m - 1, m))

        # Vertices are matched by number, as the two sides of a periodic seam are far apart.
        corners, numbers = np.array(sub_simplices(n, n - 1))[local], cell_entities(mesh, 0)[pairs]
        shared = np.take_along_axis(numbers[0], corners, axis=1)
        beyond = (numbers[1][:, None] == shared[..., None]).argmax(axis=2)
        tables = _facet_tables(n, basis.degree - m + 1)
        jumps = tables[*corners.T] @ traced[own] - tables[*beyond.T] @ traced[places[1]]
        squares = (abs(jumps) ** 2).sum(axis=(1, 2)) * counted[which]

        vertices = vertices[own]
        facet = np.take_along_axis(vertices, corners[..., None], axis=1)
        h = diameters(vertices)
        # Each facet is met from both of its cells, and each cell at n + 1 facets.
        sums[:] = (
            squares @ (volumes(facet) / h) / 2,
            (abs(highest[own]) ** 2).sum(axis=(1, 2)) @ volumes(vertices) / (n + 1),
            squares @ h ** (2 * m - 2),
            (abs(values[own]) ** 2).sum(),
        )
        sums *= len(cell_indices(mesh)) / len(cells)
    in_jumps, energy, jumps_of_u, size = mesh.comm.allreduce(sums)
    return float(in_jumps / energy) if energy and jumps_of_u > _NEGLIGIBLE**2 * size else 0.0

"""Find the usual cause of a singular problem: a piece of the domain that can move freely."""

from collections.abc import Callable
from math import perm

from mpi4py import MPI

import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from basix_hm.fem.conditions.combined import Combinations
from basix_hm.fem.sites import Sites
from basix_hm.mesh.cells import chunks, geometry_degree
from basix_hm.mesh.survey import survey
from basix_hm.parallel.collective import anywhere, summed_over_ranks
from basix_hm.parallel.reduce_by_key import ReductionByKey
from basix_hm.reference.multiindex import up_to
from basix_hm.solvers.system.matrix_free import MatrixFree

# A polynomial is loose if the supports constrain it this much less than another: the Gram matrix
# of the fixed DOFs tells no smaller eigenvalue from zero.
_LOOSE = 1e-12
# A constrained DOF of a loose polynomial that is this small is the error of that eigenvector.
# To set it to zero would bend the polynomial.
_SLIP = 1e-10
# The same two where curved cells may miss a conic by the error of their geometry.
_LOOSE_ON_CURVES, _SLIP_ON_CURVES = 1e-9, 1e-2
# A period with less than this part of the domain's size along an axis lies across that axis.
_ACROSS = 1e-9
# The relative error of a polynomial's computed DOFs, and of the energies made from them.
_DOF_ERROR, _ENERGY_ERROR = 4e-15, 1e-14


def _pieces(mesh: Mesh) -> tuple[int, NDArray[np.intp]]:
    """The number of connected pieces of the mesh, and the piece of each geometry node."""
    comm, cells, count = mesh.comm, mesh.geometry.dofmaps[0], len(mesh.geometry.x)
    ends = np.repeat(cells[:, 0], cells.shape[1] - 1), cells[:, 1:].ravel()
    graph = coo_array((np.ones(len(ends[0]), bool), ends), (count, count))
    found, local = connected_components(graph, directed=False)
    labels = comm.rank + comm.size * np.arange(found)

    copies = la.vector(mesh.geometry.index_map())
    copies.array[:] = 1
    shared = np.flatnonzero(summed_over_ranks(copies) > 1).astype(np.int32)
    by_key, before = ReductionByKey(comm, copies.index_map.local_to_global(shared)), labels - 1
    while anywhere(comm, (labels != before).any()):
        before = labels.copy()
        np.maximum.at(labels, local[shared], by_key.reduce(labels[local[shared]], np.maximum))
    distinct = np.unique(np.concatenate(comm.allgather(np.unique(labels))))
    return len(distinct), np.searchsorted(distinct, labels)[local]


class _Polynomials:
    """The monomials of degree below m, scaled to the bounding box of each piece."""

    def __init__(self, mesh: Mesh, sites: list[Sites]) -> None:
        self.pieces, self.piece_of_node = _pieces(mesh)
        m, n = sites[0].basis.m, sites[0].basis.n
        x = sites[0].x - sites[0].origin[:, None]
        bounds = np.full((2 * n, self.pieces), np.inf)
        for row, values in zip(bounds, (*x, *-x), strict=True):
            np.minimum.at(row, self.piece_of_node, values)
        mesh.comm.Allreduce(MPI.IN_PLACE, bounds, MPI.MIN)
        self._centre, self._radius = (bounds[:n] - bounds[n:]) / 2, -(bounds[:n] + bounds[n:]) / 2
        self._powers = np.arange(m)[:, None, None]
        # A polynomial that varies along a period would jump at the seam.
        wraps = (abs(survey(mesh).periods) > _ACROSS * self._radius.max()).any(axis=0)
        exponents = np.array(up_to(n, m - 1))
        exponents = exponents[~exponents[:, wraps].any(axis=1)]
        self._columns = np.ravel_multi_index(tuple(exponents.T), (m,) * n)
        self.count = len(self._columns)

    def dofs(self, sites: Sites, which: NDArray[np.intp]) -> NDArray[np.float64]:
        """Their DOFs, with shape (sites, DOFs, monomials)."""
        piece = self.piece_of_node[sites.nodes[0, which]]

        def factors(i: int, k: int, x: NDArray[np.float64]) -> NDArray[np.float64]:
            radius, powers = self._radius[i, piece], self._powers
            falling = np.vectorize(perm)(powers, k) / radius**k
            return falling * ((x - self._centre[i, piece]) / radius) ** np.maximum(powers - k, 0)

        return sites.dofs_of_products(which, factors)[..., self._columns]


def _add_combinations(
    gram: NDArray[np.float64],
    combinations: Combinations,
    sites: list[Sites],
    polynomials: _Polynomials,
    dofs_at: Callable[[Sites, NDArray[np.intp]], NDArray[np.floating]],
) -> None:
    """Add to each piece's Gram matrix the constrained combinations of the polynomials' DOFs."""
    dofs, order = combinations.dofs, np.argsort(combinations.dofs)
    values, piece = np.zeros((len(dofs), gram.shape[1])), np.zeros(len(dofs), int)
    for group in sites:
        taking_part = np.isin(group.dofs, dofs)
        if len(which := np.flatnonzero(taking_part.any(axis=1))):
            at = order[np.searchsorted(dofs, group.dofs[taking_part], sorter=order)]
            values[at] = dofs_at(group, which)[taking_part[which]]
            piece[at] = polynomials.piece_of_node[group.nodes[0, np.nonzero(taking_part)[0]]]
    lengths = combinations.means(np.linalg.norm(values, axis=1))
    rows = combinations.fixed @ values / np.where(lengths > 0, lengths, 1)[:, None]
    for number in np.unique(piece):
        gram[number] += rows[piece == number].T @ rows[piece == number]


def may_be_nearly_free(mesh: Mesh, m: int) -> bool:
    """Whether a polynomial below degree m may vanish on the true wall, but not quite on the cells'.

    A factorisation would not notice that, and would return a huge solution.
    """
    return m > 2 and geometry_degree(mesh) > 1


def moves_freely(
    mesh: Mesh, sites: list[Sites], components: int, operator: MatrixFree, root: PETSc.Vec
) -> bool:
    """Whether a polynomial of degree below m on one piece is unconstrained and has no energy.

    `root` is the square root of the matrix's diagonal.
    """
    comm, free = mesh.comm, operator.free.array_r.real > 0
    polynomials, identity = _Polynomials(mesh, sites), np.eye(components)
    count = polynomials.count * len(identity)

    def in_each_component(group: Sites, which: NDArray[np.intp]) -> NDArray[np.floating]:
        return np.kron(polynomials.dofs(group, which), identity)

    if len(identity) > 1:
        sites = [group.by_unknown(len(identity)) for group in sites]
    gram = np.zeros((polynomials.pieces, count, count))
    for group in sites:
        fixed = np.unique(np.flatnonzero(~free[group.dofs]) // group.dofs.shape[1])
        for part in chunks(len(fixed)):
            rows = in_each_component(group, fixed[part])
            # A derivative along a period vanishes for all the polynomials.
            lengths = np.linalg.norm(rows, axis=2, keepdims=True)
            rows *= ~free[group.dofs[fixed[part]], None] / np.where(lengths > 0, lengths, 1)
            piece = polynomials.piece_of_node[group.nodes[0, fixed[part]]]
            np.add.at(gram, piece, rows.transpose(0, 2, 1) @ rows)
    for combinations in operator.projection.blocks:
        _add_combinations(gram, combinations, sites, polynomials, in_each_component)
    comm.Allreduce(MPI.IN_PLACE, gram)
    strengths, directions = comm.bcast(np.linalg.eigh(gram))

    x, y = operator.vector(), operator.vector()
    is_inexact = may_be_nearly_free(mesh, sites[0].basis.m)
    weakest, slip = (_LOOSE_ON_CURVES, _SLIP_ON_CURVES) if is_inexact else (_LOOSE, _SLIP)
    for piece, loose in enumerate(strengths <= weakest * strengths[:, -1:]):
        if not loose.any():
            continue
        Z = np.zeros((len(free), loose.sum()))
        for group in sites:
            inside = np.flatnonzero(polynomials.piece_of_node[group.nodes[0]] == piece)
            for part in chunks(len(inside)):
                values = in_each_component(group, inside[part])
                dofs, moved = group.dofs[inside[part]], values @ directions[piece][:, loose]
                felt = abs(moved) > slip * np.linalg.norm(values, axis=2, keepdims=True)
                Z[dofs] = np.where(felt & ~free[dofs, None], 0, moved)
        energy = []
        for z in Z.T:
            x.array[:] = z
            operator.unconstrained(x, y)
            energy.append(Z.T @ y.array_r)
        spectrum = np.linalg.svd(comm.allreduce(np.array(energy)), compute_uv=False)
        # The energy that rounding the DOFs of a polynomial gives it.
        noise = comm.allreduce(abs(root.array_r) ** 2 @ (Z**2).sum(axis=1)) * _DOF_ERROR**2
        if anywhere(comm, spectrum[-1] <= noise + _ENERGY_ERROR * spectrum[0]):
            return True
    return False

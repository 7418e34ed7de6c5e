"""The derivatives of orders m and m + 1 of the paper's element, in 2D and 3D.

Those of order m jump by O(h), and those of order m + 1 mean nothing. But those of order m - 1 are
right to O(h^2), so we fit polynomials to their means at the vertices, and differentiate the fits.
A small patch follows the noise, and a large one misses detail. So patches of several sizes cover
the mesh, and each counts by the inverse square of its estimated error.
"""

from collections.abc import Iterator
from math import factorial, prod
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from basix_hm.accuracy.recovery.patches import CutMesh, Halo, Numbers
from basix_hm.fem.derivatives import check_function, derivatives_everywhere
from basix_hm.geometry.simplices import Points
from basix_hm.mesh.cells import Indices, cell_indices
from basix_hm.mesh.survey import survey
from basix_hm.parallel.collective import warn_inaccurate
from basix_hm.reference.multiindex import MultiIndex, axes, of_order, shifted, up_to
from basix_hm.reference.transformation import chain_rule

type Powers = tuple[MultiIndex, ...]

# The degree of the fits. Patches of radius h^(1/2) are wide enough to average the errors of the
# data down to O(h^2) in its gradient, and with this degree their own error is O(h^2) too.
DEGREE = 4
# The vertices for each coefficient in the smallest patches, which follow short waves, and in the
# next ones. With N vertices, the radius then doubles until they have grown sqrt(N) / GROWTH times.
FEWEST_PER_TERM, POINTS_PER_TERM, GROWTH = 2, 5, 8
# The damping of the monomials of each degree. It removes the highest ones first where the vertices
# lie in too few rows. A degree with under REDUNDANCY vertices a coefficient would follow noise.
RIDGES, REDUNDANCY = np.array([0, 1e-13, 1e-11, 1e-9, 1e-7]), 1.6
# A fit is blind if a monomial of up to two orders above the derivative has less than this share of
# its square independent of the lower ones. It then counts this little: only if there is no other.
INDEPENDENT, BLIND = 1e-5, 1e-40
# Misfits below this share of the data are round-off, and count alike.
ROUNDING = 1e-15
# Vertices half a period apart are common. This keeps round-off from choosing the image.
TIE = 1e-6
# The entries of the largest work array.
WORK = 2**21
# A few cells are cut off beside singular points however fine the mesh is. We warn if more than this
# share of the wanted cells have only blind fits.
FEW = 0.01


def fitted(uh: fem.Function, k: int, cuts: NDArray[np.bool_], wanted: Indices) -> NDArray[Any]:
    """The derivatives of order k: (owned cells, n + 1, derivatives, components). Collective.

    No fit crosses the `cuts` (owned cells, facets). Only the `wanted` cells get a right result.
    """
    basis, V = check_function(uh, "recover"), uh.function_space
    m, n, mesh, cut = basis.m, basis.n, V.mesh, CutMesh(V.mesh, cuts)
    corners, j = np.eye(n + 1, n, -1), k - m + 1

    def at_vertices(values: NDArray[Any]) -> NDArray[Any]:
        rows = values.reshape(len(values), values.shape[1], prod(values.shape[2:]))
        return cut.corners.sum(rows * np.ones((n + 1, 1)))

    data = at_vertices(derivatives_everywhere(uh, m - 1, corners))
    data /= np.maximum(at_vertices(np.ones((len(cuts), 1))), 1)
    is_wanted = at_vertices(np.isin(cell_indices(mesh), wanted)[:, None])[:, 0] > 0
    blend = cut.corners.read(_blend(mesh, cut, data, j, is_wanted))
    cut.destroy()
    fits, is_blind = blend[..., :-1], (blend[..., -1].real > 1 / 2).any(axis=1)
    # Several derivatives of derivatives are the same derivative, and get their mean.
    places = _places(of_order(n, j), of_order(n, m - 1), of_order(n, k)).ravel()
    mean = np.eye(len(of_order(n, k)))[:, places] / np.bincount(places)[:, None]
    values = mean @ fits.reshape(len(cuts), n + 1, len(places), V.value_size)

    if mesh.comm.allreduce(is_blind[wanted].sum() - FEW * len(wanted)) > 0:
        warn_inaccurate(
            mesh.comm,
            "The mesh, or a part between supports or materials, is too few cells across to recover "
            "these derivatives. Refine it, or use an element of higher degree.",
        )
    if k == m:
        values[is_blind] = derivatives_everywhere(uh, m, corners)[is_blind]
    return values


def _blend(mesh: Mesh, cut: CutMesh, data: NDArray[Any], k: int, wanted: NDArray[np.bool_]) -> Any:
    """The derivatives of order k of `data` (owned vertices, columns), at the wanted ones.

    One more column has the share of the blind fits.
    """
    n, measures = mesh.topology.dim, survey(mesh)
    scale = mesh.comm.allreduce(abs(data).max(initial=0.0), MPI.MAX) or 1.0
    table = np.hstack([cut.x, data / scale])
    least = ROUNDING / (measures.upper - measures.lower).max() ** k
    # For each vertex the weighted derivatives, the weight of the blind fits, and that of all.
    sums = np.zeros((len(data), len(of_order(n, k)) * data.shape[1] + 2), data.dtype)
    for centres, count, reach in _patches(mesh, cut, wanted):
        numbers, rings = cut.around(centres, count)
        halo = Halo(mesh.comm, cut.owned, numbers)
        differences = halo.read(table) - table[centres, None]
        shares = np.ones((*rings.shape, sums.shape[1]), data.dtype)
        if len(centres):
            offsets = _nearest(differences[..., :n].real, measures.periods)
            last = rings.max(axis=1, keepdims=True, where=rings < np.inf, initial=0)
            weights = np.maximum(last + 1 - rings, 0)
            derivatives, errors, is_blind = _fit(offsets, weights, differences[..., n:], k)
            shares[..., :-2], shares[..., -2] = scale * derivatives, is_blind[:, None]
            trust = np.where(is_blind, BLIND, 1) / (1 + errors / least) ** 2
            shares *= (trust[:, None] * np.maximum(1 - rings / (reach + 1), 0) ** 2)[..., None]
        sums += halo.sum(shares)
    return sums[:, :-1] / np.where(wanted[:, None], sums[:, -1:], 1)


def _nearest(offsets: Points, periods: Points) -> Points:
    """The shortest periodic images of offsets (..., n)."""
    return offsets - np.rint(offsets @ np.linalg.pinv(periods) + TIE) @ periods


def _patches(
    mesh: Mesh, cut: CutMesh, wanted: NDArray[np.bool_]
) -> Iterator[tuple[Numbers, int, int]]:
    """Batches of centres, the vertices in each one's patch, and the rings where its fit counts.

    Large patches are few, so that each size costs the same. All ranks get equally many batches.
    """
    comm, n, measures = mesh.comm, mesh.topology.dim, survey(mesh)
    # It looks random, but does not depend on the numbering or the partition.
    x = _nearest(cut.x - measures.lower, measures.periods) / (measures.upper - measures.lower)
    priority = 2 + np.sin(1e6 * np.sin(1 + (x * np.sqrt([2, 3, 5][:n])).sum(axis=1)))
    vertices, width, sizes = comm.allreduce(cut.members.sum()), 1, [(FEWEST_PER_TERM, 1)]
    while width**n <= max(1, np.sqrt(vertices) / GROWTH):
        sizes.append((POINTS_PER_TERM * width**n, width))
        width *= 2
    for per_term, width in sizes:
        # Centres are about half a radius apart, and each fit counts in the middle of its patch.
        terms, spacing, reach = len(up_to(n, DEGREE)), 2 * width - 1, 3 * width - 1
        near = cut.largest_within(reach, wanted) > 0
        centres = np.flatnonzero(cut.spaced(spacing, priority) & near)
        batches = comm.allreduce(len(centres) * terms**2 * per_term // WORK + 1, MPI.MAX)
        for batch in np.array_split(centres, batches):
            yield batch, per_term * terms, reach


def _fit(x: Points, weights: Points, values: NDArray[Any], k: int) -> tuple[NDArray[Any], ...]:
    """Fit polynomials to `values` (fits, points, columns) at x (fits, points, n), with weights.

    Returns:
        Their derivatives of order k (fits, points, derivatives * columns), and for each fit the
        size of their errors, up to a common factor, and whether it is blind.
    """
    n, used = x.shape[2], np.count_nonzero(weights, axis=1)[:, None]
    powers, lower = up_to(n, DEGREE), up_to(n, DEGREE - k)
    weights = (weights / weights.sum(axis=1, keepdims=True))[:, None]
    # The coordinates along these edges make each cloud of points round and of size 1.
    centred = (x - weights @ x).mT
    edges = np.linalg.cholesky((weights * centred) @ centred.mT)
    K = np.linalg.inv(edges)
    X, table = K @ centred, np.ones((len(x), len(powers), x.shape[1]))
    for row, alpha in enumerate(powers[1:], 1):
        i = axes(alpha)[0]
        np.multiply(table[:, powers.index(shifted(alpha, i, -1))], X[:, i], out=table[:, row])

    degrees = np.sum(powers, axis=1)
    kept = (degrees <= k) | (used >= REDUNDANCY * np.array([len(up_to(n, d)) for d in degrees]))
    table *= kept[..., None]
    weighted = weights * table
    gram = weighted @ table.mT
    squares = np.maximum(gram.diagonal(axis1=1, axis2=2), 1)
    gram += squares[:, None] * np.diag(RIDGES[degrees])
    shares = np.linalg.cholesky(gram).diagonal(axis1=1, axis2=2) ** 2 / squares
    is_blind = (shares[:, degrees <= k + 2] < INDEPENDENT).any(axis=1)
    fits = np.linalg.solve(gram, weighted @ values)
    misfit = np.sqrt((weights @ abs(table.mT @ fits - values) ** 2).sum(axis=(1, 2)))
    # With few points to spare, the misfit understates the noise.
    misfit *= used[:, 0] / np.maximum(used[:, 0] - kept.sum(axis=1), 1)

    # Differentiate the coefficients, (fits, lower monomials, derivatives, columns), then evaluate.
    factorials = np.array([prod(map(factorial, alpha)) for alpha in powers])[:, None]
    along_edges = (factorials * fits)[:, _places(lower, of_order(n, k), powers)]
    along_axes = chain_rule(np.pad(edges.mT, ((0, 0), (1, 0), (0, 0))), k)[:, None] @ along_edges
    along_axes = along_axes.reshape(len(x), len(lower), -1) / factorials[: len(lower)]
    errors = misfit * np.linalg.norm(K, axis=(1, 2)) ** k
    return table[:, : len(lower)].mT @ along_axes, errors, is_blind


def _places(rows: Powers, columns: Powers, among: Powers) -> NDArray[np.intp]:
    """The table of the sums of two lists of multi-indices, as places in a third."""
    return np.array([[among.index(tuple(np.add(a, b))) for b in columns] for a in rows])

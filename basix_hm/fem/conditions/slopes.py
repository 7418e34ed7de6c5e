"""Turn a slope, which is known on the facets alone, into DOFs.

On each facet the slope is fitted by a polynomial. That times the distance from the facet is a
function on the cell with this slope, and with its derivatives along the facet.
"""

from functools import cache
from itertools import count
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import DTypeLike, NDArray

from basix_hm.fem.conditions.wall import Wall
from basix_hm.fem.dofmaps import cell_dofs
from basix_hm.fem.interpolation.canonical import source_mesh, stored_components
from basix_hm.fem.interpolation.moments import expression_at, lattice_moments
from basix_hm.fem.interpolation.sampling import sample
from basix_hm.fem.interpolation.to_ufl import as_ufl, is_callable
from basix_hm.geometry.curved_dofs import entity_dofs, stored_normals, true_normals
from basix_hm.geometry.quadrature import entity_quadrature, mean_rule
from basix_hm.geometry.simplices import Simplices, barycentric
from basix_hm.mesh.cells import SMALL_CHUNK, Indices, cell_geometry, cell_indices, chunks
from basix_hm.mesh.survey import survey
from basix_hm.parallel.collective import anywhere, summed_over_ranks
from basix_hm.reference.dofs import sub_simplices
from basix_hm.reference.multiindex import multinomial, of_order, up_to
from basix_hm.reference.nodal import NodalBasis


def _bernstein(degree: int, weights: NDArray[np.float64]) -> NDArray[np.float64]:
    """Bernstein's polynomials on a facet, at barycentric points (points, n)."""
    powers = of_order(weights.shape[1], degree)
    return (weights[:, None] ** powers).prod(axis=2) * [*map(multinomial, powers)]


@cache
def _fit(basis: NodalBasis) -> tuple[int, NDArray[np.float64], NDArray[np.float64]]:
    """A degree, points on each facet, and the matrix from values there to Bernstein's form."""
    n, lattice = basis.n, lattice_moments(basis).points
    # One below the degree that the lattice interpolates.
    degree = next(d for d in count() if len(up_to(n, d + 1)) == len(lattice))
    weights, w = mean_rule(n - 1, 2 * degree + 2)
    matrix = np.linalg.pinv(np.sqrt(w)[:, None] * _bernstein(degree, weights)) * np.sqrt(w)
    return degree, entity_quadrature(n, n - 1, 2 * degree + 2)[0], matrix


def _outward(cells: Simplices, vertex: int, X: NDArray[np.float64]) -> NDArray[np.float64]:
    """Minus the gradient (cells, points, n) of the barycentric coordinate of a vertex."""
    gradients = np.linalg.inv(cells.jacobians(X))
    return -gradients[..., vertex - 1, :] if vertex else gradients.sum(axis=-2)


def _proposed(
    basis: NodalBasis, cells: Simplices, facet: int, slopes: NDArray[Any]
) -> NDArray[Any]:
    """The DOFs of functions that have the slopes (cells, points, blocks) on one of the facets."""
    (degree, X, fit), moments = _fit(basis), lattice_moments(basis)
    F, lattice = sub_simplices(basis.n, basis.n - 1)[facet], barycentric(moments.points)
    (opposite,) = {*range(basis.n + 1)} - {*F}
    off = lattice[:, opposite, None]
    extension = off * _bernstein(degree, lattice[:, F] + off / basis.n) @ fit
    outward = _outward(cells, opposite, X[facet])
    dofs = moments(cells, -extension @ (slopes / np.linalg.norm(outward, axis=2, keepdims=True)))
    # On a curved cell that function is no polynomial, so take its first derivatives directly.
    for part in cells.curved_chunks():
        for site in entity_dofs(basis, cells[part]):
            for group in (g for g in site.groups if g.order == 1 and {*g.entity} <= {*F}):
                values = _bernstein(degree, barycentric(site.X)[:, F]) @ fit @ slopes[part]
                normals = true_normals(cells[part], F, site.X)[:, :, 0]
                sides = np.vecdot(stored_normals(cells.vertices[part][:, F]), outward[part])
                normals *= np.sign(sides.sum(axis=1))[:, None, None]
                weights = np.einsum("cdiq,cqi->cdq", site.weights(group), normals)
                dofs[np.ix_(part, group.dofs)] = weights @ values
    return dofs


def read_slope(wall: Wall, g: fem.Function, slope: Any) -> None:
    """Set the DOFs of g that a wall of order 1 fixes, from the outward slope. Collective."""
    mesh, cells, local = wall.W.mesh, wall.cells, wall.local
    survey(mesh)
    wall.refresh()
    slopes = _on_facets(slope, wall.W, cells, _fit(wall.basis)[1], g.dtype)
    slopes = slopes[np.arange(len(cells)), local]
    if anywhere(mesh.comm, not np.isfinite(slopes).all()):
        raise ValueError("The slope is not finite on all of the facets.")

    proposed = np.zeros((len(cells), wall.basis.dim, slopes.shape[2]), g.dtype)
    for facet in np.unique(local):
        rows = np.flatnonzero(local == facet)
        for part in (rows[chunk] for chunk in chunks(len(rows), SMALL_CHUNK)):
            geometry = cell_geometry(mesh, cells[part])
            proposed[part] = _proposed(wall.basis, geometry, facet, slopes[part])

    # The whole DOFs of order 1 lie inside the facets, so each has one cell.
    mine = wall.selected & (cells < len(cell_indices(mesh)))[:, None]
    g.x.array[:] = 0
    g.x.array[cell_dofs(wall.W, cells)[mine]] = proposed[mine]
    summed_over_ranks(g.x)
    for tensors in wall.tensors:
        g.x.array[tensors.dofs] = tensors.fitted(proposed)


def _on_facets(
    data: Any, V: fem.FunctionSpace, cells: Indices, X: NDArray[np.float64], dtype: DTypeLike
) -> NDArray[Any]:
    """The data at the points X on each facet of the cells: (cells, facets, points, blocks)."""
    mesh, n = V.mesh, V.mesh.topology.dim
    if is_callable(data):
        values = sample(data, mesh, cells, X.reshape(-1, n), V.value_size)
    else:
        expression = as_ufl(data, mesh)
        if expression.ufl_shape != V.value_shape or source_mesh(expression, mesh) is not mesh:
            raise ValueError(f"The slope must have shape {V.value_shape} and live on V's mesh.")
        if ufl.algorithms.extract_type(expression, ufl.FacetNormal):
            raise ValueError(
                "The slope cannot use FacetNormal. For the slope of g, use prescribed(V, [1], g)."
            )
        parts = [expression[c] if c else expression for c in np.ndindex(V.value_shape)]
        values = expression_at(parts, mesh, X.reshape(-1, n), dtype).eval(mesh, cells)[..., :-1]
    return values.reshape(len(cells), *X.shape[:2], V.value_size)[..., stored_components(V)]

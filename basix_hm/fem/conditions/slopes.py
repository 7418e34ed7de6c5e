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

from basix_hm.fem.conditions.wall import Wall, barycentric_gradients
from basix_hm.fem.dofmaps import cell_dofs
from basix_hm.fem.interpolation.canonical import source_mesh, stored_components
from basix_hm.fem.interpolation.moments import expression_at, lattice_moments
from basix_hm.fem.interpolation.sampling import sample
from basix_hm.fem.interpolation.to_ufl import as_ufl, is_callable
from basix_hm.geometry.quadrature import entity_quadrature
from basix_hm.mesh.cells import (
    SMALL_CHUNK,
    Indices,
    cell_geometry,
    cell_indices,
    cell_vertices,
    chunks,
)
from basix_hm.mesh.survey import survey
from basix_hm.parallel.collective import anywhere, summed_over_ranks
from basix_hm.reference.dofs import sub_simplices
from basix_hm.reference.multiindex import multinomial, of_order, up_to
from basix_hm.reference.nodal import NodalBasis


def _barycentric(X: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.column_stack([1 - X.sum(axis=1), X])


@cache
def _extension(basis: NodalBasis) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Points on each facet, and the matrices from a slope there to values for `lattice_moments`.

    The values are those of the fit times the barycentric coordinate that vanishes on the facet.
    """
    n, fit = basis.n, lattice_moments(basis)
    # One below the degree that the lattice interpolates.
    degree = next(d for d in count() if len(up_to(n, d + 1)) == len(fit.points))
    X, w = entity_quadrature(n, n - 1, 2 * degree + 2)
    powers, root, lattice = of_order(n, degree), np.sqrt(w), _barycentric(fit.points)

    def bernstein(points: NDArray[np.float64]) -> NDArray[np.float64]:
        return (points[:, None] ** powers).prod(axis=2) * [*map(multinomial, powers)]

    matrices = []
    for F, points in zip(sub_simplices(n, n - 1), X, strict=True):
        off = 1 - lattice[:, F].sum(axis=1, keepdims=True)
        coefficients = np.linalg.pinv(root[:, None] * bernstein(_barycentric(points)[:, F])) * root
        matrices.append(off * bernstein(lattice[:, F] + off / n) @ coefficients)
    return X, np.array(matrices)


def read_slope(wall: Wall, g: fem.Function, slope: Any) -> None:
    """Set the DOFs of g that a wall of order 1 fixes, from the outward slope. Collective."""
    mesh, n, cells, local = wall.W.mesh, wall.basis.n, wall.cells, wall.local
    survey(mesh)
    wall.refresh()
    X, matrices = _extension(wall.basis)
    each = np.arange(len(cells))
    slopes = _on_facets(slope, wall.W, cells, X, g.dtype)[each, local]
    if anywhere(mesh.comm, not np.isfinite(slopes).all()):
        raise ValueError("The slope is not finite on all of the facets.")

    vertices = cell_vertices(mesh, cells)
    opposite = np.array([({*range(n + 1)} - {*F}).pop() for F in sub_simplices(n, n - 1)])
    heights = 1 / np.linalg.norm(barycentric_gradients(vertices)[each, opposite[local]], axis=1)
    values = np.zeros((len(cells), matrices.shape[1], slopes.shape[2]), g.dtype)
    for number, matrix in enumerate(matrices):
        values[local == number] = matrix @ slopes[local == number]
    proposed = np.zeros((len(cells), wall.basis.dim, slopes.shape[2]), g.dtype)
    for part in chunks(len(cells), SMALL_CHUNK):
        outward = -heights[part, None, None] * values[part]
        proposed[part] = lattice_moments(wall.basis)(cell_geometry(mesh, cells[part]), outward)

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

"""The canonical interpolant: set each DOF of a Li-Wu function to that of given data."""

from collections.abc import Callable
from functools import cache
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike, NDArray

from basix_hm.elements import CELLS, blocks_of_components
from basix_hm.fem.dofmaps import CellAverage, cell_dofs, li_wu_basis
from basix_hm.fem.interpolation.moments import ExpressionMoments, lattice_moments, projected_moments
from basix_hm.fem.interpolation.sampling import check_smooth, sample
from basix_hm.fem.interpolation.to_ufl import as_ufl, is_callable
from basix_hm.mesh.cells import SMALL_CHUNK, Indices, cell_geometry, cell_indices, chunks
from basix_hm.mesh.survey import survey
from basix_hm.parallel.collective import anywhere, on_all_ranks
from basix_hm.reference.nodal import NodalBasis


def stored_components(V: fem.FunctionSpace) -> list[int]:
    """For each block of V, a flat value component that it stores."""
    blocks = blocks_of_components(V.ufl_element())
    return [blocks.index(block) for block in range(V.ufl_element().block_size)]


def source_mesh(expression: ufl.core.expr.Expr, mesh: Mesh) -> Mesh:
    """The mesh that a UFL expression lives on; `mesh` if it does not say."""
    domains = ufl.domain.extract_domains(expression)
    if all(domain == mesh.ufl_domain() for domain in domains):
        return mesh
    for f in ufl.algorithms.extract_coefficients(expression):
        if f.function_space.mesh is not mesh:
            return f.function_space.mesh
    return Mesh(domains[0].ufl_cargo(), domains[0])


def _set_to_means(
    u: fem.Function,
    cells: Indices,
    moments: Callable[[slice], NDArray[Any]],
    wanted: NDArray[np.bool_] | None,
) -> bool:
    """Average `moments` over the cells into u, unless a wanted result is not finite."""
    average = CellAverage(u, cells)
    comm = u.function_space.mesh.comm
    with on_all_ranks(comm):
        for part in chunks(len(cells), SMALL_CHUNK):
            values = moments(part)
            if np.iscomplexobj(values) and not np.iscomplexobj(u.x.array):
                raise TypeError("Complex data cannot be interpolated into a real function.")
            with np.errstate(invalid="ignore"):
                average.add(part, values)
    dofs, values = average.means()
    if wanted is not None:
        dofs, values = dofs[wanted[dofs]], values[wanted[dofs]]
    if anywhere(comm, not np.isfinite(values).all()):
        return False
    u.x.array[dofs] = values
    return True


def _not_finite(m: int) -> ValueError:
    return ValueError(
        f"The data cannot be interpolated: it, or one of its derivatives up to order {m - 1}, "
        "is not finite where a DOF needs it."
    )


def interpolate(
    u: fem.Function,
    g: Any,
    cells0: ArrayLike | None = None,
    cells1: ArrayLike | None = None,
    wanted: NDArray[np.bool_] | None = None,
) -> None:
    """Interpolate g into the Li-Wu function u. Collective.

    Args:
        u: A scalar or blocked function, which may be part of a mixed one.
        g: A callable, or anything that `as_ufl` takes.
        cells0: The cells of g's mesh. Default: all.
        cells1: The matching cells of u's mesh. Default: `cells0`.
        wanted: A mask of the entries of u to set. Default: all on those cells.
    """
    V = u.function_space
    basis, mesh = li_wu_basis(V, "interpolate"), V.mesh
    survey(mesh)
    expression = None if is_callable(g) else as_ufl(g, mesh)
    origin = mesh if expression is None else source_mesh(expression, mesh)
    cells0, cells1 = matching_cells(origin, mesh, cells0, cells1)
    stored = stored_components(V)

    if expression is None:
        fit = lattice_moments(basis)
        values = sample(g, mesh, cells1, fit.points, V.value_size)
        values = values if len(stored) == V.value_size else values[..., stored]
        check_smooth(basis, fit, mesh, cells1, values)
        done = _set_to_means(
            u, cells1, lambda p: fit(cell_geometry(mesh, cells1[p]), values[p]), wanted
        )
    elif isinstance(g, fem.Function) and g.ufl_element() == V.ufl_element():
        W = g.function_space
        done = _set_to_means(u, cells1, lambda p: g.x.array[cell_dofs(W, cells0[p])], wanted)
    else:
        if expression.ufl_shape != V.value_shape:
            raise ValueError(
                f"The data has shape {expression.ufl_shape}, but the space has {V.value_shape}."
            )
        components = list(np.ndindex(V.value_shape))
        parts = [expression[components[c]] if V.value_shape else expression for c in stored]
        exact = ExpressionMoments(basis, parts, origin, u.dtype)
        with np.errstate(invalid="ignore"):
            done = _set_to_means(u, cells1, lambda p: exact(cells0[p]), wanted)
            if not done and exact.near:
                done = _set_to_means(u, cells1, lambda p: exact(cells0[p], limits=True), wanted)
    if not done:
        raise _not_finite(basis.m)


def matching_cells(
    mesh0: Mesh, mesh1: Mesh, cells0: ArrayLike | None, cells1: ArrayLike | None
) -> tuple[Indices, Indices]:
    """Fill in the default cells of two meshes, and check that they are the same simplices."""
    with on_all_ranks(mesh1.comm):
        given = [cells for cells in (cells0, cells1) if cells is not None]
        given = given or [cell_indices(mesh0, ghosts=True)]
        cells0, cells1 = (np.ascontiguousarray(given[i], dtype=np.int32) for i in (0, -1))
        other = mesh0.ufl_domain() != mesh1.ufl_domain()
        advice = " Between different meshes use Function.interpolate_nonmatching." * other
        for mesh, cells in ((mesh0, cells0), (mesh1, cells1)):
            count = len(cell_indices(mesh, ghosts=True))
            if cells.shape != (len(cells0),) or ((cells < 0) | (cells >= count)).any():
                raise ValueError(
                    f"cells0 and cells1 must list equally many indices of local cells.{advice}"
                )
        if other or len(given) == 2:
            x0, x1 = cell_geometry(mesh0, cells0).nodes, cell_geometry(mesh1, cells1).nodes
            if not np.array_equal(x0, x1):
                raise ValueError(f"The cells of the data are not those of the function.{advice}")
    return cells0, cells1


@cache
def sampling_element(basis: NodalBasis, shape: tuple[int, ...] = ()) -> Any:
    """The element whose points `interpolate_samples` needs values at."""
    X = projected_moments(basis).points
    return basix.ufl.quadrature_element(CELLS[basis.n], shape, points=X, weights=np.ones(len(X)))


def interpolate_samples(u: fem.Function, samples: fem.Function, cells: Indices) -> None:
    """Interpolate into u from a function of `sampling_element` on its mesh. Collective."""
    V = u.function_space
    basis = li_wu_basis(V, "interpolate")
    survey(V.mesh)

    def moments(part: slice) -> NDArray[Any]:
        values = samples.x.array[cell_dofs(samples.function_space, cells[part])]
        geometry = cell_geometry(V.mesh, cells[part])
        return projected_moments(basis)(geometry, values[..., stored_components(V)])

    if not _set_to_means(u, cells, moments, None):
        raise _not_finite(basis.m)

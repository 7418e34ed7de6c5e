"""Values of Li-Wu functions: at points, and in Lagrange and other stock spaces."""

from typing import Any

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.geometry import PointOwnershipData
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike, NDArray

from basix_hm.elements import blocks_of_components
from basix_hm.fem.dofmaps import CellAverage, cell_dofs, li_wu_basis
from basix_hm.fem.interpolation.canonical import matching_cells
from basix_hm.geometry.curved_dofs import to_reference
from basix_hm.mesh.cells import cell_geometry, chunks


def values_in_cells(u: fem.Function, x: Any, cells: ArrayLike, out: Any = None) -> NDArray[Any]:
    """`Function.eval`: the values at points x in the given cells; zero for a negative cell."""
    V = u.function_space
    basis = li_wu_basis(V, "eval")
    x = np.atleast_2d(np.asarray(x, dtype=np.float64)) if len(x) else np.zeros((0, 3))
    cells = np.atleast_1d(np.asarray(cells, dtype=np.int32))
    if x.shape != (len(cells), 3):
        raise ValueError(
            f"eval needs a point with 3 coordinates for each cell, but x has shape {x.shape}."
        )
    values = np.zeros((len(x), V.value_size), u.dtype)
    found, blocks = np.flatnonzero(cells >= 0), blocks_of_components(V.ufl_element())
    for part in chunks(len(found)):
        at = found[part]
        dofs = u.x.array[cell_dofs(V, cells[at])]
        geometry = cell_geometry(V.mesh, cells[at])
        Y = geometry.straight_coordinates_of(x[at])
        table, dofs = basis.tabulate(0, Y)[0], to_reference(basis, geometry, dofs)
        values[at] = np.einsum("pi,pij->pj", table, dofs)[:, blocks]
    if out is not None:
        out[...] = values.reshape(out.shape)
        values = out
    return values.reshape(-1) if len(x) == 1 else values


def interpolate_out(
    target: fem.Function,
    u: fem.Function,
    cells0: ArrayLike | None = None,
    cells1: ArrayLike | None = None,
) -> None:
    """Interpolate the Li-Wu function u into a stock space. Collective.

    u jumps between cells, so a node that several cells share gets the mean of their values.
    """
    W, mesh = target.function_space, u.function_space.mesh
    if W.value_shape != u.ufl_shape:
        raise ValueError(f"The data has shape {u.ufl_shape}, but the space has {W.value_shape}.")
    cells0, cells1 = matching_cells(mesh, W.mesh, cells0, cells1)
    expression = fem.Expression(u, W.element.interpolation_points, mesh.comm, dtype=u.dtype)
    element = W.ufl_element()
    if element.is_symmetric or element.is_quadrature or not W.element.interpolation_ident:
        target.interpolate(expression, cells0, cells1)
        return
    average = CellAverage(target, cells1)
    for part in chunks(len(cells0)):
        values = expression.eval(mesh, cells0[part])
        average.add(part, values.reshape(*values.shape[:2], -1))
    dofs, means = average.means()
    target.x.array[dofs] = means


def discontinuous_space(
    mesh: Mesh, degree: int, shape: tuple[int, ...], equispaced: bool = False
) -> fem.FunctionSpace:
    """Discontinuous Lagrange polynomials. VTK wants their nodes `equispaced`."""
    variant = basix.LagrangeVariant.equispaced if equispaced else basix.LagrangeVariant.gll_warped
    element = basix.ufl.element("DG", mesh.basix_cell(), degree, variant, shape=shape)
    return fem.functionspace(mesh, element)


def values_for(u: fem.Function, points: PointOwnershipData) -> NDArray[Any]:
    """The values (components, points) at those that this rank has asked for. Collective.

    They are zero where no rank has a cell.
    """
    comm, size = u.function_space.mesh.comm, u.function_space.value_size
    found = values_in_cells(u, points.dest_points.reshape(-1, 3), points.dest_cells)
    replies = (found.reshape(-1, size)[points.dest_owner == rank] for rank in range(comm.size))
    order = np.argsort(points.src_owner, kind="stable")
    values = np.zeros((len(order), size), u.dtype)
    values[order[points.src_owner[order] >= 0]] = np.concatenate(comm.alltoall(list(replies)))
    return values.T

"""Derivatives of a Li-Wu function inside cells, with no form to compile."""

from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from basix_hm.elements import blocks_of_components
from basix_hm.fem.dofmaps import cell_dofs, li_wu_basis
from basix_hm.geometry.curved_dofs import orthonormal_at, to_reference
from basix_hm.geometry.simplices import Simplices
from basix_hm.mesh.cells import SMALL_CHUNK, Indices, cell_geometry, cell_indices, chunks
from basix_hm.reference.multiindex import multinomial, of_order
from basix_hm.reference.nodal import NodalBasis
from basix_hm.reference.transformation import chain_rule


def check_function(uh: fem.Function, caller: str) -> NodalBasis:
    """The basis of a Li-Wu function, or an error that names `caller`."""
    if not isinstance(uh, fem.Function):
        raise TypeError(f"{caller} needs a Function, not {type(uh).__name__}.")
    return li_wu_basis(uh.function_space, caller)


def highest_order(basis: NodalBasis) -> int:
    """The highest order of the derivatives that converge. In 1D all of them do."""
    return basis.degree if basis.n == 1 else basis.subdegree


def derivatives_in(uh: fem.Function, k: int, cells: Indices, X: NDArray[Any]) -> NDArray[Any]:
    """The derivatives of order k, with shape (cells, points, derivatives, components).

    The reference points X have shape (cells, points, n), or (1, points, n) if all cells share
    them. The derivatives come in the order of `of_order`.
    """
    geometry = cell_geometry(uh.function_space.mesh, cells)
    basis, coefficients = li_wu_basis(uh.function_space), coefficients_in(uh, cells, geometry)
    return derivatives_of(basis, geometry, coefficients, k, X)


def coefficients_in(uh: fem.Function, cells: Indices, geometry: Simplices) -> NDArray[Any]:
    """Those of uh in the reference basis of each cell: (cells, basis, components)."""
    V = uh.function_space
    coefficients = to_reference(li_wu_basis(V), geometry, uh.x.array[cell_dofs(V, cells)])
    return coefficients[..., blocks_of_components(V.ufl_element())]


def derivatives_of(
    basis: NodalBasis, geometry: Simplices, coefficients: NDArray[Any], k: int, X: NDArray[Any]
) -> NDArray[Any]:
    """`derivatives_in` for the result of `coefficients_in`."""
    shape = len(geometry), X.shape[1], len(of_order(basis.n, k)), coefficients.shape[2]
    table = np.moveaxis(basis.tabulate(k, X.reshape(-1, basis.n)), 0, 1)
    by_Y = (table.reshape(len(X), shape[1] * shape[2], basis.dim) @ coefficients).reshape(shape)
    for part in geometry.curved_chunks() if k <= basis.degree else ():
        Y = geometry[part].straight_coordinates(X[part] if len(X) > 1 else X[0])
        modes = basis.modes(k) @ coefficients[part, None]
        by_Y[part] = (orthonormal_at(basis.degree - k, Y)[:, None] @ modes).swapaxes(1, 2)
    return chain_rule(geometry.vertices, k)[:, None] @ by_Y


def derivatives_everywhere(uh: fem.Function, k: int, X: NDArray[Any]) -> NDArray[Any]:
    """`derivatives_in` all owned cells, at the same reference points X (points, n)."""
    V = uh.function_space
    cells = cell_indices(V.mesh)
    values = np.empty((len(cells), len(X), len(of_order(X.shape[1], k)), V.value_size), uh.dtype)
    for part in chunks(len(cells), SMALL_CHUNK):
        values[part] = derivatives_in(uh, k, cells[part], X[None])
    return values


def squared_norms(derivatives: NDArray[Any], n: int, k: int) -> NDArray[np.float64]:
    """Those of the full tensors of order k, from an array (..., derivatives, components)."""
    return (abs(derivatives) ** 2).sum(axis=-1) @ list(map(multinomial, of_order(n, k)))

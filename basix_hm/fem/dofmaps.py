"""Where the DOFs of a space are: in the cells, and in a function's array."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from dolfinx import fem, la
from numpy.typing import NDArray

from basix_hm.elements import basis_of, contains_li_wu
from basix_hm.mesh.cells import Cells, Indices, cell_geometry
from basix_hm.parallel.collective import summed_over_ranks
from basix_hm.reference.nodal import NodalBasis


def li_wu_basis(V: fem.FunctionSpace, caller: str = "This") -> NodalBasis:
    """The basis of a scalar or blocked Li-Wu space, or an error that names `caller`."""
    if not hasattr(V, "dofmap"):
        raise TypeError(f"{caller} needs a DOLFINx function space, not {type(V).__name__}.")
    if (basis := basis_of(V.ufl_element())) is None:
        hint = " Pass the subspace, V.sub(i)." if V.ufl_element().is_mixed else ""
        raise ValueError(f"{caller} needs a space made with basix_hm.element.{hint}")
    return basis


def cell_dofs(V: fem.FunctionSpace, cells: Cells) -> Indices:
    """Positions in a function's array, with shape (cells, DOFs of the scalar element, blocks)."""
    dofs, bs = V.dofmap.list[cells], V.dofmap.bs
    if bs > 1:
        return bs * dofs[:, :, None] + np.arange(bs, dtype=np.int32)
    blocks = V.dofmap.dof_layout.block_size
    return dofs.reshape(len(dofs), dofs.shape[1] // blocks, blocks)


def dof_centroids(V: fem.FunctionSpace, basis: NodalBasis, cells: Cells) -> NDArray[np.float64]:
    """The centroid of each DOF's sub-simplex, with shape (cells, DOFs, 3)."""
    weights = np.zeros((basis.dim, basis.n + 1))
    for row, dof in zip(weights, basis.dofs, strict=True):
        row[list(dof.entity)] = 1 / len(dof.entity)
    x = cell_geometry(V.mesh, cells).points(weights[:, 1:])
    return np.pad(x, ((0, 0), (0, 0), (0, 3 - basis.n)))


class CellAverage:
    """Sets DOFs of a function to the mean of what the cells around them propose.

    Each cell counts once however many ranks list it, so the partition does not matter.
    """

    def __init__(self, u: fem.Function, cells: Indices) -> None:
        self._u, self._cells = u, cells
        V = u.function_space
        listed = la.vector(V.mesh.topology.index_map(V.mesh.topology.dim))
        np.add.at(listed.array, cells, 1.0)
        self._weights = 1 / summed_over_ranks(listed)[cells]
        self._sums = la.vector(u.x.index_map, u.x.block_size, u.dtype)
        self._counts = la.vector(u.x.index_map, u.x.block_size)

    def add(self, part: slice, values: NDArray[Any]) -> None:
        """Take the values of `cells[part]`, shaped like `cell_dofs`."""
        dofs = cell_dofs(self._u.function_space, self._cells[part])
        weights = np.broadcast_to(self._weights[part, None, None], dofs.shape)
        np.add.at(self._sums.array, dofs.ravel(), (weights * values).ravel())
        np.add.at(self._counts.array, dofs.ravel(), weights.ravel())

    def means(self) -> tuple[NDArray[np.intp], NDArray[Any]]:
        """The positions that some cell on some rank has set, and their values."""
        sums, counts = summed_over_ranks(self._sums), summed_over_ranks(self._counts)
        touched = np.flatnonzero(counts)
        return touched, sums[touched] / counts[touched]


def is_li_wu(V: fem.FunctionSpace) -> bool:
    """Whether V is a scalar or vector Li-Wu space that is no part of another."""
    return basis_of(V.ufl_element()) is not None and not len(V.component())


def unknowns_of(ids: NDArray[Any], components: int) -> NDArray[Any]:
    """The unknowns of all components of some DOFs or splines."""
    return (ids[:, None] * components + np.arange(components, dtype=ids.dtype)).ravel()


def owned_size(V: fem.FunctionSpace) -> int:
    """The number of DOFs that this rank owns."""
    return V.dofmap.index_map.size_local * V.dofmap.index_map_bs


def li_wu_subspaces(V: fem.FunctionSpace) -> Iterator[fem.FunctionSpace]:
    """V if it is a scalar or vector Li-Wu space, or else those of its subspaces that are."""
    if basis_of(V.ufl_element()):
        yield V
    elif contains_li_wu(V.ufl_element()):
        for i in range(V.num_sub_spaces):
            yield from li_wu_subspaces(V.sub(i))

"""Hooks for finding DOFs, and for making and applying stock conditions on them."""

import weakref
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

from basix_hm.elements import basis_of, contains_li_wu
from basix_hm.fem.conditions.at_points import value_dofs
from basix_hm.fem.conditions.state import condition_state
from basix_hm.fem.dofmaps import cell_dofs, dof_centroids, unknowns_of
from basix_hm.hooks.layout import cpp_bases
from basix_hm.hooks.replacing import Stock
from basix_hm.mesh.cells import Indices, geometry_degree
from basix_hm.mesh.facets import check_partition_points
from basix_hm.mesh.state import observed
from basix_hm.parallel.collective import anywhere
from basix_hm.reference.dofs import sub_simplices
from basix_hm.reference.nodal import NodalBasis

# The living results of `locate_dofs_geometrical`, by their id.
_located: weakref.WeakValueDictionary[int, Indices] = weakref.WeakValueDictionary()


class _ConstantData:
    """A constant as the value of a condition on the Li-Wu space V.

    DOLFINx takes constants only for point values, but reads any entries of a function. So the
    condition reads `carrier`, a function with one entry for each component.
    """

    def __init__(self, constant: fem.Constant, V: fem.FunctionSpace) -> None:
        self.constant, self._V, self._checked = constant, V, False
        self.carrier = fem.Function(_one_cell_space(V.dofmap.bs), dtype=constant.dtype)
        self.dofs = np.zeros(0, np.int32)

    def refresh(self) -> None:
        """Take the constant's value. Collective when it first leaves zero."""
        if self.constant.value.any() and not self._checked:
            if anywhere(self._V.mesh.comm, not np.isin(self.dofs, value_dofs(self._V)).all()):
                raise ValueError(
                    "Some of these Li-Wu DOFs are derivatives, and dirichletbc would set them to "
                    "the nonzero constant too. Use basix_hm.clamped(V, value), pass a Function, or "
                    "keep only the DOFs that are in basix_hm.value_dofs(V)."
                )
            self._checked = True
        self.carrier.x.array[:] = self.constant.value.ravel()


@cache
def _one_cell_space(size: int) -> fem.FunctionSpace:
    return fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 1), ("DG", 0, (size,)))


def _constant_condition(stock: Stock, value: Any, dofs: Any, V: fem.FunctionSpace) -> Any:
    constant = value
    if not isinstance(value, fem.Constant):
        constant = fem.Constant(V.mesh, getattr(value, "value", value))
    bs, dofs = V.dofmap.bs, np.asarray(dofs, np.int32)
    if constant.value.shape != V.value_shape or constant.value.size != bs or dofs.ndim != 1:
        # DOLFINx has the message for this.
        return stock(value, dofs, V)
    data, entries = _ConstantData(constant, V), unknowns_of(dofs, bs)
    data.dofs = dofs
    data.refresh()
    bc = stock(data.carrier, [entries, entries % bs], V)
    condition_state(bc).data = data
    return bc


def dirichletbc(stock: Stock, value: Any, dofs: Any, V: fem.FunctionSpace | None = None) -> Any:
    """Take constants where they make sense, and refuse functions of other elements."""
    is_function = hasattr(value, "function_space")
    space = value.function_space if V is None and is_function else V
    ours = isinstance(space, fem.FunctionSpace) and basis_of(space.ufl_element())
    if ours and not is_function:
        bc = _constant_condition(stock, value, dofs, space)
    else:
        bc = stock(value, dofs, V)
    if is_function:
        spaces = bc._cpp_object.function_space, bc._cpp_object.value.function_space
        if list(cpp_bases(spaces[0])) != list(cpp_bases(spaces[1])):
            raise ValueError(
                "The boundary value has another element than the space, so its DOFs mean something "
                "else. Use basix_hm.clamped(V, value), or interpolate the value into the space."
            )
    first = dofs[0] if isinstance(dofs, list | tuple) and len(dofs) else dofs
    if ours and space is not None:
        observed(space.mesh).conditions.append((space, bc))
        if _located.get(id(first)) is first:
            condition_state(bc).located_in = space
    return bc


def value_of(stock: Stock, bc: fem.DirichletBC) -> Any:
    """`DirichletBC.g`: the constant, and not the function that carries it."""
    g, data = stock(bc), condition_state(bc).data
    if not isinstance(data, _ConstantData):
        return g
    return data.constant if isinstance(g, fem.Function) else data.constant._cpp_object


def _refresh(bc: fem.DirichletBC) -> None:
    state = condition_state(bc)
    for source in filter(None, (state.wall, state.data)):
        source.refresh()


def set_bc(stock: Stock, bc: fem.DirichletBC, *args: Any, **kwargs: Any) -> None:
    """`DirichletBC.set`, with values that are up to date."""
    _refresh(bc)
    stock(bc, *args, **kwargs)


def apply_lifting(stock: Stock, b: Any, a: Any, bcs: Any, *args: Any, **kwargs: Any) -> None:
    """`apply_lifting`, with values that are up to date."""
    for block in bcs:
        for bc in block:
            _refresh(bc)
    stock(b, a, bcs, *args, **kwargs)


def _has_marked_nodes(msh: mesh.Mesh, basis: NodalBasis, marker: Callable[..., Any]) -> Any:
    """For each DOF of each cell, whether all geometry nodes of its sub-simplex are marked.

    The nodes of a curved wall lie on the true curve, but its centroids are slightly off.
    """
    marked = np.asarray(marker(msh.geometry.x.T.copy()), bool)[msh.geometry.dofmaps[0]]
    closures = msh.ufl_domain().ufl_coordinate_element().basix_element.entity_closure_dofs
    nodes = {
        entity: closures[d][i]
        for d in range(basis.n + 1)
        for i, entity in enumerate(sub_simplices(basis.n, d))
    }
    return np.column_stack([marked[:, nodes[dof.entity]].all(axis=1) for dof in basis.dofs])


def locate_dofs_geometrical(stock: Stock, V: Any, marker: Callable[..., Any]) -> Any:
    """Find the DOFs whose sub-simplex has a marked centroid, or on a curved mesh marked nodes."""
    single = isinstance(V, fem.FunctionSpace)
    spaces = [V] if single else list(V)
    if (basis := basis_of(spaces[0].ufl_element())) is None:
        return stock(V if single else spaces, marker)
    if any(W.ufl_element() != spaces[0].ufl_element() or W.mesh != spaces[0].mesh for W in spaces):
        raise ValueError("The two spaces must have the same element and mesh.")
    centroids = dof_centroids(spaces[0], basis, slice(None))
    marked = np.asarray(marker(centroids.reshape(-1, 3).T), bool).reshape(centroids.shape[:2])
    if geometry_degree(spaces[0].mesh) > 1:
        marked |= _has_marked_nodes(spaces[0].mesh, basis, marker)
    dofs = [cell_dofs(W, slice(None))[marked].ravel() for W in spaces]
    first = np.unique(dofs[0], return_index=True)[1]
    found = [np.unique(dofs[0] // V.dofmap.bs)] if single else [d[first] for d in dofs]
    _located[id(found[0])] = found[0]
    return found[0] if single else found


def locate_dofs_topological(
    stock: Stock, V: Any, entity_dim: int, entities: Any, remote: bool = True
) -> Any:
    """Warn of DOLFINx's false boundary on intervals. With `remote`, the call is collective."""
    W = V[0] if isinstance(V, Sequence) else V
    if remote and entity_dim == 0 and isinstance(W, fem.FunctionSpace):
        if contains_li_wu(W.ufl_element()):
            check_partition_points(W.mesh, np.asarray(entities, np.int32))
    return stock(V, entity_dim, entities, remote)

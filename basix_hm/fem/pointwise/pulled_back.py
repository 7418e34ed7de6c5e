"""Derivatives of stock functions and of the geometry, at reference points.

`Pullback` writes them in terms of derivatives by X of polynomials on the reference cell, which
Basix tabulates. So they are exact for every mapping of an element, on curved cells too.
"""

from collections.abc import Callable
from math import prod
from typing import Any

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from ufl import classes
from ufl.core.expr import Expr

from basix_hm.fem.dofmaps import cell_dofs
from basix_hm.fem.interpolation.moments import expression_at
from basix_hm.fem.pointwise.arithmetic import Program
from basix_hm.geometry.simplices import Points
from basix_hm.kernels.bases.jets import flat_index
from basix_hm.kernels.symbolic.differentiate import Leaf
from basix_hm.kernels.symbolic.pullback import Pullback
from basix_hm.kernels.symbolic.scalarize import deep_recursion
from basix_hm.mesh.cells import Indices, cell_geometry, geometry_degree
from basix_hm.reference.multiindex import MultiIndex

# From cells and reference points (cells or 1, points, n) to values (cells, points or 1, entries).
type Reader = Callable[[Indices, Points], NDArray[Any]]


def pulled_back(leaves: list[Leaf], mesh: Mesh) -> Reader:
    """The reader of derivatives of stock functions or of geometric quantities. Collective."""
    pullback = Pullback(mesh.topology.dim, geometry_degree(mesh) > 1)
    with deep_recursion():
        program = Program(list(map(pullback.of, leaves)), pullback.leaves)
    readers, entries = {}, {}
    for node in program.leaves:
        terminal, _, alpha, _ = leaf = pullback.leaves[node]
        if (terminal, alpha) not in readers:
            readers[terminal, alpha] = _reader(terminal, alpha, mesh)
        entries[node] = (terminal, alpha), flat_index(leaf)

    def read(cells: Indices, X: Points) -> NDArray[Any]:
        tensors = {key: reader(cells, X) for key, reader in readers.items()}
        values = {node: tensors[key][..., i] for node, (key, i) in entries.items()}
        return program(values, (len(cells), X.shape[1]))

    return read


def _reader(terminal: Expr, alpha: MultiIndex, mesh: Mesh) -> Reader:
    """That of one derivative by X of a terminal that `Pullback` has left. Collective."""

    def of_geometry(cells: Indices, X: Points) -> NDArray[Any]:
        geometry = cell_geometry(mesh, cells)
        # Small cells far from the origin would lose digits otherwise.
        origins = geometry.vertices[:, :1] * any(alpha)
        return _by_reference(geometry.element, geometry.nodes - origins, alpha, X)

    if isinstance(terminal, classes.SpatialCoordinate):
        return of_geometry
    if isinstance(terminal, classes.ReferenceValue):
        (f,) = terminal.ufl_operands
        if f.function_space.element.needs_dof_transformations:
            mesh.topology.create_entity_permutations()
        element = f.ufl_element().basix_element
        return lambda cells, X: _by_reference(element, _reference_dofs(f, cells), alpha, X)
    # The kernels know the remaining quantities, such as the vertices of a cell.
    quantity = type(terminal)(mesh.ufl_domain())
    entries = [quantity[i] for i in np.ndindex(quantity.ufl_shape)]
    at_origin = expression_at(entries, mesh, np.zeros((1, mesh.topology.dim)), np.float64)
    return lambda cells, X: at_origin.eval(mesh, cells)[..., :-1]


def _reference_dofs(f: fem.Function, cells: Indices) -> NDArray[Any]:
    """The factors of Basix's basis functions: (cells, DOFs, blocks)."""
    V = f.function_space
    dofs = np.ascontiguousarray(f.x.array[cell_dofs(V, cells)])
    if V.element.needs_dof_transformations and len(cells):
        V.element.Tt_apply(dofs.reshape(-1), V.mesh.topology.get_cell_permutation_info()[cells], 1)
    return dofs


def _by_reference(
    element: basix.finite_element.FiniteElement, dofs: NDArray[Any], alpha: MultiIndex, X: Points
) -> NDArray[Any]:
    """A derivative by X: (cells, points, blocks * components)."""
    (count, dim, blocks), (sets, points, n) = dofs.shape, X.shape
    size = prod(element.value_shape)
    table = element.tabulate(sum(alpha), np.ascontiguousarray(X.reshape(-1, n)))[
        basix.index(*alpha)
    ]
    values = table.mT.reshape(sets, points * size, dim) @ dofs
    # An element has blocks or components, but not both.
    return values.reshape(count, points, size * blocks)

"""Derivatives of stock functions and of the geometry, at reference points.

UFL writes them in terms of derivatives by X of polynomials on the reference cell, which Basix
tabulates. So they are exact for every mapping of an element, on curved cells too.
"""

from collections.abc import Callable
from math import prod
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from ufl import classes
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.apply_function_pullbacks import apply_function_pullbacks
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from basix_hm.fem.dofmaps import cell_dofs
from basix_hm.fem.interpolation.moments import expression_at
from basix_hm.fem.pointwise.arithmetic import Program
from basix_hm.geometry.simplices import Points
from basix_hm.kernels.scalarize import Scalarizer
from basix_hm.mesh.cells import Indices, cell_geometry

# From cells and reference points (cells or 1, points, n) to values (cells, points or 1, entries).
type Reader = Callable[[Indices, Points], NDArray[Any]]


def pulled_back(scalars: list[Expr], mesh: Mesh) -> Reader:
    """The reader of components of derivatives of functions or geometric quantities. Collective."""
    lowered = apply_function_pullbacks(ufl.as_vector(scalars))
    # The derivatives of the inverse Jacobian appear in the first round, and are done in the second.
    for _ in range(3):
        lowered = apply_derivatives(apply_geometry_lowering(lowered))
    # The scalarizer knows no reference derivatives, so a constant stands in for each.
    stand_ins = {
        node: ufl.Constant(mesh.ufl_domain(), node.ufl_shape)
        for node in unique_pre_traversal(lowered)
        if isinstance(node, classes.ReferenceGrad | classes.ReferenceValue)
    }
    meanings, scalarize = (
        {new: old for old, new in stand_ins.items()},
        Scalarizer(mesh.topology.dim),
    )
    results = scalarize(ufl.replace(lowered, stand_ins), list(np.ndindex(len(scalars))))
    program, readers, entries = Program(results, scalarize.leaves), {}, {}
    for leaf in program.leaves:
        terminal, component, *_ = scalarize.leaves[leaf]
        if terminal not in readers:
            readers[terminal] = _reader(meanings.get(terminal, terminal), mesh)
        # A symmetric element has the full shape in UFL, but only its first entries are used.
        entries[leaf] = terminal, np.ravel_multi_index(component, terminal.ufl_shape)

    def read(cells: Indices, X: Points) -> NDArray[Any]:
        tensors = {terminal: reader(cells, X) for terminal, reader in readers.items()}
        leaves = {leaf: tensors[terminal][..., i] for leaf, (terminal, i) in entries.items()}
        return program(leaves, (len(cells), X.shape[1]))

    return read


def _reader(node: Expr, mesh: Mesh) -> Reader:
    """That of a tensor that UFL has left. Collective."""
    order = 0
    while isinstance(node, classes.ReferenceGrad):
        order, (node,) = order + 1, node.ufl_operands

    def of_geometry(cells: Indices, X: Points) -> NDArray[Any]:
        geometry = cell_geometry(mesh, cells)
        # Small cells far from the origin would lose digits otherwise.
        origins = geometry.vertices[:, :1] * (order > 0)
        return _by_reference(geometry.element, geometry.nodes - origins, order, X)

    if isinstance(node, classes.SpatialCoordinate):
        return of_geometry
    if isinstance(node, classes.ReferenceValue):
        (f,) = node.ufl_operands
        if f.function_space.element.needs_dof_transformations:
            mesh.topology.create_entity_permutations()
        element = f.ufl_element().basix_element
        return lambda cells, X: _by_reference(element, _reference_dofs(f, cells), order, X)
    if not node.is_cellwise_constant():
        raise ValueError(f"{type(node).__name__} cannot be evaluated at a point of this mesh.")
    # FFCx knows the remaining quantities, such as the vertices of a cell.
    entries = [node[i] for i in np.ndindex(node.ufl_shape)]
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
    element: basix.finite_element.FiniteElement, dofs: NDArray[Any], order: int, X: Points
) -> NDArray[Any]:
    """The full tensor of the derivatives by X: (cells, points, blocks * components * n^order)."""
    (count, dim, blocks), (sets, points, n) = dofs.shape, X.shape
    rows = [basix.index(*map(axes.count, range(n))) for axes in np.ndindex(order * (n,))]
    entries = prod(element.value_shape) * len(rows)
    table = element.tabulate(order, np.ascontiguousarray(X.reshape(-1, n)))[rows]
    values = table.transpose(1, 3, 0, 2).reshape(sets, points * entries, dim) @ dofs
    return values.reshape(count, points, entries, blocks).mT.reshape(
        count, points, blocks * entries
    )

"""Derivatives of stock functions and of the geometry, at a reference point for each cell.

UFL writes them in terms of derivatives by X of polynomials on the reference cell, which Basix
tabulates. So they are exact for every mapping of an element, on curved cells too.
"""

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

from basix_hm.accuracy.pointwise.arithmetic import computed
from basix_hm.fem.dofmaps import cell_dofs
from basix_hm.fem.interpolation.moments import expression_at
from basix_hm.kernels.scalarize import Scalarizer
from basix_hm.mesh.cells import Indices, cell_geometry, chunks

Points = NDArray[np.float64]


def pulled_back(scalar: Expr, mesh: Mesh, cells: Indices, X: Points) -> NDArray[Any]:
    """One component of a derivative of a function or a geometric quantity: (cells,). Collective."""
    lowered = apply_function_pullbacks(scalar)
    # The derivatives of the inverse Jacobian appear in the first round, and are done in the second.
    for _ in range(3):
        lowered = apply_derivatives(apply_geometry_lowering(lowered))
    # The scalarizer knows no reference derivatives, so a constant stands in for each.
    stand_ins = {
        node: ufl.Constant(mesh.ufl_domain(), node.ufl_shape)
        for node in unique_pre_traversal(lowered)
        if isinstance(node, classes.ReferenceGrad | classes.ReferenceValue)
    }
    meanings, scalarize = {new: old for old, new in stand_ins.items()}, Scalarizer(X.shape[1])
    scalars = scalarize(ufl.replace(lowered, stand_ins), [()])
    tensors: dict[Expr, NDArray[Any]] = {}

    def leaf(node: Expr) -> NDArray[Any] | None:
        if (found := scalarize.leaves.get(node)) is None:
            return None
        if (tensor := meanings.get(found.terminal, found.terminal)) not in tensors:
            entries = _tensor(tensor, mesh, cells, X)
            tensors[tensor] = entries.reshape(len(cells), prod(entries.shape[1:]))
        # A symmetric element has the full shape in UFL, but only its first entries are used.
        return tensors[tensor][:, np.ravel_multi_index(found.component, tensor.ufl_shape)]

    return computed(scalars, leaf, len(cells))[:, 0]


def _tensor(node: Expr, mesh: Mesh, cells: Indices, X: Points) -> NDArray[Any]:
    """The entries of what UFL has left, by cell. Collective."""
    order = 0
    while isinstance(node, classes.ReferenceGrad):
        order, (node,) = order + 1, node.ufl_operands
    if isinstance(node, classes.ReferenceValue):
        (f,) = node.ufl_operands
        return _by_reference(f.ufl_element().basix_element, _reference_dofs(f, cells), order, X)
    if isinstance(node, classes.SpatialCoordinate):
        geometry = cell_geometry(mesh, cells)
        # Small cells far from the origin would lose digits otherwise.
        origins = geometry.vertices[:, :1] * (order > 0)
        return _by_reference(geometry.element, geometry.nodes - origins, order, X)
    if not node.is_cellwise_constant():
        raise ValueError(f"{type(node).__name__} cannot be evaluated at a point of this mesh.")
    # FFCx knows the remaining quantities, such as the vertices of a cell.
    entries = [node[i] for i in np.ndindex(node.ufl_shape)]
    at_origin = expression_at(entries, mesh, np.zeros((1, X.shape[1])), np.float64)
    return at_origin.eval(mesh, cells)[..., :-1]


def _reference_dofs(f: fem.Function, cells: Indices) -> NDArray[Any]:
    """The factors of Basix's basis functions: (cells, DOFs, blocks). Collective."""
    V = f.function_space
    dofs = np.ascontiguousarray(f.x.array[cell_dofs(V, cells)])
    if V.element.needs_dof_transformations:
        V.mesh.topology.create_entity_permutations()
        if len(cells):
            permutations = V.mesh.topology.get_cell_permutation_info()[cells]
            V.element.Tt_apply(dofs.reshape(-1), permutations, 1)
    return dofs


def _by_reference(
    element: basix.finite_element.FiniteElement, dofs: NDArray[Any], order: int, X: Points
) -> NDArray[Any]:
    """The full tensor of the derivatives by X: (cells, blocks, components, n^order)."""
    n = X.shape[1]
    rows = [basix.index(*map(axes.count, range(n))) for axes in np.ndindex(order * (n,))]
    shape = len(X), dofs.shape[2], prod(element.value_shape), len(rows)
    values = np.empty(shape, np.result_type(dofs, float))
    for part in chunks(len(X)):
        table = element.tabulate(order, np.ascontiguousarray(X[part]))
        values[part] = np.einsum("dpic,pib->pbcd", table, dofs[part])[..., rows]
    return values

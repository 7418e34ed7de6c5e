"""Any UFL expression, at a reference point for each of some cells."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from ufl import classes
from ufl.core.expr import Expr

from basix_hm.accuracy.curves import check_derivative
from basix_hm.accuracy.pointwise.arithmetic import computed
from basix_hm.accuracy.pointwise.pulled_back import Points, pulled_back
from basix_hm.elements import basis_of
from basix_hm.fem.derivatives import derivatives_in, highest_order
from basix_hm.fem.dofmaps import li_wu_basis
from basix_hm.geometry.simplices import barycentric
from basix_hm.kernels.differentiate import Leaf
from basix_hm.kernels.scalarize import Scalarizer, deep_recursion
from basix_hm.mesh.cells import Indices, cell_geometry, chunks
from basix_hm.mesh.state import observed
from basix_hm.operators import partial
from basix_hm.parallel.collective import anywhere
from basix_hm.reference.multiindex import of_order

# A point is at a vertex if it misses it by less than this share of a cell.
AT_VERTEX = 1e-9


def mesh_of(expression: Expr) -> Mesh:
    """The mesh of an expression that has a value at each point, or an error that says why not."""
    if not isinstance(expression, Expr) or isinstance(expression, classes.Condition):
        raise TypeError(
            f"evaluate needs a Function or a UFL expression, not {type(expression).__name__}."
        )
    domains = set(ufl.domain.extract_domains(expression))
    domains |= {c.ufl_domain() for c in ufl.algorithms.extract_type(expression, ufl.Constant)}
    if len(domains) != 1:
        raise ValueError(f"The expression must be defined on one mesh, but it has {len(domains)}.")
    for kinds, what in [
        (classes.Argument, "a trial or a test function"),
        ((classes.Restricted, classes.GeometricFacetQuantity), "a quantity of a facet"),
    ]:
        if ufl.algorithms.extract_type(expression, kinds):
            raise ValueError(f"The expression has no value at a point, as it contains {what}.")
    if expression.ufl_free_indices:
        raise ValueError("The expression has free indices. Make it a tensor with ufl.as_tensor.")
    (domain,), functions = domains, ufl.algorithms.extract_coefficients(expression)
    if not domain.ufl_cell().is_simplex:
        raise ValueError("The mesh must consist of intervals, triangles or tetrahedra.")
    return functions[0].function_space.mesh if functions else Mesh(domain.ufl_cargo(), domain)


def values_in(
    expression: Expr, mesh: Mesh, cells: Indices, X: Points, x: Points | None = None
) -> NDArray[Any]:
    """The values (cells, *shape) at the reference points X (cells, n). Collective.

    If those are known in space too, x gives them without rounding.
    """
    x = cell_geometry(mesh, cells).points(X[:, None])[:, 0] if x is None else x
    scalarize, leaves = Scalarizer(mesh.geometry.dim), _Leaves(mesh, cells, X, x)

    def leaf(node: Expr) -> NDArray[Any] | None:
        return leaves(node, scalarize.leaves[node]) if node in scalarize.leaves else None

    with deep_recursion():
        scalars = scalarize(expression, list(np.ndindex(expression.ufl_shape)))
        values = computed(scalars, leaf, len(cells))
    return values.reshape(len(cells), *expression.ufl_shape)


class _Leaves:
    """The values of the derivatives of single terminals. A call is collective."""

    def __init__(self, mesh: Mesh, cells: Indices, X: Points, x: Points) -> None:
        self._mesh, self._cells, self._X, self._x = mesh, cells, X, x
        self._parts: dict[fem.Function, list[tuple[fem.Function, tuple[int, ...]]]] = {}
        self._derivatives: dict[tuple[fem.Function, int], NDArray[Any]] = {}

    def __call__(self, node: Expr, leaf: Leaf) -> NDArray[Any]:
        f, component, alpha, _ = leaf
        if isinstance(f, fem.Constant):
            return np.asarray(f.value)[component]
        if isinstance(f, classes.SpatialCoordinate):
            return self._x[:, component[0]]
        if not isinstance(f, fem.Function):
            return pulled_back(node, self._mesh, self._cells, self._X)
        while f.ufl_element().is_mixed:
            if f not in self._parts:
                self._parts[f] = [(g, c) for g in f.split() for c in np.ndindex(g.ufl_shape)]
            f, component = self._parts[f][component[0]]
        if f.ufl_element().is_quadrature:
            raise ValueError("A function of a quadrature element has values only at its points.")
        if basis_of(f.ufl_element()) is None:
            return pulled_back(partial(f[component], alpha), self._mesh, self._cells, self._X)
        if (key := (f, sum(alpha))) not in self._derivatives:
            self._derivatives[key] = self._of_li_wu(*key)
        row = of_order(len(alpha), sum(alpha)).index(alpha)
        return np.moveaxis(self._derivatives[key][:, row], 0, -1)[component]

    def _of_li_wu(self, uh: fem.Function, k: int) -> NDArray[Any]:
        """The derivatives of order k: (cells, derivatives, *shape)."""
        basis, cells, X = li_wu_basis(uh.function_space), self._cells, self._X
        if k > highest_order(basis):
            also = f", or recover order {k}, as recover=True does" if k == basis.m + 1 else ""
            raise ValueError(
                f"Derivatives of order {k} of an element of degree {highest_order(basis)} do not "
                f"converge. Use a higher degree{also}."
            )
        check_derivative(uh, k, cells)
        # Such a derivative tends to its value at the nearest vertex, and `extrapolate` must know.
        off_vertex = barycentric(X).max(axis=1) < 1 - AT_VERTEX
        if k == highest_order(basis) and anywhere(self._mesh.comm, off_vertex.any()):
            observed(self._mesh).reads_constants = True
        shape = len(of_order(basis.n, k)), *uh.ufl_shape
        values = np.empty((len(cells), *shape), uh.dtype)
        for part in chunks(len(cells)):
            values[part] = derivatives_in(uh, k, cells[part], X[part, None]).reshape(-1, *shape)
        return values

"""Any UFL expression, at reference points of cells."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from ufl import classes
from ufl.core.expr import Expr

from basix_hm.elements import basis_of
from basix_hm.fem.derivatives import coefficients_in, derivatives_of
from basix_hm.fem.dofmaps import li_wu_basis
from basix_hm.fem.pointwise.arithmetic import Operators, Program, operator_of
from basix_hm.fem.pointwise.pulled_back import pulled_back
from basix_hm.geometry.simplices import Points
from basix_hm.kernels.symbolic.differentiate import Leaf
from basix_hm.kernels.symbolic.scalarize import Scalarizer, deep_recursion
from basix_hm.mesh.cells import Indices, cell_geometry, cell_indices, chunks
from basix_hm.reference.multiindex import of_order

# Points at a time, so that the arrays of a long formula stay in the cache.
_POINTS = 2**14
# A formula in the coordinates varies within a cell about as a polynomial of this degree does.
_FORMULA_DEGREE = 4


class Sampler:
    """The values of an expression. Creating it is collective, and calling it is not.

    Make a new one when a Li-Wu function in the expression has changed.

    Attributes:
        mesh, shape: Those of the expression.
        dtype: That of the values.
        degree: That of the polynomials that follow it in a cell. It is UFL's estimate, but at most
            the degree of its functions.
        is_linear: Whether it is linear in the reference coordinates of a straight cell.
        orders: For each of its Li-Wu functions, the orders of the derivatives that it takes.
    """

    def __init__(self, expression: Expr, mesh: Mesh, operators: Operators = operator_of) -> None:
        self.mesh, self.shape = mesh, expression.ufl_shape
        self.orders: dict[fem.Function, set[int]] = {}
        self._parts: dict[fem.Function, list[tuple[fem.Function, tuple[int, ...]]]] = {}
        # The leaves, by where their values come from.
        self._constants: dict[Expr, Leaf] = {}
        self._coordinates: dict[Expr, int] = {}
        self._li_wu: dict[Expr, Leaf] = {}
        self._stock: dict[Expr, Leaf] = {}
        scalarize = Scalarizer(mesh.geometry.dim)
        with deep_recursion():
            scalars = scalarize(expression, list(np.ndindex(self.shape)))
            self._program = Program(scalars, scalarize.leaves, operators)
            estimate = ufl.algorithms.estimate_total_polynomial_degree(ufl.as_vector(scalars))
        degrees = [self._add(node, scalarize.leaves[node]) for node in self._program.leaves]
        self.degree, self.is_linear = min(estimate, max(degrees, default=0)), estimate <= 1
        self._read_stock = pulled_back(list(self._stock.values()), mesh) if self._stock else None
        self._polynomials = {uh: _Polynomials(uh) for uh in self.orders}
        no_cells, X = cell_indices(mesh)[:0], np.zeros((0, 1, mesh.topology.dim))
        dtypes = (f.dtype for f in ufl.algorithms.extract_coefficients(expression))
        self.dtype = np.result_type(float, self._values(no_cells, X, None), *dtypes)

    def _add(self, node: Expr, leaf: Leaf) -> int:
        """Note where the values of a leaf come from, and give the degree of that."""
        f, component, alpha, _ = leaf
        if isinstance(f, fem.Constant):
            self._constants[node] = leaf
            return 0
        if isinstance(f, classes.SpatialCoordinate):
            self._coordinates[node] = component[0]
            return _FORMULA_DEGREE
        if not isinstance(f, fem.Function):
            self._stock[node] = leaf
            return _FORMULA_DEGREE
        while f.ufl_element().is_mixed:
            if f not in self._parts:
                self._parts[f] = [(g, c) for g in f.split() for c in np.ndindex(g.ufl_shape)]
            f, component = self._parts[f][component[0]]
        if f.ufl_element().is_quadrature:
            raise ValueError("A function of a quadrature element has values only at its points.")
        if basis_of(f.ufl_element()) is None:
            self._stock[node] = Leaf(f, component, alpha, None)
        else:
            self._li_wu[node] = Leaf(f, component, alpha, None)
            self.orders.setdefault(f, set()).add(sum(alpha))
        return f.ufl_element().embedded_superdegree

    def __call__(self, cells: Indices, X: Points, x: Points | None = None) -> NDArray[Any]:
        """The values (cells, points, *shape).

        Args:
            cells: Their numbers, which may repeat.
            X: The reference points: (points, n) if all cells share them, or (cells, points, n).
            x: The same points in space (cells, points, n), if they are known without rounding.
        """
        points = X.shape[-2]
        values = np.empty((len(cells), points, *self.shape), self.dtype)
        for part in chunks(len(cells), _POINTS // points + 1):
            own = X[part] if X.ndim == 3 else X[None]
            found = self._values(cells[part], own, None if x is None else x[part])
            values[part] = found.reshape(-1, points, *self.shape)
        return values

    def _values(self, cells: Indices, X: Points, x: Points | None) -> NDArray[Any]:
        """Shape (cells, points, components), for X of shape (cells or 1, points, n)."""
        leaves = {node: np.asarray(f.value)[c] for node, (f, c, *_) in self._constants.items()}
        if self._coordinates:
            x = cell_geometry(self.mesh, cells).points(X) if x is None else x
            leaves |= {node: x[..., i] for node, i in self._coordinates.items()}
        if self._read_stock:
            leaves |= zip(self._stock, np.moveaxis(self._read_stock(cells, X), 2, 0), strict=True)
        derivatives = {uh: self._polynomials[uh](ks, cells, X) for uh, ks in self.orders.items()}
        for node, (uh, component, alpha, _) in self._li_wu.items():
            row = of_order(len(alpha), sum(alpha)).index(alpha)
            column = np.ravel_multi_index(component, uh.ufl_shape)
            leaves[node] = derivatives[uh][sum(alpha)][:, :, row, column]
        return self._program(leaves, (len(cells), X.shape[1]))


class _Polynomials:
    """A Li-Wu function in each cell. On a curved one that takes a solve, so it is kept."""

    def __init__(self, uh: fem.Function) -> None:
        V = uh.function_space
        self._uh, self._basis, count = uh, li_wu_basis(V), len(V.dofmap.list)
        self._coefficients = np.empty((count, self._basis.dim, V.value_size), uh.dtype)
        self._is_known = np.zeros(count, bool)

    def __call__(self, orders: set[int], cells: Indices, X: Points) -> dict[int, NDArray[Any]]:
        """For each order, the result of `derivatives_in`."""
        mesh = self._uh.function_space.mesh
        if len(new := np.unique(cells[~self._is_known[cells]])):
            self._coefficients[new] = coefficients_in(self._uh, new, cell_geometry(mesh, new))
            self._is_known[new] = True
        geometry, coefficients = cell_geometry(mesh, cells), self._coefficients[cells]
        return {k: derivatives_of(self._basis, geometry, coefficients, k, X) for k in orders}

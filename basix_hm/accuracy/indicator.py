"""How much each cell adds to the error in the broken H^m seminorm.

The error has two parts. The distance of uh from H^m is measured by its jumps. The other is the
residual on v - Iv, where v is in H^m and I is the interpolation. By Green's formula the DOFs make
grad^m (v - Iv) orthogonal to polynomials of degree k - m, and v - Iv to those of degree k - 2m.
So only what grad^m uh and f have beyond these degrees is left. No derivative above order m enters,
so the reaction of an inner support is not taken for an error.
"""

from collections.abc import Callable
from math import factorial
from typing import TYPE_CHECKING, Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike, NDArray

from basix_hm.accuracy.jumps import differences, traces
from basix_hm.fem.derivatives import check_function, derivatives_in, highest_order, squared_norms
from basix_hm.fem.interpolation.canonical import source_mesh
from basix_hm.fem.interpolation.to_ufl import as_ufl, is_callable
from basix_hm.fem.pointwise.sampler import Sampler
from basix_hm.geometry.curved_dofs import orthonormal_at
from basix_hm.geometry.simplices import Points
from basix_hm.mesh.cells import SMALL_CHUNK, Indices, cell_geometry, cell_indices, chunks
from basix_hm.mesh.survey import survey
from basix_hm.parallel.collective import anywhere, on_all_ranks

if TYPE_CHECKING:
    import sympy

type Load = complex | ufl.core.expr.Expr | sympy.Expr | Callable[[NDArray[np.float64]], ArrayLike]

# The load's size matters here, not its digits. So we resolve this many degrees past the lowest one
# that counts.
LOAD_DEGREES = 2


def error_indicator(uh: fem.Function, f: Load | None = None) -> fem.Function:
    """An estimate eta of each cell's share of the H^m error for (-Laplace)^m u = f. Collective.

    With k the element's degree, [.] the jump across an inner facet F of the cell T, and P_j the
    projection on the polynomials of degree j (zero for j < 0),

        eta^2 = sum_F |[grad^(m-1) uh]|_F^2 / h + |(1 - P_(k-m)) grad^m uh|_T^2
                + c h^2m |(1 - P_(k-2m)) f|_T^2.

    It needs no boundary data, so it serves all kinds of supports.

    Args:
        uh: The solution: a Li-Wu function, or such a part of a mixed one.
        f: The load over the stiffness, less any terms of lower order: a number, a UFL or SymPy
            expression, a `Function` or a callable. Default: zero.

    Returns:
        eta as a piecewise constant function. The root of the sum of its squares,
        `dolfinx.la.norm(eta.x)`, follows the error up to a factor, but is not a bound.

    Raises:
        TypeError: If `uh` is not a function of a Li-Wu space.
        ValueError: If `uh` or f is not finite, f belongs to another mesh, or f is missing in 1D.

    Example:
        >>> mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> V = dolfinx.fem.functionspace(mesh, basix_hm.element("triangle", 2, degree=4))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> a = basix_hm.inner_grad(u, v, 2) * ufl.dx
        >>> uh = basix_hm.LinearProblem(a, v * ufl.dx, [basix_hm.clamped(V)]).solve()
        >>> eta = basix_hm.error_indicator(uh, f=1)
        >>> print(f"{dolfinx.la.norm(eta.x):.0e}")
        5e-04
    """
    basis, mesh = check_function(uh, "error_indicator"), uh.function_space.mesh
    m, n, k, cells = basis.m, basis.n, highest_order(basis), cell_indices(mesh)
    h, means = survey(mesh).h[cells], np.zeros(len(cells))
    # In 1D the element is conforming, and the load's term is the whole error.
    if n > 1:
        jumps = differences(mesh, traces(uh, m - 1))
        means += squared_norms(jumps, n, m - 1).sum(axis=(1, 2)) * n / mesh.h(n, cells) ** 2
        X, weights = _rule(mesh, basis.degree - m)
        for part in chunks(len(cells), SMALL_CHUNK):
            values = derivatives_in(uh, m, cells[part], X[None])
            means[part] += (
                squared_norms(_beyond(k - m, mesh, part, X, weights, values), n, m) @ weights
            )
    elif f is None:
        raise ValueError("In 1D the error comes from the load alone, so error_indicator needs f.")
    if f is not None:
        lowest = max(k - 2 * m + 1, 0)
        X, weights = _rule(mesh, lowest + LOAD_DEGREES)
        load = _load_at(f, uh, X)
        with on_all_ranks(mesh.comm):
            for part in chunks(len(cells), SMALL_CHUNK):
                rest = _beyond(lowest - 1, mesh, part, X, weights, load(cells[part]))
                squares = (abs(rest) ** 2).sum(axis=2) @ weights
                means[part] += _load_factor(m, lowest) * h[part] ** (2 * m) * squares
    if anywhere(mesh.comm, not np.isfinite(means).all()):
        raise ValueError("The indicator is not finite: uh or f is NaN or infinite in some cell.")
    W = fem.functionspace(mesh, ("DG", 0))
    eta = fem.Function(W, name="eta", dtype=uh.dtype)
    eta.x.array[W.dofmap.list[cells, 0]] = np.sqrt(means * h**n / factorial(n))
    eta.x.scatter_forward()
    return eta


def _rule(mesh: Mesh, degree: int) -> tuple[Points, NDArray[np.float64]]:
    """Points and positive weights for the mean square of a polynomial of this degree."""
    X, weights = basix.make_quadrature(
        mesh.basix_cell(), 2 * degree, basix.QuadratureType.gauss_jacobi
    )
    return X, weights / weights.sum()


def _beyond(
    degree: int, mesh: Mesh, cells: slice, X: Points, weights: NDArray[Any], values: NDArray[Any]
) -> NDArray[Any]:
    """Values (cells, points, ...) at the points of a `_rule`, less their projection on P_degree.

    On a curved cell too, those are the polynomials in x.
    """
    if degree < 0:
        return values
    geometry, roots = cell_geometry(mesh, cells), np.sqrt(weights)[:, None]

    def less_projection(Y: Points, columns: NDArray[Any]) -> NDArray[Any]:
        modes = np.linalg.qr(roots * orthonormal_at(degree, Y))[0]
        return columns - modes @ (modes.mT @ (roots * columns)) / roots

    columns = values.reshape(len(values), len(X), -1)
    rest = less_projection(X, columns)
    for part in geometry.curved_chunks():
        rest[part] = less_projection(geometry[part].straight_coordinates(X), columns[part])
    return rest.reshape(values.shape)


def _load_factor(m: int, q: int) -> float:
    """The c that is exact in 1D, if the load is Legendre's polynomial of degree q in each cell.

    The error's derivative of order m is then a multiple of that of degree q + m.
    """
    ratio = factorial(2 * q + 2 * m) * factorial(q) / (factorial(q + m) * factorial(2 * q))
    return (2 * q + 1) / ((2 * q + 2 * m + 1) * ratio**2)


def _load_at(f: Any, uh: fem.Function, X: NDArray[np.float64]) -> Callable[[Indices], NDArray[Any]]:
    """A function from cells to f at their points X: (cells, points, components). Collective."""
    mesh = uh.function_space.mesh

    def given(cells: Indices) -> NDArray[Any]:
        x = cell_geometry(mesh, cells).points(X).reshape(-1, X.shape[1]).T
        x = np.pad(x, ((0, 3 - len(x)), (0, 0)))
        values = np.broadcast_to(
            f(x) if callable(f) else f, (uh.function_space.value_size, x.shape[1])
        )
        return values.T.reshape(len(cells), len(X), -1)

    if is_callable(f) or isinstance(f, int | float | complex):
        return given
    load = as_ufl(f, mesh)
    if source_mesh(load, mesh) is not mesh:
        raise ValueError("f lives on another mesh than uh.")
    sampler = Sampler(load, mesh)
    return lambda cells: sampler(cells, X).reshape(len(cells), len(X), -1)

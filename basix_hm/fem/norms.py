"""Errors in broken Sobolev seminorms."""

from collections.abc import Callable
from math import prod
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from ufl.core.expr import Expr

from basix_hm.elements import basis_of, lattice
from basix_hm.fem.derivatives import derivatives_everywhere, squared_norms
from basix_hm.fem.interpolation.canonical import source_mesh
from basix_hm.fem.interpolation.moments import Fit
from basix_hm.fem.interpolation.sampling import sample
from basix_hm.fem.interpolation.to_ufl import Data, as_ufl, is_callable
from basix_hm.fem.pointwise.sampler import Sampler
from basix_hm.geometry.curved_dofs import orthonormal_at, orthonormal_modes
from basix_hm.geometry.simplices import Points
from basix_hm.mesh.cells import Indices, cell_geometry, cell_indices, chunks, geometry_degree
from basix_hm.mesh.survey import survey
from basix_hm.operators import inner_grad, partial
from basix_hm.parallel.collective import warn_inaccurate
from basix_hm.reference.geometry import determinant
from basix_hm.reference.key import checked_integer
from basix_hm.reference.multiindex import of_order, up_to
from basix_hm.reference.transformation import chain_rule

# From cells and reference points to an array (cells, points, derivatives of one order, entries).
type Derivatives = Callable[[Indices, Points], NDArray[Any]]

# How far the quadrature goes beyond that of uh squared, and the fit of a callable beyond uh's
# degree, so that their errors are far below the one that is measured.
_EXTRA_QUADRATURE, _EXTRA_DEGREE = 4, 3
# Rounding in a callable's derivatives gets a warning from this part of the result, unless it is
# below the second part of the data's own size, where the result says "exact" either way.
_MOST_ROUNDING, _NEGLIGIBLE = 0.3, 1e-6
# A value of uh is a long sum, and so has about this many times the rounding of a single number.
_ROUNDINGS_OF_UH = 4
# Quadrature points at a time.
_POINTS = 2**15


def _norm(mesh: Mesh, derivatives: Derivatives, k: int, degree: int) -> float:
    """The L2 norm of a tensor of order k, by a rule of this degree. Collective."""
    X, weights = basix.make_quadrature(mesh.basix_cell(), degree)
    cells, total = cell_indices(mesh), 0.0
    for part in chunks(len(cells), _POINTS // len(X) + 1):
        volumes = abs(
            determinant(list(cell_geometry(mesh, part).jacobians(X).transpose(2, 3, 0, 1)))
        )
        squares = squared_norms(derivatives(cells[part], X), mesh.topology.dim, k)
        total += (squares * volumes).sum(axis=0) @ weights
    # Some quadrature rules have negative weights.
    return float(np.sqrt(abs(mesh.comm.allreduce(total))))


def _of_expression(u: Expr, mesh: Mesh, k: int) -> Derivatives:
    """Collective."""
    alphas = of_order(mesh.topology.dim, k)
    sampler = Sampler(ufl.as_tensor([partial(u, alpha) for alpha in alphas]), mesh)
    return lambda cells, X: sampler(cells, X).reshape(len(cells), len(X), len(alphas), -1)


def _of_polynomials(mesh: Mesh, modes: NDArray[Any], degree: int, k: int) -> Derivatives:
    """For those with orthonormal `modes` (owned cells, modes, entries) in the coordinates Y."""
    n = mesh.topology.dim

    def derivatives(cells: Indices, X: Points) -> NDArray[Any]:
        if k > degree:
            return np.zeros((len(cells), len(X), len(of_order(n, k)), modes.shape[2]))
        geometry = cell_geometry(mesh, cells)
        Y = geometry.straight_coordinates(X) if geometry.is_curved.any() else X[None]
        by_Y = np.tensordot(modes[cells], orthonormal_modes(n, degree, k), (1, 2))
        by_x = chain_rule(geometry.vertices, k)[:, None] @ by_Y
        return (by_x @ orthonormal_at(degree - k, Y)[:, None].mT).transpose(0, 3, 2, 1)

    return derivatives


def _error_of_expression(uh: fem.Function, exact: Data, k: int, degree: int) -> float:
    mesh = uh.function_space.mesh
    exact = as_ufl(exact, mesh)
    if source_mesh(exact, mesh) is not mesh:
        raise ValueError(
            "exact is defined on another mesh than uh. Transfer it to the mesh of uh with "
            "Function.interpolate_nonmatching."
        )
    error = uh if isinstance(exact, ufl.classes.Zero) else uh - exact
    # On curved cells the derivatives are sampled, as they are for a callable.
    if basis_of(uh.ufl_element()) and geometry_degree(mesh) > 1:
        return _norm(mesh, _of_expression(error, mesh, k), k, degree)
    form = fem.form(inner_grad(error, error, k) * ufl.dx(mesh, degree=degree), dtype=uh.dtype)
    return float(np.sqrt(abs(mesh.comm.allreduce(fem.assemble_scalar(form)).real)))


def _error_of_callable(uh: fem.Function, exact: Any, k: int, degree: int) -> float:
    """The derivatives are those of a polynomial that is fitted to its values in each cell."""
    mesh, basis = uh.function_space.mesh, basis_of(uh.ufl_element())
    cells, fit_degree = cell_indices(mesh), uh.ufl_element().embedded_superdegree + _EXTRA_DEGREE
    fit = Fit(fit_degree, lattice(mesh.topology.dim, fit_degree))
    fit.rounding *= _ROUNDINGS_OF_UH
    values = sample(exact, mesh, cells, fit.points, prod(uh.ufl_shape))
    values = values.astype(uh.dtype, casting="same_kind")
    # A Li-Wu function is such a polynomial, and taking it away first keeps more digits.
    known = derivatives_everywhere(uh, 0, fit.points)[:, :, 0] if basis else np.zeros(1)
    modes, geometry = fit.modes(values, known), cell_geometry(mesh, cells)
    for part in geometry.curved_chunks():
        table = orthonormal_at(fit_degree, geometry[part].straight_coordinates(fit.points))
        modes[part] = np.linalg.solve(table, fit.values @ modes[part])
    fitted = _of_polynomials(mesh, modes, fit_degree, k)
    if basis is None:
        own = _of_expression(uh, mesh, k)
        return _norm(mesh, lambda cells, X: fitted(cells, X) - own(cells, X), k, degree)

    result, sizes = _norm(mesh, fitted, k, degree), abs(values).max(axis=1)
    if k > 0:
        # An error's leading mode is one degree above what the element reproduces.
        mode, noise = len(up_to(basis.n, basis.subdegree)), np.zeros(modes.shape)
        noise[:, mode] = fit.rounding[mode] * sizes
        floor = _norm(mesh, _of_polynomials(mesh, noise, fit_degree, k), k, degree)
        _check_rounding(mesh, floor, result, mesh.comm.allreduce(sizes.max(initial=0), MPI.MAX), k)
    return result


def _check_rounding(mesh: Mesh, floor: float, result: float, size: float, k: int) -> None:
    """Warn if the `floor` that rounding sets for a callable of this size is much of the result."""
    sides = survey(mesh).upper - survey(mesh).lower
    negligible = _NEGLIGIBLE * size * sides.prod() ** 0.5 / sides.max() ** k
    if np.isfinite(result) and floor > max(_MOST_ROUNDING * result, negligible):
        warn_inaccurate(
            mesh.comm,
            f"The derivatives of order {k} of the exact solution are estimated from the values "
            f"of a callable. On this mesh they are uncertain by about {floor:.0e}, which is a "
            "large part of the result. Give the exact solution as a UFL or SymPy expression.",
        )


def errornorm(uh: fem.Function, exact: Data, k: int, degree: int | None = None) -> float:
    """The broken H^k seminorm of uh - exact, summed over the cells of all ranks. Collective.

    With k = 0 this is the L2 norm. With `exact` = 0 it measures a scalar uh itself.

    Args:
        uh: The discrete function.
        exact: A number, a UFL or SymPy expression, a `Function` on the same mesh, or a callable as
            for `Function.interpolate`. The derivatives of a callable are estimated from its values,
            with an `AccuracyWarning` if their round-off is a large part of the result.
        k: The order of the derivatives. In n dimensions, all n^k components count.
        degree: The degree of the quadrature. The default is twice the highest degree in the
            element, plus 3, plus the degree of the geometry.

    Returns:
        The seminorm, the same on all ranks.

    Raises:
        TypeError: If uh is not a `Function`, `exact` is none of the above, or k or `degree` is not
            an integer.
        ValueError: If k or `degree` is negative, `exact` has another shape or is defined on another
            mesh, or the error is NaN or infinite.

    Example:
        >>> mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> V = dolfinx.fem.functionspace(mesh, basix_hm.element("triangle", 2, degree=4))
        >>> uh = dolfinx.fem.Function(V)
        >>> uh.interpolate(lambda x: x[0] ** 2)
        >>> round(basix_hm.errornorm(uh, 0, 2), 6)
        2.0
    """
    if not isinstance(uh, fem.Function):
        raise TypeError(f"errornorm needs a Function, not {type(uh).__name__}.")
    k = checked_integer("The order k", k, 0)
    if degree is None:
        of_geometry = geometry_degree(uh.function_space.mesh)
        degree = 2 * uh.ufl_element().embedded_superdegree + _EXTRA_QUADRATURE + of_geometry - 1
    measure = _error_of_callable if is_callable(exact) else _error_of_expression
    result = measure(uh, exact, k, checked_integer("degree", degree, 0))
    if not np.isfinite(result):
        raise ValueError("The error is not finite: uh or exact is NaN or infinite in some cell.")
    return result

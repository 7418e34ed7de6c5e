"""The boundary terms that turn the form of `inner_grad` into that of a chain of Laplacians.

Let n be the outward normal, D the gradient along the wall, and S = D n its curvature. Then

    (Laplace u, Laplace v) - (hess u, hess v)

is the integral over the wall of (div D u + tr S u_n) v_n - (D u_n - S D u) . D v. That is not
bounded on our spaces, so the conditions go in first: what they fix vanishes for v, and is data for
u. The difference for m + 1 is the sum of those for m over the first derivatives.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import NDArray
from ufl.core.expr import Expr

from basix_hm.elements import bases_in
from basix_hm.fem.conditions.curvature import Curvature
from basix_hm.fem.interpolation.to_ufl import as_ufl, is_callable
from basix_hm.mesh.boundary_shape import boundary_shape
from basix_hm.mesh.cells import cell_entities, geometry_degree
from basix_hm.mesh.facets import on_boundary, times_listed
from basix_hm.operators import partial
from basix_hm.parallel.collective import anywhere, on_all_ranks, warn_inaccurate
from basix_hm.reference.key import checked_integer
from basix_hm.reference.multiindex import multinomial, of_order


class _Surface:
    """Derivatives along and across the boundary of a mesh, in UFL."""

    def __init__(self, mesh: Mesh, is_curved: bool) -> None:
        self.dimension, self.n = mesh.topology.dim, ufl.FacetNormal(mesh)
        self.P = ufl.Identity(self.dimension) - ufl.outer(self.n, self.n)
        self.S = ufl.grad(self.n) * self.P if is_curved else 0 * self.P

    def grad(self, f: Expr) -> Expr:
        """The gradient, also of a number."""
        return ufl.as_vector([partial(f, alpha) for alpha in of_order(self.dimension, 1)])

    def hessian(self, f: Expr) -> Expr:
        return ufl.as_matrix([[*self.grad(entry)] for entry in self.grad(f)])

    def across(self, f: Expr) -> Expr:
        return ufl.dot(self.grad(f), self.n)

    def along(self, f: Expr) -> Expr:
        return self.P * self.grad(f)

    def trace(self, f: Expr) -> Expr:
        """The sum of the second derivatives along the tangents."""
        return ufl.tr(self.P * self.hessian(f))


def _no_flux(wall: _Surface, u: Expr, v: Expr, g: Expr, slope: Expr) -> Expr:
    """For m = 2, where u_n is the slope plus that of g."""
    change = wall.along(slope) + wall.P * wall.hessian(g) * wall.n + wall.S * wall.grad(g)
    return ufl.inner(wall.S * wall.grad(u) - change, wall.grad(v))


def _navier(wall: _Surface, u: Expr, v: Expr, g: Expr) -> Expr:
    """For m = 2, where u = g."""
    return ufl.inner(wall.trace(g) + ufl.tr(wall.S) * wall.across(u - g), wall.across(v))


def _no_flux_of_third_order(wall: _Surface, u: Expr, v: Expr, ramp: Expr) -> Expr:
    """For m = 3 in 2D, where u_n = 0. One integration by parts along the wall makes it bounded."""
    n, t = wall.n, ufl.perp(wall.n)
    kappa = ufl.tr(wall.S)
    kappa_s = ufl.dot(ufl.grad(kappa + ramp), t)

    def parts(f: Expr) -> tuple[Expr, Expr, Expr]:
        f_s, (f_nn, f_tt) = (
            ufl.dot(wall.grad(f), t),
            (ufl.dot(wall.hessian(f) * e, e) for e in (n, t)),
        )
        return f_s, f_nn - f_tt, kappa_s * f_s + kappa * f_tt

    (u_s, d_u, e_u), (v_s, d_v, e_v) = parts(u), parts(v)
    return (
        ufl.inner(kappa * d_u - e_u, d_v) - ufl.inner(d_u, e_v) + ufl.inner(4 * kappa**3 * u_s, v_s)
    )


def _flat(wall: _Surface, g: Expr, v: Expr, m: int) -> Expr:
    """For any m on a flat wall, where each term pairs what is free of v with what is fixed of u."""
    total = ufl.as_ufl(0)
    for order in range(m - 2, -1, -2):
        for alpha in of_order(wall.dimension, order):
            G, W = partial(g, alpha), partial(v, alpha)
            term = ufl.inner(wall.trace(G), wall.across(W))
            total += multinomial(alpha) * (
                term - ufl.inner(wall.hessian(G) * wall.n, wall.along(W))
            )
        g, v = (ufl.tr(wall.hessian(f)) for f in (g, v))
    return total


def _flat_slope(wall: _Surface, slope: Expr, v: Expr) -> Expr:
    """The same for m = 3, if only u_n is known."""
    v_nn = ufl.dot(wall.hessian(v) * wall.n, wall.n)
    bending = wall.P * wall.hessian(slope) * wall.P
    return ufl.inner(ufl.tr(bending), v_nn) - ufl.inner(bending, wall.hessian(v))


def _facets_of(ds: ufl.Measure, mesh: Mesh) -> NDArray[np.bool_]:
    """Whether each local facet is one that `ds` integrates over. Collective."""
    n, tags, wanted = mesh.topology.dim, ds.subdomain_data(), ds.subdomain_id()
    if wanted in ("everywhere", "otherwise"):
        return on_boundary(mesh)
    of_cells = cell_entities(mesh, n - 1)
    with on_all_ranks(mesh.comm):
        if tags is None:
            raise ValueError(f"ds({wanted}) names a tag, but the measure has no subdomain_data.")
        if isinstance(tags, MeshTags):
            facets = tags.indices[np.isin(tags.values, wanted)]
        else:
            pairs = [np.zeros(0, int), *(pairs for tag, pairs in tags if np.isin(tag, wanted))]
            facets = of_cells[*np.concatenate(pairs).reshape(-1, 2).T]
    return (times_listed(mesh, n - 1, facets) > 0) & on_boundary(mesh)


def _space_of(v: Expr) -> fem.FunctionSpace:
    for f in (*ufl.algorithms.extract_arguments(v), *ufl.algorithms.extract_coefficients(v)):
        if isinstance(V := f.ufl_function_space(), fem.FunctionSpace):
            return V
    raise ValueError("v must be a test function or a Function, or a component of one.")


def _as_data(given: Any, name: str, mesh: Mesh, shape: tuple[int, ...]) -> Expr:
    if is_callable(given):
        raise TypeError(
            f"wall_terms differentiates {name}, so give it as a UFL or SymPy expression or as a "
            "Function, and not as a callable."
        )
    if given is None or isinstance(given, int | float | complex):
        given = np.full(shape, given or 0)
    if (data := as_ufl(given, mesh)).ufl_shape != shape:
        raise ValueError(f"{name} has shape {data.ufl_shape}, but u has {shape}.")
    return data


def _check_curved(m: int, n: int, is_navier: bool, has_data: bool) -> None:
    """Refuse the curved walls whose terms we do not have."""
    reasons = {
        f"m={m}": m > 3,
        "m=3 in 3D": m == 3 and n == 3,
        "a Navier wall with m=3": m == 3 and is_navier,
        "m=3 with data": m == 3 and has_data,
    }
    for case in (case for case, holds in reasons.items() if holds):
        raise NotImplementedError(
            f"The wall is curved, and its terms are not available for {case}. On curved walls, "
            "wall_terms covers m=2, and no flux without data for m=3 in 2D. Otherwise solve the "
            "split system of Laplacians with Lagrange elements."
        )


def wall_terms(
    u: Expr,
    v: Expr,
    m: int,
    orders: int | Iterable[int],
    g: Any = None,
    *,
    slope: Any = None,
    ds: ufl.Measure = ufl.ds,
) -> ufl.Form:
    """The boundary form that makes `inner_grad(u, v, m) * dx` a chain of Laplacians. Collective.

    Add it on no-flux and Navier walls that are curved, or whose data varies. The natural conditions
    are then those of the chain, whatever the data: for m = 2, the Laplacian vanishes on a Navier
    wall, and its normal derivative on a no-flux wall. It does not replace the condition. After
    a move of the mesh, make it again.

    Args:
        u: The trial function or the unknown of a nonlinear problem, or a component of either.
        v: The test function, or its component.
        m: The order of the derivatives in `inner_grad`.
        orders: Those that `prescribed` was given: the odd ones below m, or the even ones.
        g: The data of `prescribed`: a number, a UFL or SymPy expression, or a `Function`. With
            data, the form has a part for the right-hand side, so split the sum with `ufl.system`.
        slope: In place of g, the data of `prescribed_slope`.
        ds: The measure of the wall. The default is the whole boundary.

    Returns:
        A UFL form, which is empty if the wall is flat and has no data that varies.

    Raises:
        NotImplementedError: If the wall is curved, unless m = 2, or m = 3 in 2D with no flux and
            no data.
        TypeError: If `ds` is not a measure on the boundary, or the data is a callable.
        ValueError: If the orders are not those of a no-flux or Navier wall, or the data does not
            fit them or has another shape than u.

    Example:
        The slope is that of a harmonic function, which is then the solution.

        >>> mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> V = dolfinx.fem.functionspace(mesh, basix_hm.element("triangle", 2, degree=4))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> x, y = ufl.SpatialCoordinate(mesh)
        >>> g = ufl.exp(x) * ufl.cos(y)
        >>> F = (basix_hm.inner_grad(u, v, 2) + (u - g) * v) * ufl.dx
        >>> F += basix_hm.wall_terms(u, v, 2, [1], g)
        >>> uh = basix_hm.LinearProblem(*ufl.system(F), [basix_hm.prescribed(V, [1], g)]).solve()
        >>> print(basix_hm.evaluate(uh, (1, 0)).round(3))
        [2.718]
    """
    m, u, v = checked_integer("The order m", m, 1), ufl.as_ufl(u), ufl.as_ufl(v)
    listed = orders if isinstance(orders, Iterable) else [orders]
    fixed = {checked_integer(f"An order of derivative for m={m}", s, 0, m - 1) for s in listed}
    is_navier, is_clamped = fixed == {*range(0, m, 2)}, len(fixed) == m
    if not (is_navier or is_clamped or fixed == {*range(1, m, 2)}):
        raise ValueError(
            f"For m={m} a no-flux wall has the orders {[*range(1, m, 2)]} and a Navier wall "
            f"{[*range(0, m, 2)]}. With {sorted(fixed)} there is no chain of Laplacians."
        )
    if slope is not None and (g is not None or fixed != {1}):
        raise ValueError("slope= takes the place of g, on a wall that prescribes order 1 alone.")
    if not (isinstance(ds, ufl.Measure) and ds.integral_type() == "exterior_facet"):
        raise TypeError("ds must be one measure on the boundary, such as ds(1) or ds((1, 2)).")
    if u.ufl_shape != v.ufl_shape:
        raise ValueError(f"u has shape {u.ufl_shape}, but v has {v.ufl_shape}.")
    V = _space_of(v)
    mesh, n = V.mesh, V.mesh.topology.dim
    g, slope = _as_data(g, "g", mesh, u.ufl_shape), _as_data(slope, "slope", mesh, u.ufl_shape)
    if m == 1 or n == 1 or is_clamped:
        return ufl.Form([])

    facets = _facets_of(ds, mesh)
    looks_curved = anywhere(mesh.comm, boundary_shape(mesh).curved[facets].any())
    is_curved = looks_curved and geometry_degree(mesh) > 1
    if is_curved:
        varies = bool(ufl.algorithms.extract_type(g, (ufl.Coefficient, ufl.SpatialCoordinate)))
        _check_curved(m, n, is_navier, varies or not isinstance(slope, ufl.classes.Zero))
    elif looks_curved:
        warn_inaccurate(
            mesh.comm,
            "The wall looks curved, but its facets are flat, so wall_terms finds no curvature. For "
            "a curved wall, get curved cells from curved_mesh or read_mesh(geometry_degree=).",
        )

    wall, integrand = _Surface(mesh, is_curved), ufl.as_ufl(0)
    for component in np.ndindex(u.ufl_shape):
        U, W, G, s = (f[component] if component else f for f in (u, v, g, slope))
        if m == 2:
            integrand += _navier(wall, U, W, G) if is_navier else _no_flux(wall, U, W, G, s)
        elif is_curved:
            integrand += _no_flux_of_third_order(wall, U, W, Curvature(mesh, facets).closing())
        else:
            integrand += _flat(wall, G, W, m) + _flat_slope(wall, s, W)
    if isinstance(integrand, ufl.classes.Zero):
        return ufl.Form([])
    if is_curved:
        # UFL's own estimate for the derivatives of the normal is far higher than they need.
        degree = max([m, *(basis.degree for basis in bases_in(V.ufl_element()))])
        degree += geometry_degree(mesh)
        ds = ds(metadata={"quadrature_degree": 2 * degree} | ds.metadata())
    return integrand * ds

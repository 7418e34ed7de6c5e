"""Derivatives of high order in UFL, and the interior penalty form for terms of lower order."""

from collections.abc import Iterator

import ufl
from ufl.core.expr import Expr

from basix_hm.elements import bases_in
from basix_hm.reference.key import checked_integer
from basix_hm.reference.multiindex import MultiIndex, axes, multinomial, of_order

# The penalty is this many times the square of the element's degree, over h. Coercivity needs about
# the square of the shape space's higher degree, which the margin covers. Errors hardly change.
_PENALTY = 10
# The key, in an integral's metadata, of the order k of terms that set the whole boundary to zero.
PENALISED_ORDER = "basix_hm_penalised_order"


def partial(u: Expr, alpha: MultiIndex) -> Expr:
    """The partial derivative alpha of u."""
    if not any(alpha):
        return u
    return 0 * u if ufl.checks.is_cellwise_constant(u) else u.dx(*axes(alpha))


def _derivatives(u: Expr, v: Expr, k: int) -> Iterator[tuple[int, Expr, Expr]]:
    """The distinct entries of grad^k(u) and grad^k(v), each with how often it occurs."""
    domains = ufl.domain.extract_domains(u) or ufl.domain.extract_domains(v)
    if not domains:
        raise ValueError(
            "inner_grad cannot differentiate two plain numbers. Give it a trial or test function, "
            "a Function or an expression in ufl.SpatialCoordinate."
        )
    for alpha in of_order(domains[0].geometric_dimension, k):
        yield multinomial(alpha), partial(u, alpha), partial(v, alpha)


def inner_grad(u: Expr | complex, v: Expr | complex, k: int) -> Expr:
    """The integrand grad^k(u) : grad^k(v), the sum of the products of all derivatives of order k.

    With k = m it is the weak form of (-Laplace)^m. For k = 1 it equals `inner(grad(u), grad(v))`,
    and for k = 2 the inner product of the Hessians. It compiles far faster than nested calls of
    `ufl.grad`, because equal entries of the symmetric tensors are formed only once.

    Args:
        u: A UFL expression, such as a trial function or a `Function`, or a number.
        v: Another of the same shape. It is conjugated, as in `ufl.inner`.
        k: The order of the derivatives, at least 0.

    Returns:
        A scalar UFL expression, to be multiplied by a measure.

    Raises:
        TypeError: If k is not an integer.
        ValueError: If k is negative, the shapes differ, or k > 0 and neither u nor v is defined on
            a mesh.

    Example:
        >>> mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> V = dolfinx.fem.functionspace(mesh, basix_hm.element("triangle", 2, degree=4))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> a = basix_hm.inner_grad(u, v, 2) * ufl.dx
        >>> len(a.arguments())
        2
    """
    k = checked_integer("The order k", k, 0)
    u, v = ufl.as_ufl(u), ufl.as_ufl(v)
    if k == 0:
        return ufl.inner(u, v)
    return sum(count * ufl.inner(U, W) for count, U, W in _derivatives(u, v, k))


def interior_penalty(
    u: Expr,
    v: Expr,
    k: int,
    weight: Expr | complex = 1.0,
    ds: ufl.Measure | None = ufl.ds,
    *,
    g: Expr | complex | None = None,
) -> ufl.Form:
    """The form of weight * grad^k(u) : grad^k(v), for a lower-order term that dominates.

    An example is the tension in a plate that is nearly a membrane. Below degree 2m - k, the element
    may not be continuous enough for such a term, so this form adds the facet terms of the symmetric
    interior penalty method for the jumps of grad^(k-1)(u). An element of degree 2m - k or more
    needs only `inner_grad`, and is the simpler remedy. On several MPI ranks the mesh needs ghost
    cells.

    Args:
        u: The trial function, or the unknown of a nonlinear problem.
        v: The test function.
        k: The order of the derivatives.
        weight: A scalar factor, which may vary and jump.
        ds: The measure of the part of the boundary on which grad^(k-1)(u) is prescribed, or None
            if there is no such part. The default is the whole boundary.
        g: The boundary data there, as given to the boundary condition: a number or a UFL
            expression. The default is zero. With data, the form has a part that belongs on the
            right-hand side, so split it with `ufl.system`.

    Returns:
        A UFL form, which already contains its measures.

    Raises:
        TypeError: If k is not an integer, or `ds` is not a measure on the boundary.
        ValueError: If k is negative, or `weight` is not a scalar.

    Example:
        >>> mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> V = dolfinx.fem.functionspace(mesh, basix_hm.element("triangle", 2))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> a = 1e-6 * basix_hm.inner_grad(u, v, 2) * ufl.dx + basix_hm.interior_penalty(u, v, 1)
        >>> sorted({integral.integral_type() for integral in a.integrals()})
        ['cell', 'exterior_facet', 'interior_facet']
    """
    u, v, weight = map(ufl.as_ufl, (u, v, weight))
    if weight.ufl_shape:
        raise ValueError(f"weight must be a scalar, not of shape {weight.ufl_shape}.")
    if not (ds is None or isinstance(ds, ufl.Measure) and ds.integral_type() == "exterior_facet"):
        raise TypeError("ds must be a measure on the boundary, such as ufl.ds or ds(1), or None.")
    domain = ufl.domain.extract_unique_domain(v)
    form = weight * inner_grad(u, v, k) * ufl.dx(domain)
    if k == 0 or form.empty():
        return form

    functions = ufl.algorithms.extract_type(v, (ufl.Argument, ufl.Coefficient))
    degree = max([k, *(basis.subdegree for f in functions for basis in bases_in(f.ufl_element()))])
    n, dimension = ufl.FacetNormal(domain), domain.topological_dimension
    # The cell's height over the facet, which stays right for stretched cells.
    h = abs(ufl.JacobianDeterminant(domain))
    if dimension > 1:
        h /= ufl.classes.FacetJacobianDeterminant(domain)
    penalty = _PENALTY * degree**2 * weight / h

    def flux(U: Expr, weight: Expr) -> Expr:
        return weight * sum((U.dx(i) * n[i] for i in range(1, dimension)), U.dx(0) * n[0])

    # `ufl.inner` conjugates its second factor, which must not change the weight.
    conjugate = ufl.conj(weight)
    inside = outside = ufl.as_ufl(0)
    for count, U, W in _derivatives(u, v, k - 1):
        # The two sides have opposite normals, so half the jump of the flux is its mean.
        U_jump, W_jump, U_flux, W_flux = (
            f("+") - f("-") for f in (U, W, flux(U, weight), flux(W, conjugate))
        )
        inside += count * ufl.avg(penalty) * ufl.inner(U_jump, W_jump)
        inside -= count / 2 * (ufl.inner(U_flux, W_jump) + ufl.inner(U_jump, W_flux))
        outside += count * ufl.inner(penalty * U - flux(U, weight), W)
        outside -= count * ufl.inner(U, flux(W, conjugate))
    form += inside * ufl.dS
    if ds is None:
        return form
    if g is None:
        marked = ds(metadata=ds.metadata() | {PENALISED_ORDER: k})
        return form + outside * (marked if ds.subdomain_id() == "everywhere" else ds)
    data = _derivatives(ufl.as_ufl(g), v, k - 1)
    known = sum(
        count * (ufl.inner(G, flux(W, conjugate)) - penalty * ufl.inner(G, W))
        for count, G, W in data
    )
    return form + outside * ds + known * ds

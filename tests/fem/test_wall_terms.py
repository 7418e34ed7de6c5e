"""With `wall_terms`, no-flux and Navier walls give the solution of the chain of Laplacians."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import (
    ball,
    disc,
    elevated,
    integrate,
    interpolated,
    irregular,
    irregular_arrays,
    laplacian,
    make_mesh,
    onto_sphere,
    side,
    space,
    warned,
    warped,
)
from scipy.special import jnp_zeros, jv

from basix_hm import (
    EigenProblem,
    LinearProblem,
    NonlinearProblem,
    curved_mesh,
    errornorm,
    evaluate,
    inner_grad,
    prescribed,
    prescribed_slope,
    wall_terms,
)

parallel, slow = pytest.mark.parallel, pytest.mark.slow
NO_FLUX, NAVIER = [1], [0]


def laplace(f):
    return ufl.div(ufl.grad(f))


def chain(V, m, orders):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return laplacian(V, m) + wall_terms(u, v, m, orders)


def least_eigenvalue(msh, m, degree):
    """The least one above zero, between no-flux walls."""
    V = space(msh, m, degree=degree)
    bcs = [prescribed(V, NO_FLUX)] if m > 1 else []
    with warned(None):
        a = chain(V, m, range(1, m, 2))
        return EigenProblem(a, laplacian(V, 0), bcs, count=2).solve()[0][1].real


def oval(size, degree):
    """A shape without symmetry, with points of inflection."""

    def radius(x):
        angle = np.arctan2(x[1], x[0])
        return 1 + 0.15 * np.cos(2 * angle) + 0.05 * np.sin(3 * angle)

    polygon = disc(size, 1)
    polygon.geometry.x[:] *= radius(polygon.geometry.x.T)[:, None]
    return curved_mesh(polygon, lambda x: radius(x) * onto_sphere(x), degree)


@parallel
@pytest.mark.parametrize(("m", "degree", "bound"), [(2, 4, 2e-5), (3, 5, 2e-5)])
def test_the_eigenvalue_of_a_disc_without_flux(m, degree, bound):
    exact = jnp_zeros(1, 1)[0] ** (2 * m)
    assert least_eigenvalue(disc(4, 4), m, degree) == pytest.approx(exact, rel=bound)


@pytest.mark.parametrize(("m", "degree", "bound"), [(2, 4, 1e-6), (3, 5, 3e-4)])
def test_on_an_oval_it_is_a_power_of_the_laplacians(m, degree, bound):
    exact = least_eigenvalue(oval(16, 4), 1, 5) ** m
    coarse, fine = (least_eigenvalue(oval(size, 4), m, degree) / exact - 1 for size in (6, 12))
    assert abs(fine) < bound and abs(coarse / fine) > 8


@parallel
def test_a_geometry_of_degree_two_is_too_low_for_the_third_order_on_an_oval():
    V = space(oval(6, 2), 3)
    with warned("curvature of a no-flux wall jumps"):
        LinearProblem(chain(V, 3, NO_FLUX) + laplacian(V, 0), None, prescribed(V, NO_FLUX)).solve()


@pytest.mark.parametrize(("m", "bound"), [(2, 0.02), (3, 0.06)])
def test_the_lowest_degree_on_a_disc_of_second_order(m, bound):
    exact = jnp_zeros(1, 1)[0] ** (2 * m)
    assert least_eigenvalue(disc(8, 2), m, m) == pytest.approx(exact, rel=bound)


@pytest.mark.parametrize(
    ("make", "centre", "bound"),
    [
        (lambda: disc(4, 4), 3 / 64, 1e-5),
        pytest.param(lambda: curved_mesh(ball(2, 1), onto_sphere, 4), 7 / 360, 1e-3, marks=slow),
    ],
)
def test_a_navier_wall_round_a_disc_or_a_ball(make, centre, bound):
    V = space(make(), 2, degree=4)
    L = ufl.conj(ufl.TestFunction(V)) * ufl.dx
    with warned(None):
        uh = LinearProblem(chain(V, 2, NAVIER), L, prescribed(V, NAVIER)).solve()
    assert evaluate(uh, np.zeros(V.mesh.topology.dim))[0] == pytest.approx(centre, rel=bound)


@slow
def test_the_eigenvalue_of_a_ball_without_flux():
    """The wave number is the first zero of the derivative of the spherical Bessel function j_1."""
    msh = curved_mesh(ball(1, 1), onto_sphere, 4)
    assert least_eigenvalue(msh, 2, 4) == pytest.approx(2.0815759778**4, rel=1e-2)


def manufactured(V, u, v, orders, exact, g):
    """The residual of Laplace^2 u + u = f, with natural data as in a textbook."""
    n, moment = ufl.FacetNormal(V.mesh), laplace(exact)
    F = (inner_grad(u, v, 2) + ufl.inner(u - exact - laplace(moment), v)) * ufl.dx(degree=10)
    if orders == NAVIER:
        F -= ufl.inner(moment, ufl.dot(ufl.grad(v), n)) * ufl.ds(degree=10)
    else:
        F += ufl.inner(ufl.dot(ufl.grad(moment), n), v) * ufl.ds(degree=10)
    return F + wall_terms(u, v, 2, orders, g)


def smooth(msh):
    x = ufl.SpatialCoordinate(msh)
    return ufl.sin(1.3 * x[0] + 0.4) * ufl.exp(0.7 * x[1] - 0.5 * x[len(x) - 1] * x[0])


@pytest.mark.parametrize("orders", [NO_FLUX, NAVIER])
@pytest.mark.parametrize(
    ("make", "sizes", "degree"),
    [
        pytest.param(lambda size: warped(2, size, 4), (4, 8), 4, id="corners"),
        pytest.param(lambda size: warped(3, size, 3), (2, 4), 3, id="3D", marks=slow),
    ],
)
def test_the_order_of_convergence_with_data(make, sizes, degree, orders):
    errors = []
    for size in sizes:
        V = space(make(size), 2, degree=degree)
        u, v, exact = ufl.TrialFunction(V), ufl.TestFunction(V), smooth(V.mesh)
        a, L = ufl.system(manufactured(V, u, v, orders, exact, exact))
        with warned(None):
            errors.append(
                errornorm(LinearProblem(a, L, prescribed(V, orders, exact)).solve(), exact, 2)
            )
    assert np.log2(errors[0] / errors[1]) > degree - 1.35


@parallel
def test_a_contact_angle_on_one_component_of_a_nonlinear_problem():
    """The slope is that of a harmonic function on the circle, but is written without it."""
    msh = disc(3, 4)
    elements = [basix.ufl.element("P", "triangle", 1), space(msh, 2, degree=4).ufl_element()]
    W = fem.functionspace(msh, basix.ufl.mixed_element(elements))
    w, (x, y) = fem.Function(W), ufl.SpatialCoordinate(msh)
    (p, u), (q, v) = ufl.split(w), ufl.TestFunctions(W)
    exact, slope = x * y + x, 2 * x * y / (x**2 + y**2) + x
    F = inner_grad(u, v, 2) + ufl.inner(u + u**3 - exact - exact**3, v) + ufl.inner(p - u, q)
    F = F * ufl.dx(degree=8) + wall_terms(u, v, 2, NO_FLUX, slope=slope)
    with warned(None):
        NonlinearProblem(F, w, prescribed_slope(W.sub(1), slope)).solve()
    assert errornorm(w.sub(1).collapse(), exact, 0) < 1e-4


@slow
def test_a_small_wave_of_the_crystal_grows_at_its_rate_on_a_disc():
    """The equation has terms of the second and of the third order, and each needs its own."""
    eps, mean, dt, k, msh = 0.4, -0.28, 1.0, 0.9, disc(3, 4)
    msh.geometry.x[:] *= jnp_zeros(2, 1)[0] / k
    V = space(msh, 3, degree=5)
    phi = interpolated(
        V, lambda x: mean + 1e-4 * jv(2, k * np.hypot(*x[:2])) * np.cos(2 * np.arctan2(x[1], x[0]))
    )
    old, v = phi.copy(), ufl.TestFunction(V)
    F = (ufl.inner(phi - old, v) / dt + (3 * phi**2 + 1 - eps) * inner_grad(phi, v, 1)) * ufl.dx
    for m, factor in ((2, -2), (3, 1)):
        F += factor * (inner_grad(phi, v, m) * ufl.dx + wall_terms(phi, v, m, NO_FLUX))
    with warned(None):
        NonlinearProblem(F, phi, prescribed(V, NO_FLUX)).solve()
    rate = (1 - errornorm(old, mean, 0) / errornorm(phi, mean, 0)) / dt
    assert rate == pytest.approx(k**2 * (eps - 3 * mean**2 - (1 - k**2) ** 2), rel=1e-3)
    assert integrate((phi - old) * ufl.dx) == pytest.approx(0, abs=1e-9)


def harmonic(msh):
    x = ufl.SpatialCoordinate(msh)
    return ufl.cos(np.pi * x[0]) * ufl.cosh(np.pi * x[1]) / np.cosh(np.pi)


@parallel
@pytest.mark.parametrize(
    ("m", "orders", "degree", "by_slope", "bound"),
    [
        (2, [1], 2, False, 0.1),
        (2, [1], 4, True, 1e-4),
        pytest.param(3, [1], 5, False, 1e-3, marks=slow),
        (3, [1], 5, True, 1e-3),
        pytest.param(3, [0, 2], 5, False, 1e-3, marks=slow),
        pytest.param(4, [1, 3], 7, False, 1e-3, marks=slow),
    ],
)
def test_data_that_varies_on_flat_walls(m, orders, degree, by_slope, bound):
    """A harmonic function has the natural conditions of the chain, but not those of the form."""
    V = space(irregular(2, 8), m, degree=degree)
    u, v, g = ufl.TrialFunction(V), ufl.TestFunction(V), harmonic(V.mesh)
    F = (inner_grad(u, v, m) + 10.0**m * ufl.inner(u - g, v)) * ufl.dx
    if by_slope:
        top = side(V.mesh, 1, 1)
        ds = ufl.Measure("ds", V.mesh, subdomain_data=mesh.meshtags(V.mesh, 1, top, 7))
        slope = np.pi * np.tanh(np.pi) * ufl.cos(np.pi * ufl.SpatialCoordinate(V.mesh)[0])
        bcs = [prescribed_slope(V), prescribed_slope(V, slope, top)]
        terms = wall_terms(u, v, m, orders, slope=slope, ds=ds(7))
    else:
        bcs, terms = [prescribed(V, orders, g)], wall_terms(u, v, m, orders, g)
    with warned(None):
        error = errornorm(LinearProblem(*ufl.system(F + terms), bcs).solve(), g, 0)
    with warned("varies along it"):
        without = errornorm(LinearProblem(*ufl.system(F), bcs).solve(), g, 0)
    assert error < bound and without > 3 * error


@pytest.mark.parametrize(("m", "n", "degree"), [(2, 2, 2), (3, 2, 3), (2, 3, 2)])
def test_data_that_is_constant_on_each_side_needs_no_terms(m, n, degree):
    points, cells = irregular_arrays(n, 3)
    Q = np.linalg.qr(np.random.default_rng(3).normal(size=(n, n)))[0]
    V = space(make_mesh(points @ Q, cells), m, degree=degree)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    assert wall_terms(u, v, m, NO_FLUX, slope=0.3).empty()

    for bc in (prescribed_slope(V, 0.3), prescribed(V, NO_FLUX, lambda x: x[0] - 2 * x[1])):
        with warned(None):
            LinearProblem(laplacian(V, m) + laplacian(V, 0), None, bc).solve()


def test_a_curved_wall_warns_unless_the_form_has_a_term_on_it():
    V = space(disc(2, 4), 2, degree=4)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    right = mesh.locate_entities_boundary(V.mesh, 1, lambda x: x[0] > -0.2)
    ds = ufl.Measure("ds", V.mesh, subdomain_data=mesh.meshtags(V.mesh, 1, right, 1))
    a = laplacian(V, 2) + laplacian(V, 0) + wall_terms(u, v, 2, NO_FLUX, ds=ds(1))
    with warned(None):
        LinearProblem(a, None, prescribed(V, NO_FLUX, facets=right)).solve()
    with warned("add wall_terms"):
        LinearProblem(a, None, prescribed(V, NO_FLUX)).solve()


def test_a_polygon_has_no_curvature():
    V = space(disc(4, 1), 2)
    with warned("facets are flat"):
        assert chain(V, 2, NAVIER) == laplacian(V, 2)


def test_what_is_refused():
    def terms(msh, m, *arguments, **keywords):
        V = space(msh, m)
        return wall_terms(ufl.TrialFunction(V), ufl.TestFunction(V), m, *arguments, **keywords)

    round_, flat = disc(2, 2), elevated(irregular(2, 2), 2)
    for msh, m, orders, keywords, cause in (
        (round_, 3, [0, 2], {}, "Navier wall with m=3"),
        (round_, 3, [1], {"slope": 0.1}, "m=3 with data"),
        (round_, 4, [1, 3], {}, "m=4"),
        (ball(1, 2), 3, [1], {}, "m=3 in 3D"),
    ):
        with pytest.raises(NotImplementedError, match=cause):
            terms(msh, m, orders, **keywords)
    assert terms(flat, 4, [1, 3]).empty() and terms(round_, 4, range(4)).empty()
    for error, pattern, orders, keywords in (
        (ValueError, "no chain of Laplacians", [], {}),
        (ValueError, "order 1 alone", [0], {"slope": 1}),
        (ValueError, "has shape", [1], {"g": [1, 2]}),
        (ValueError, "subdomain_data", [1], {"ds": ufl.ds(1)}),
        (TypeError, "callable", [1], {"g": np.sin}),
        (TypeError, "measure on the boundary", [1], {"ds": ufl.dx}),
    ):
        with pytest.raises(error, match=pattern):
            terms(flat, 2, orders, **keywords)

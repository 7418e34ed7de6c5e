"""Conditions on curved cells, against radial solutions and the Laplacian's eigenvalues."""

from functools import cache

import numpy as np
import pytest
import sympy
import ufl
from dolfinx import fem, mesh
from helpers import (
    ball,
    disc,
    elevated,
    interpolated,
    irregular,
    laplacian,
    largest,
    load,
    polynomial,
    solve,
    space,
    warned,
)
from scipy.special import jnp_zeros

from basix_hm import (
    ConvergenceError,
    EigenProblem,
    LinearProblem,
    clamped,
    evaluate,
    point_support,
    prescribed,
    prescribed_slope,
    simply_supported,
    value_dofs,
    wall_terms,
)
from basix_hm.checks.walls import check_walls
from basix_hm.fem.conditions.combined import whole_parts
from basix_hm.fem.conditions.state import condition_state
from basix_hm.reference.multiindex import multinomial, of_order

parallel, slow = pytest.mark.parallel, pytest.mark.slow


@cache
def supported_centre(m, n):
    """That of the unit disc or ball on a bedding of 10^m under the load 1, by Ritz's method."""
    x = sympy.symbols(f"x:{n}")
    r2 = sympy.Poly(sum(c**2 for c in x), x)
    basis = [(1 - r2) * r2**j for j in range(6)]

    def integral(p):
        def of_monomial(alpha):
            halves = [sympy.Rational(a + 1, 2) for a in alpha]
            return sympy.prod(map(sympy.gamma, halves)) / sympy.gamma(sum(halves) + 1)

        return float(sum(c * of_monomial(a) for a, c in p.terms() if not any(np.mod(a, 2))))

    def product(p, q):
        pairs = [(multinomial(a), [*zip(x, a, strict=True)]) for a in of_order(n, m)]
        return integral(sum(count * p.diff(*a) * q.diff(*a) for count, a in pairs) + 10**m * p * q)

    A = [[product(p, q) for p in basis] for q in basis]
    return np.linalg.solve(A, [*map(integral, basis)])[0]


def on_a_bedding(V, m, bcs):
    """Without one, 1 - r^2 would be free for m > 2."""
    return LinearProblem(laplacian(V, m) + 10**m * laplacian(V, 0), load(V, 1.0), bcs).solve()


@pytest.mark.parametrize(
    ("make", "m", "degree", "bound"),
    [
        pytest.param(lambda: disc(4, 4), 2, 4, 1e-5, marks=parallel),
        (lambda: disc(4, 4), 3, 5, 1e-4),
        (lambda: disc(8, 2), 3, 3, 0.05),
        pytest.param(lambda: disc(4, 6), 4, 6, 1e-3, marks=slow),
        pytest.param(lambda: ball(2, 3), 3, 4, 0.05, marks=slow),
    ],
)
def test_a_simple_support_holds_whole_facets(make, m, degree, bound):
    V = space(make(), m, degree=degree)
    n = V.mesh.topology.dim
    with warned(None):
        bc = simply_supported(V)
        uh = on_a_bedding(V, m, [bc])
    assert type(bc) is fem.DirichletBC
    assert np.isin(bc.dof_indices()[0], value_dofs(V)).all()
    assert evaluate(uh, np.zeros(n))[0] == pytest.approx(supported_centre(m, n), rel=bound)


@pytest.mark.parametrize(("size", "geometry", "degree"), [(2, 2, 3), (4, 4, 5)])
def test_a_simple_support_alone_does_not_hold_a_disc_for_the_third_order(size, geometry, degree):
    V = space(disc(size, geometry), 3, degree=degree)
    with pytest.raises(ConvergenceError, match="too few supports"):
        solve(V, 3, 1.0, [simply_supported(V)])


@parallel
def test_supports_on_a_circle_inside_a_free_disc():
    msh = disc(4, 4)
    ring = mesh.locate_entities(msh, 1, lambda x: np.isclose(np.hypot(*x[:2]), 0.5))
    x = msh.geometry.x
    chords = np.vstack(
        msh.comm.allgather(x[mesh.entities_to_geometry(msh, 1, ring)].reshape(-1, 3))
    )
    on_ring = np.isclose(x[:, None], chords).all(axis=2).any(axis=1)
    x[on_ring] /= 2 * np.linalg.norm(x[on_ring], axis=1, keepdims=True)
    V = space(msh, 2, degree=4)

    # The overhang bends the inner plate by a moment on its rim.
    r, (a, b, c, d) = sympy.Symbol("r"), sympy.symbols("a:d")
    inner = r**4 / 64 + a * r**2 + b
    outer = r**4 / 64 - r**2 * sympy.log(r) / 8 + c * r**2 + d * sympy.log(r)
    conditions = [(inner - outer).diff(r, i).subs(r, 0.5) for i in (1, 2)]
    conditions += [inner.subs(r, 0.5), outer.diff(r, 2).subs(r, 1)]
    for condition, centre in ((clamped, 1 / 1024), (simply_supported, sympy.solve(conditions)[b])):
        with warned(None):
            uh = solve(V, 2, 1.0, [condition(V, facets=ring)])
        assert evaluate(uh, (0, 0))[0] == pytest.approx(float(centre), rel=2e-3)


@pytest.mark.parametrize(
    ("make", "m", "degree", "bound"),
    [
        pytest.param(lambda: disc(3, 6), 3, 5, 1e-5, marks=parallel),
        (lambda: disc(3, 6), 4, 4, 1e-5),
        (lambda: ball(1, 6), 2, 3, 1e-2),
        (lambda: ball(1, 6), 3, 3, 5e-2),
    ],
)
def test_a_slope_gives_the_dofs_of_a_function_that_has_it(make, m, degree, bound):
    V = space(make(), m, degree=degree)
    n = V.mesh.topology.dim

    def exact(x):
        return polynomial(x, 3, n)

    bc = prescribed_slope(V, lambda x: 1e30 * exact(x + 1e-30j * x).imag)
    (whole,) = whole_parts([bc])
    difference = whole.g.x.array - interpolated(V, exact).x.array
    assert largest(difference[whole.dof_indices()[0]]) < bound
    for tensors in condition_state(whole).wall.tensors:
        assert largest(tensors.fixed @ difference[tensors.dofs]) < bound


def sector(angle, inner=0.5, size=4):
    """A piece of a ring, whose corners are right angles between a line and an arc."""
    msh = elevated(irregular(2, size), 4)
    r, phi = inner + (1 - inner) * msh.geometry.x[:, 0], angle * msh.geometry.x[:, 1] + 0.3
    msh.geometry.x[:, :2] = np.column_stack([r * np.cos(phi), r * np.sin(phi)])
    return msh


def least_eigenvalue(V, m, bcs):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = laplacian(V, m) + wall_terms(u, v, m, range(1, m, 2))
    with warned(None):
        return EigenProblem(a, laplacian(V, 0), bcs, count=2).solve()[0][1].real


def test_corners_between_lines_and_arcs():
    msh = sector(1.0, size=6)
    V, exact = space(msh, 3, degree=5), least_eigenvalue(space(msh, 1, degree=5), 1, []) ** 3
    assert least_eigenvalue(V, 3, prescribed(V, [1])) == pytest.approx(exact, rel=1e-4)


@parallel
def test_two_conditions_on_one_smooth_wall_share_its_normal():
    V = space(disc(8, 2), 3)
    rim = mesh.locate_entities_boundary(V.mesh, 1, lambda x: x[0] < 2)
    is_first = mesh.compute_midpoints(V.mesh, 1, rim)[:, 0] < 0.3
    halves = [rim[is_first], rim[~is_first]]
    bcs = [prescribed(V, [1], None, half) for half in halves]
    assert least_eigenvalue(V, 3, bcs) == pytest.approx(jnp_zeros(1, 1)[0] ** 6, rel=0.06)
    uh = on_a_bedding(V, 3, [simply_supported(V, None, half) for half in halves])
    assert evaluate(uh, (0, 0))[0] == pytest.approx(supported_centre(3, 2), rel=0.05)


@pytest.mark.parametrize(
    ("orders", "message"), [([1], "add wall_terms"), ([0, 2], "Lagrange elements"), ([0], None)]
)
def test_which_curved_walls_warn_for_the_third_order(orders, message):
    V = space(disc(2, 3), 3)
    with warned(message):
        check_walls(V, whole_parts([prescribed(V, orders)]))


def test_a_point_support_takes_vertices_and_no_other_nodes():
    V = space(disc(1, 2), 2, degree=4)
    nodes = V.mesh.geometry.x[V.mesh.geometry.dofmaps[0][0], :2]
    assert len(point_support(V, nodes[:3]).dof_indices()[0]) == 3
    with pytest.raises(ValueError, match="no vertex") as error:
        point_support(V, nodes[3:4])
    assert str(error.value).count(f"{nodes[3, 0]:.10g}") == 1


def test_data_is_read_again_when_only_the_bulges_move():
    V = space(elevated(irregular(2, 2), 2), 2, degree=4)
    bc, x = clamped(V, lambda x: polynomial(x, 3, 2)), V.mesh.geometry.x
    x[np.unique(V.mesh.geometry.dofmaps[0][:, 3:])] += [0.02, 0.01, 0]
    u = fem.Function(V)
    bc.set(u.x.array)
    expected = interpolated(V, lambda x: polynomial(x, 3, 2)).x.array
    assert largest((u.x.array - expected)[bc.dof_indices()[0]]) < 1e-10

"""`evaluate` for UFL expressions and stock functions, against formulas and DOLFINx's kernels."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import COMM, box, interpolated, irregular, random_function, space, warped
from numpy.testing import assert_allclose
from scipy import special

import basix_hm
from basix_hm import evaluate

POINTS = np.random.default_rng(0).uniform(0, 1, (40, 2))


def cubic(x):
    return x[0] ** 3 - 2 * x[0] * x[1] ** 2 + x[1]


@pytest.mark.parallel
def test_moments_and_functions_of_them():
    msh = irregular(2, 3)
    uh, nu = interpolated(space(msh, 2, degree=3), cubic), fem.Constant(msh, 0.3)
    hessian, (x, y), (X, Y) = ufl.grad(ufl.grad(uh)), POINTS.T, ufl.SpatialCoordinate(msh)
    M = -(1 - nu) * hessian - nu * ufl.tr(hessian) * ufl.Identity(2)
    xx, xy, yy = -4.8 * x, 2.8 * y, 2.2 * x
    assert_allclose(evaluate(M, POINTS), np.transpose([[xx, xy], [xy, yy]]), atol=1e-8)
    root = np.sqrt(abs(x - 0.4))
    for expression, exact in [
        (M[0, 0] + abs(M[0, 1] - 1), xx + abs(xy - 1)),
        (
            ufl.conditional(ufl.And(X > 0.4, ufl.Not(Y > 2)), ufl.sqrt(X - 0.4), 7),
            np.where(x > 0.4, root, 7),
        ),
        (ufl.max_value(uh, 0.2) / ufl.exp(Y), np.maximum(cubic([x, y]), 0.2) / np.exp(y)),
        (ufl.div(X * ufl.grad(uh)), 5 * x**2 - 2 * y**2),
        (abs(X - 0.4).dx(0) * ufl.ln(1 + Y) ** 1.5, np.sign(x - 0.4) * np.log1p(y) ** 1.5),
        (
            ufl.bessel_K(1, X) + ufl.erf(Y) * ufl.atan2(Y, X),
            special.k1(x) + special.erf(y) * np.atan2(y, x),
        ),
        (ufl.as_vector([0, nu, 2]), np.tile([0, 0.3, 2], (40, 1))),
    ]:
        assert_allclose(evaluate(expression, POINTS), exact, atol=1e-8)
    assert evaluate(M, []).shape == (0, 2, 2)


@pytest.mark.parallel
@pytest.mark.parametrize(("n", "degree"), [(2, 1), (2, 3), (3, 2)])
def test_stock_functions_agree_with_the_kernels_of_dolfinx(n, degree):
    msh = warped(n, 2, degree)
    cell = msh.basix_cell()
    parts = [
        basix.ufl.element("P", cell, 3),
        basix.ufl.element("N1curl", cell, 2),
        basix.ufl.element("DG", cell, 1, shape=(n, n), symmetry=True),
    ]
    w = random_function(fem.functionspace(msh, basix.ufl.mixed_element(parts[:2])))
    (p, e), s = ufl.split(w), random_function(fem.functionspace(msh, parts[2]))
    second = p.dx(0, 1) if n == 2 else p.dx(2)
    terms = [second, e[1], e[0].dx(1), s[1, 0], s[1, 1], ufl.JacobianDeterminant(msh)]
    terms += [ufl.CellDiameter(msh)] if degree == 1 else []
    vector = ufl.as_vector([*terms, *ufl.SpatialCoordinate(msh)])
    cells = np.arange(msh.topology.index_map(n).size_local, dtype=np.int32)
    rows = fem.Expression(vector, np.array([[0.2, 0.45, 0.1][:n]])).eval(msh, cells)[:, 0]
    rows = np.concatenate(COMM.allgather(rows))
    x = rows[:, -n:].real
    assert_allclose(evaluate(vector, x), rows, rtol=1e-8, atol=1e-9)
    assert_allclose(evaluate(w, x)[:, 2], rows[:, 1], atol=1e-9)
    assert_allclose(evaluate(w.sub(1), x, (0, 1, 0)[:n])[:, 0], rows[:, 2], atol=1e-8)


def test_a_mixed_function_with_a_li_wu_part():
    msh = irregular(2, 2)
    parts = [basix.ufl.element("P", "triangle", 1, shape=(2,)), basix_hm.element("triangle", 3)]
    w = fem.Function(fem.functionspace(msh, basix.ufl.mixed_element(parts)))
    w.sub(0).interpolate(lambda x: 2 * x[:2])
    w.sub(1).interpolate(cubic)
    (U, u), (x, y) = ufl.split(w), POINTS.T
    assert_allclose(evaluate(w, POINTS), np.transpose([2 * x, 2 * y, cubic([x, y])]), atol=1e-9)
    assert_allclose(evaluate(ufl.div(U) * u.dx(0, 0), POINTS), 24 * x, atol=1e-7)


@pytest.mark.parallel
def test_a_periodic_mesh_and_a_step():
    msh = basix_hm.periodic_box(COMM, [(0, 0), (1, 1)], 4, [0])
    step = interpolated(fem.functionspace(msh, ("DG", 0)), lambda x: 1 + 2 * (x[0] > 0.5))
    x = ufl.SpatialCoordinate(msh)[0]
    points = [(0, 0.3), (1, 0.3), (0.5, 0.3), (0.7, 0.3), (-2.3, 0.3)]
    assert_allclose(evaluate(step**2 + x, points), [5, 6, 5.5, 9.7, 9.7])


def test_expressions_without_a_value_at_a_point():
    msh = box(2, 2)
    uh, other = fem.Function(space(msh, 2)), fem.Function(space(box(2, 1), 2))
    at_points = fem.functionspace(msh, basix.ufl.quadrature_element("triangle", degree=2))
    squares = mesh.create_unit_square(COMM, 2, 2, mesh.CellType.quadrilateral)
    for error, words, expression in [
        (TypeError, "not Form", uh * ufl.dx),
        (TypeError, "not float", 1.0),
        (ValueError, "one mesh", uh * other),
        (ValueError, "test function", uh * ufl.TestFunction(uh.function_space)),
        (ValueError, "facet", uh * ufl.FacetNormal(msh)),
        (ValueError, "facet", ufl.jump(uh)),
        (ValueError, "free indices", uh.dx(ufl.Index())),
        (ValueError, "quadrature", fem.Function(at_points)),
        (ValueError, "triangles", ufl.SpatialCoordinate(squares)),
        (ValueError, "do not converge", ufl.div(ufl.grad(uh)).dx(0)),
    ]:
        with pytest.raises(error, match=words):
            evaluate(expression, (0.3, 0.3))
    with pytest.raises(TypeError, match="for a Function"):
        evaluate(2 * uh, (0.3, 0.3), (1, 0))

"""Forms on curved cells, against stock FFCx on exact polynomials and against NumPy."""

import basix
import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import (
    ball,
    disc,
    elevated,
    integrate,
    interpolated,
    irregular,
    largest,
    paired,
    polynomial,
    random_function,
    space,
    warped,
)
from ufl import avg, dot, dS, ds, dx, grad, inner, jump

import basix_hm
from basix_hm.fem.derivatives import derivatives_in
from basix_hm.mesh.cells import cell_indices

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize(
    ("m", "n", "degree", "geometry"),
    [(1, 2, 1, 2), (2, 2, 5, 3), (4, 2, 4, 6), (2, 3, 4, 2), (3, 3, 3, 3)],
)
def test_kernels_and_numpy_read_the_same_dofs(m, n, degree, geometry):
    msh = warped(n, 2, geometry, variant=basix.LagrangeVariant.gll_warped)
    u, cells = random_function(space(msh, m, degree=degree)), cell_indices(msh)
    X = np.array([[0.2, 0.3, 0.1], [0.6, 0.4, 0.0]])[:, :n].copy()
    ours = fem.Expression(grad(u), X).eval(msh, cells)
    assert largest(ours - derivatives_in(u, 1, cells, X[None])[..., 0]) < 1e-9 * largest(ours)


@pytest.mark.filterwarnings("ignore::basix_hm.AccuracyWarning")
@pytest.mark.parametrize(("make", "n", "degree"), [(disc, 2, 4), (ball, 3, 2)])
def test_all_measures_on_polynomials(make, n, degree):
    """These meshes have straight and curved cells, and facets between the two."""
    msh = make(4 - n, 5 - n)
    x, normal, V = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh), space(msh, 2, degree=degree)
    p = interpolated(fem.functionspace(msh, ("P", 2)), lambda x: np.exp(x[0]))
    exact = polynomial(x, degree, n), x[0] * x[1] + x[0] ** 2
    u, v = (interpolated(V, g) for g in exact)

    def form(u, v):
        return (
            (inner(grad(grad(u)), grad(grad(v))) + p.dx(0, 1) * u * v) * dx(degree=9)
            + ufl.div(normal) * dot(grad(u), normal) * v * ds(degree=9)
            + x[0] * avg(u.dx(0)) * v("-") * dS(degree=9)
        )

    expected = pytest.approx(integrate(form(*exact)), rel=1e-9)
    assert integrate(form(u, v)) == expected
    assert paired(form(u, ufl.TestFunction(V)), v) == expected
    assert paired(form(ufl.TrialFunction(V), ufl.TestFunction(V)), v, u) == expected


def test_the_dofs_of_a_curved_facet_agree_between_its_cells():
    msh = warped(2, 3, 3)
    u = random_function(space(msh, 2, degree=4))
    # The DOFs are means over the reference facet.
    slope = jump(grad(u), ufl.FacetNormal(msh)) / ufl.classes.FacetJacobianDeterminant(msh)
    mean = dS(degree=20)
    assert abs(integrate(slope * mean)) < 1e-9 * integrate(abs(slope) * mean)


def test_straight_cells_of_higher_degree_give_the_same():
    straight = irregular(2, 3)
    values = []
    for msh in (straight, elevated(straight, 4)):
        x = ufl.SpatialCoordinate(msh)
        u = interpolated(space(msh, 3, degree=4), lambda x: np.sin(x[0] + 2 * x[1]))
        h = ufl.CellDiameter(msh)
        values.append(integrate(ufl.exp(x[0]) * u.dx(0, 1) * dx + h * u * ds))
    assert values[0] == pytest.approx(values[1], rel=1e-10)


@pytest.mark.filterwarnings("ignore::basix_hm.AccuracyWarning")
def test_vector_and_mixed_spaces():
    msh = disc(2, 2)
    parts = [
        basix.ufl.element("RT", "triangle", 2),
        basix_hm.element("triangle", 2, degree=3, shape=(2,)),
    ]
    W, x = fem.functionspace(msh, basix.ufl.mixed_element(parts)), ufl.SpatialCoordinate(msh)
    w, exact = random_function(W), ufl.as_vector([x[0] ** 3, x[0] * x[1]])
    w.sub(1).interpolate(exact)
    flux = w.sub(0).collapse()

    def form(s, u, t, v):
        return (ufl.div(s) * v[1].dx(0) + dot(u, t) + inner(grad(u), grad(v))) * dx(degree=8)

    a = form(*ufl.TrialFunctions(W), *ufl.TestFunctions(W))
    assert paired(a, w, w) == pytest.approx(integrate(form(*[flux, exact] * 2)), rel=1e-10)


def test_the_volume_of_a_curved_cell_is_refused():
    msh = disc(1, 2)
    with pytest.raises(NotImplementedError, match="CellDiameter"):
        fem.form(ufl.CellVolume(msh) * fem.Function(space(msh, 2)) * dx)

"""Complex scalars. CI runs this file with a complex PETSc too."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import COMM, disc, integrate, irregular, laplacian, load, polynomial, space, value_at
from petsc4py import PETSc
from ufl import dx

import basix_hm
from basix_hm.hooks.assembly_mode import only_preconditioning

pytestmark = [pytest.mark.parallel, pytest.mark.complex]

# A complex factor where PETSc has complex numbers.
Z = 1 + 2j if np.issubdtype(PETSc.ScalarType, np.complexfloating) else 3.0


def test_forms_and_interpolation():
    msh = irregular(2, 3)
    V, (x, y) = space(msh, 3), ufl.SpatialCoordinate(msh)
    u, v = (fem.Function(V, dtype=np.complex128) for _ in range(2))
    u.interpolate(lambda x: x[0] ** 3 + 2j * x[1] ** 3)
    v.interpolate(1j * x**3 + y**3)
    product = 36 * (-1j + 2j)
    form = basix_hm.inner_grad(u, v, 3) * ufl.dx
    assert integrate(form, dtype=np.complex128) == pytest.approx(product)

    b = fem.assemble_vector(fem.form(ufl.action(laplacian(V, 3), u), dtype=np.complex128))
    assert COMM.allreduce(np.vdot(v.x.array, b.array)) == pytest.approx(product)
    assert value_at(u, (0.3, 0.6)) == pytest.approx(0.3**3 + 2j * 0.6**3)
    assert basix_hm.errornorm(u, x**3, 0) == pytest.approx(2 / 7**0.5)


def test_varying_terms_on_curved_cells_against_stock_ffcx():
    msh = disc(1, 2)
    V, (x, y) = space(msh, 2, degree=4), ufl.SpatialCoordinate(msh)
    exact, c = (x**3 + 1j * y**2, 2j * x * y + y), fem.Constant(msh, np.complex128(0.5 - 1j))
    u, v = (fem.Function(V, dtype=np.complex128) for _ in range(2))
    u.interpolate(exact[0])
    v.interpolate(exact[1])

    def form(u, v, w):
        factor = ufl.conditional(ufl.real(w) > 0.01, ufl.exp(w), abs(w) + ufl.imag(c * w))
        return (basix_hm.inner_grad(c * u, v, 2) + ufl.inner(factor * u.dx(0), w * v)) * dx(
            degree=8
        )

    expected = pytest.approx(integrate(form(*exact, exact[0]), dtype=np.complex128))
    test = ufl.TestFunction(V)
    b = fem.assemble_vector(fem.form(form(u, test, u), dtype=np.complex128))
    assert COMM.allreduce(np.vdot(v.x.array, b.array)) == expected
    with only_preconditioning():
        A = fem.assemble_matrix(fem.form(form(ufl.TrialFunction(V), test, u), dtype=np.complex128))
    count = len(u.x.array)
    local = A.to_scipy(ghosted=True)[:count, :count]
    assert COMM.allreduce(np.vdot(v.x.array, local @ u.x.array)) == expected


def test_interior_penalty_with_a_complex_weight():
    V = space(irregular(2, 4), 2)
    x, y = ufl.SpatialCoordinate(V.mesh)
    u, v, exact = ufl.TrialFunction(V), ufl.TestFunction(V), Z * (x**2 - y**2)
    F = 1e-6 * laplacian(V, 2) + basix_hm.interior_penalty(u, v, 1, Z, g=exact)
    uh = basix_hm.LinearProblem(*ufl.system(F), [basix_hm.clamped(V, exact)]).solve()
    assert basix_hm.errornorm(uh, exact, 0) < 1e-7


@pytest.mark.parametrize("solver", ["direct", "multigrid"])
@pytest.mark.parametrize("damping", [1.0, Z])
@pytest.mark.parametrize("m", [2, 3])
def test_solve(solver, damping, m, shared_path):
    msh = irregular(2, 8)
    V, exact = space(msh, m), Z * polynomial(ufl.SpatialCoordinate(msh), m, 2)
    a = laplacian(V, m) + 100 * damping * laplacian(V, 0)
    L, bcs = load(V, 100 * damping * exact), [basix_hm.clamped(V, exact)]
    uh = basix_hm.LinearProblem(a, L, bcs, solver=solver).solve()
    assert basix_hm.errornorm(uh, exact, 0) < 1e-7
    b = basix_hm.point_load(V, (0.3, 0.6), Z)
    expected = Z * np.conj(Z) * polynomial((0.3, 0.6), m, 2)
    assert b.dot(uh.x.petsc_vec) == pytest.approx(expected)
    basix_hm.write(shared_path / "u.vtu", uh)
    assert (b"u_imag" in (shared_path / "u.vtu").read_bytes()) == isinstance(Z, complex)


def test_eigenvalues_nonlinear_problems_and_their_results():
    V = space(irregular(2, 12), 2)
    bc, v = basix_hm.clamped(V), ufl.TestFunction(V)
    a, b = laplacian(V, 2), laplacian(V, 0)
    values, _ = basix_hm.EigenProblem(a, b, [bc], count=2).solve()
    damped, _ = basix_hm.EigenProblem(a + 10 * Z * b, b, [bc], count=2).solve()
    assert values[0] == pytest.approx(1294.93398, rel=0.15)
    assert damped == pytest.approx(values + 10 * Z, rel=1e-6)

    u, exact = fem.Function(V), Z * polynomial(ufl.SpatialCoordinate(V.mesh), 2, 2)
    F = (basix_hm.inner_grad(u, v, 2) + ufl.inner(u**2 - exact**2, v)) * ufl.dx
    basix_hm.NonlinearProblem(F, u, [basix_hm.clamped(V, exact)]).solve()
    assert basix_hm.evaluate(u, (0.3, 0.6))[0] == pytest.approx(Z * polynomial((0.3, 0.6), 2, 2))
    assert basix_hm.evaluate(u, (0.3, 0.6), (2, 0), recover=True)[0] == pytest.approx(1.78 * Z)

    problem = basix_hm.LinearProblem(a, load(V, Z), [bc])
    problem.solve()
    assert problem.reaction(bc) == pytest.approx(Z)


def test_complex_matrices_above_the_lowest_degree():
    V = space(irregular(2, 2), 2, degree=3)
    x, u = ufl.SpatialCoordinate(V.mesh)[0], fem.Function(V, dtype=np.complex128)
    u.interpolate(lambda x: (1 + 1j) * x[0] ** 3)
    integrand = basix_hm.inner_grad(ufl.TrialFunction(V), ufl.TestFunction(V), 2)
    for weight, expected in ((2 + 1j, 48 + 24j), (2 + 1j * x, 48 + 18j)):
        A = fem.assemble_matrix(fem.form(weight * integrand * ufl.dx, dtype=np.complex128))
        size = len(u.x.array)
        energy = np.vdot(u.x.array, A.to_scipy(ghosted=True)[:size, :size] @ u.x.array)
        assert COMM.allreduce(energy) == pytest.approx(expected)

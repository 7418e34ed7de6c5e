"""Cells or fields that defeat the factors: the answer is right, or the error names the cause."""

from math import factorial

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import box, irregular, laplacian, load, polynomial, side, solve, space

from basix_hm import (
    ConvergenceError,
    EigenProblem,
    LinearProblem,
    NonlinearProblem,
    clamped,
    element,
    errornorm,
    evaluate,
    inner_grad,
)

pytestmark = pytest.mark.filterwarnings("ignore::basix_hm.AccuracyWarning")
both_solvers = pytest.mark.parametrize("solver", ["direct", "multigrid"])


def squeezed(n, size, width, everywhere=True):
    """The unit box, with the cells after x = 1/2 that thin; or only those at the centre."""
    msh = box(n, size)
    x = msh.geometry.x
    moved = np.isclose(x[:, 0], 0.5 + 1 / size) & (everywhere | np.isclose(x[:, 1], 0.5))
    x[moved, 0] = 0.5 + width
    return msh


def right_or_refused(error_for, widths, cause):
    """The first width must be solved, and the last one refused."""
    solved = []
    for width in widths:
        try:
            assert error_for(width) < 1e-6, width
            solved.append(width)
        except ConvergenceError as error:
            assert cause in str(error)
    assert widths[0] in solved and widths[-1] not in solved


@both_solvers
@pytest.mark.parametrize(("m", "degree"), [(2, 3), (3, 7), (4, 8)])
def test_one_short_cell(m, degree, solver):
    """In 1D the element is exact at the vertices."""

    def error_for(width):
        uh = solve(space(squeezed(1, 8, width), m, degree=degree), m, 1.0, solver=solver)
        return abs(evaluate(uh, [0.5])[0] * 4**m * factorial(2 * m) - 1)

    widths = 10.0 ** -np.array([2, 3, 4, 4.5, 5, 7, 8, 9, 10, 14])
    right_or_refused(error_for, widths, "1 very short cell. The thinnest, near x = 0.5")


@pytest.mark.parametrize("everywhere", [True, pytest.param(False, marks=pytest.mark.parallel)])
@pytest.mark.parametrize(("m", "degree"), [(2, 2), (2, 4), (3, 3)])
def test_nearly_flat_cells(m, degree, everywhere):
    def error_for(width):
        V = space(squeezed(2, 4, width, everywhere), m, degree=degree)
        exact = polynomial(ufl.SpatialCoordinate(V.mesh), m, 2)
        return errornorm(solve(V, m, None, [clamped(V, exact)]), exact, 0)

    right_or_refused(error_for, [1e-3, 1e-4, 1e-5, 1e-8], "nearly flat cell")


@both_solvers
def test_a_stiff_inclusion_is_not_held_by_its_round_off(solver):
    """A clamped beam whose middle half is rigid: each end is a guided beam of length 1/4."""
    V = space(box(1, 8), 2)
    rigidity = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    a = rigidity * inner_grad(ufl.TrialFunction(V), ufl.TestFunction(V), 2) * ufl.dx

    def error_for(contrast):
        rigidity.interpolate(lambda x: np.where(abs(x[0] - 0.5) < 0.25, contrast, 1))
        uh = LinearProblem(a, load(V, 1.0), clamped(V), solver=solver).solve()
        return abs(evaluate(uh, [0.5])[0] * 8 * 4**4 - 1)

    right_or_refused(error_for, 10.0 ** np.array([8, 14, 17, 20, 23, 26, 29, 40]), "singular")


def test_the_other_problems_name_a_short_cell_too():
    V = space(squeezed(1, 8, 1e-7), 3, degree=7)
    a, u = laplacian(V, 3), fem.Function(V)
    for problem in (
        NonlinearProblem(ufl.action(a, u) - load(V, 1.0), u, clamped(V), solver="direct"),
        EigenProblem(a, laplacian(V, 0), clamped(V), count=1, solver="direct"),
    ):
        with pytest.raises(ConvergenceError, match="very short cell"):
            problem.solve()


def test_flat_cells_fail_after_few_iterations():
    V, iterations = space(squeezed(2, 12, 2e-6), 2, degree=4), []
    problem = LinearProblem(laplacian(V, 2), load(V, 1.0), clamped(V))
    problem.solver.setMonitor(lambda *_: iterations.append(1))
    with pytest.raises(ConvergenceError, match="24 nearly flat cells. The thinnest, near x = 0.5"):
        problem.solve()
    assert len(iterations) < 400 and problem.method == "direct"


def with_lagrange(shape=()):
    """A plate beside a Lagrange field without conditions: the space, the form, and the supports."""
    parts = element("triangle", 2), basix.ufl.element("P", "triangle", 3, shape=shape)
    W = fem.functionspace(irregular(2, 4), basix.ufl.mixed_element(list(parts)))
    (w, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    strain = (lambda U: ufl.sym(ufl.grad(U))) if shape else ufl.grad
    return W, (inner_grad(w, v, 2) + ufl.inner(strain(p), strain(q))) * ufl.dx, clamped(W.sub(0))


@pytest.mark.parallel
def test_a_constant_that_floats_in_one_field():
    W, a, bc = with_lagrange()
    (v, q), x, mean = (
        ufl.TestFunctions(W),
        ufl.SpatialCoordinate(W.mesh)[0],
        fem.Constant(W.mesh, 1.0),
    )
    problem = LinearProblem(a, (v + (12 * x - 6 + mean) * q) * ufl.dx, bc)
    with pytest.raises(ConvergenceError, match="a constant can be added to field 1"):
        problem.solve()
    mean.value = 0
    assert errornorm(problem.solve().sub(1).collapse(), 3 * x**2 - 2 * x**3 - 0.5, 0) < 1e-10


def test_a_field_that_can_turn_is_named():
    W, a, bc = with_lagrange(shape=(2,))
    with pytest.raises(ConvergenceError, match="too few supports, so field 1 can change"):
        LinearProblem(a, ufl.TestFunctions(W)[0] * ufl.dx, bc).solve()


def test_a_block_that_floats_is_named():
    V = space(irregular(2, 4), 2)
    Q = fem.functionspace(V.mesh, ("P", 1))
    a = [[laplacian(Q, 1), None], [None, laplacian(V, 2)]]
    with pytest.raises(ConvergenceError, match="too few supports, so field 0 can change"):
        LinearProblem(a, [None, load(V, 1.0)], clamped(V)).solve()


@pytest.mark.parametrize(
    "options",
    [{"pc_type": "lu"}, {"pc_type": "cholesky"}, {"pc_type": "jacobi", "ksp_max_it": 2}, {}],
)
def test_petsc_is_not_left_to_raise(options):
    V = space(box(1, 4), 2)
    rigidity, u = fem.Function(fem.functionspace(V.mesh, ("DG", 0))), fem.Function(V)
    rigidity.interpolate(lambda x: 1.0 * (abs(x[0] - 0.375) > 0.1))
    a = rigidity * inner_grad(ufl.TrialFunction(V), ufl.TestFunction(V), 2) * ufl.dx
    arguments = {"petsc_options": options | {"ksp_error_if_not_converged": True}}
    bc = clamped(V, facets=side(V.mesh, 0, 0))
    for problem in (
        LinearProblem(a, load(V, 1.0), bc, **arguments),
        NonlinearProblem(ufl.action(a, u) - load(V, 1.0), u, bc, **arguments),
    ):
        with pytest.raises(ConvergenceError):
            problem.solve()

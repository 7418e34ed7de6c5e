"""Newton's method where the solution is zero, and the work that it saves in loops and at bounds."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import (
    COMM,
    box,
    interpolated,
    irregular,
    laplacian,
    largest,
    load,
    side,
    space,
    value_at,
)

from basix_hm import (
    ConvergenceError,
    NonlinearProblem,
    clamped,
    element,
    errornorm,
    inner_grad,
    prescribed,
    value_dofs,
)
from basix_hm.checks.terms import examine

parallel = pytest.mark.parallel
both_solvers = pytest.mark.parametrize("solver", ["direct", "multigrid"])


def reported(capfd, *stages):
    """How often `progress` has reported each, since the last call."""
    lines = capfd.readouterr().err
    return COMM.bcast([lines.count(stage) for stage in stages])


@pytest.mark.parametrize(
    "options", [pytest.param({}, marks=parallel), {"snes_linesearch_type": "none"}]
)
def test_a_heated_plate_stays_flat_below_buckling(options):
    msh, in_plane = irregular(2, 4), basix.ufl.element("P", "triangle", 2, shape=(2,))
    W = fem.functionspace(msh, basix.ufl.mixed_element([element("triangle", 2), in_plane]))
    state, (heat, modulus, f) = fem.Function(W), (fem.Constant(msh, 0.0) for _ in range(3))
    w, U = ufl.split(state)
    strain = ufl.sym(ufl.grad(U)) + ufl.outer(ufl.grad(w), ufl.grad(w)) / 2 - heat * ufl.Identity(2)
    energy = modulus * ((inner_grad(w, w, 2) + 12 * ufl.inner(strain, strain)) / 2 - f * w)
    edge = mesh.locate_entities_boundary(msh, 1, lambda x: x[0] > -1)
    held = fem.dirichletbc(fem.Function(W), fem.locate_dofs_topological(W.sub(1), 1, edge))
    F = ufl.derivative(energy * ufl.dx, state)
    problem = NonlinearProblem(F, state, [clamped(W.sub(0)), held], petsc_options=options)
    for heat.value, modulus.value in ((0.1, 1), (0.1, 1), (0.37, 1), (1e-3, 2e11)):
        assert largest(problem.solve().x.array) < 1e-14 * heat.value
    # A load that is far below the thermal stress, but above its round-off, still counts.
    heat.value, deflections = 0.1, []
    for f.value in (1e-4, 1e-10):
        deflections.append(value_at(problem.solve().sub(0).collapse(), (0.5, 0.5)) / f.value)
    assert deflections[1] == pytest.approx(deflections[0], rel=1e-6)


@pytest.mark.parametrize("size", [4, pytest.param(9, marks=parallel)])
def test_a_plate_that_is_pressed_against_a_stop(size):
    V = space(box(2, size), 2)
    w = fem.Function(V)
    F = ufl.action(laplacian(V, 2), w) + load(V, 5.0)
    problem = NonlinearProblem(F, w, clamped(V), bounds=(0, None))
    for _ in range(2):
        assert largest(problem.solve().x.array) < 1e-14


def test_a_solution_decays_through_the_round_off_of_its_terms():
    V = space(irregular(1, 6), 2)
    u, old, v = interpolated(V, 1.0), fem.Function(V), ufl.TestFunction(V)
    F = (inner_grad(u, v, 2) + (1e-2 * (u - old) + ufl.exp(u) - 1) * v) * ufl.dx
    problem = NonlinearProblem(F, u)
    for step in range(12):
        old.x.array[:] = u.x.array
        problem.solve()
        if step > 2:
            assert value_at(u, [0.5]) == pytest.approx(
                value_at(old, [0.5]) / 101, rel=1e-5, abs=1e-14
            )


@pytest.mark.parametrize("scale", [1.0, 1e-20])
@pytest.mark.parametrize("with_sine", [True, False])
def test_steps_that_go_round_in_circles_are_not_taken_for_round_off(scale, with_sine):
    """Full steps never find u + 30 sin(u) = 2 from there, least of all with a poor Jacobian."""
    V = space(irregular(1, 4), 2)
    (u, v), s = (interpolated(V, 0.0), ufl.TestFunction(V)), fem.Constant(V.mesh, scale)
    linear = (inner_grad(u, v, 2) + (u - 2 * s) * v) * ufl.dx
    term = ufl.sin(u / s) if with_sine else ufl.tanh(100 * (u / s - 1))
    F, J = linear + 30 * s * term * v * ufl.dx(degree=4), ufl.derivative(linear, u)
    options = {"snes_linesearch_type": "none"}
    with pytest.raises(ConvergenceError):
        NonlinearProblem(F, u, J=J if with_sine else None, petsc_options=options).solve()


def test_a_term_that_feeds_another_field_is_not_taken_for_round_off():
    """The first step has p = 0, and F is linear along it but for the equation of p."""
    V, Q = (space(msh, 2) for msh in [irregular(1, 4)] * 2)
    u, p, v, q = fem.Function(V), fem.Function(Q), ufl.TestFunction(V), ufl.TestFunction(Q)
    F = [inner_grad(u, v, 2) + (u + p * u - 10) * v, inner_grad(p, q, 2) + (p - u**2) * q]
    NonlinearProblem([f * ufl.dx for f in F], [u, p]).solve()
    assert errornorm(u, 2, 0) < 1e-7 and errornorm(p, 4, 0) < 1e-7


def cahn_hilliard(**keywords):
    """The problem of one step, and the concentration before it."""
    V = space(irregular(2, 6), 2, degree=4)
    c = interpolated(V, lambda x: 0.2 + 0.4 * np.cos(np.pi * x[0]) * np.cos(2 * np.pi * x[1]))
    old, v = c.copy(), ufl.TestFunction(V)
    F = (c - old) / 2e-4 * v + (3 * c**2 - 1) * inner_grad(c, v, 1) + 0.01 * inner_grad(c, v, 2)
    return NonlinearProblem(F * ufl.dx(degree=10), c, prescribed(V, [1]), **keywords), old


@pytest.mark.parametrize("solver", [pytest.param("direct", marks=parallel), "multigrid"])
def test_a_loop_assembles_only_to_set_up_and_judges_once(solver, capfd, monkeypatch):
    judged, kernels = [], examine.Kernels
    monkeypatch.setattr(examine, "Kernels", lambda *args: judged.append(1) or kernels(*args))
    problem, old = cahn_hilliard(solver=solver, progress=True)
    for _ in range(8):
        old.x.array[:] = problem.u.x.array
        problem.solve()
    assert reported(capfd, "assembling", "setting up") == [1, 1] and len(judged) <= 3

    exact, before = cahn_hilliard(petsc_options={"snes_rtol": 1e-13})
    before.x.array[:] = old.x.array
    difference = exact.solve().x.array - problem.u.x.array
    assert largest(difference[value_dofs(old.function_space)]) < 1e-8


@both_solvers
@pytest.mark.parametrize("stiffness", [1e3, 1e7, 1e12])
def test_old_factors_do_not_hide_that_a_spring_has_gone(solver, stiffness):
    """They hold the tip, so all their corrections there are tiny."""
    V = space(irregular(1, 60), 2)
    w, v, k = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh, stiffness)
    F = (inner_grad(w, v, 2) - v) * ufl.dx + k * w * v * ufl.ds
    problem = NonlinearProblem(F, w, clamped(V, facets=side(V.mesh, 0, 0)), solver=solver)
    for k.value in (stiffness, 0, stiffness):
        assert value_at(problem.solve(), [1]) == pytest.approx(3 / 8 / (3 + k.value), abs=2e-9)


def test_factors_without_pivots_give_way_to_those_with():
    """Beyond its first eigenvalue, 500.56, the form is indefinite."""
    V = space(irregular(1, 8), 2, degree=5)
    u, x = fem.Function(V), ufl.SpatialCoordinate(V.mesh)[0]
    exact = (x - x**2) ** 2
    F = ufl.action(laplacian(V, 2), u) - load(V, 24 + 900 * (u - exact))
    assert errornorm(NonlinearProblem(F, u, clamped(V)).solve(), exact, 0) < 1e-10


@parallel
def test_a_contact_zone_takes_one_assembly_and_few_trials(capfd):
    """Without a guess its edge would cross some 200 cells. For the beam, see test_nonlinear.py."""
    V = space(irregular(1, 400), 2)
    u, x = fem.Function(V), ufl.SpatialCoordinate(V.mesh)[0]
    F = ufl.action(laplacian(V, 2), u) - load(V, 72.0 * 4**4)
    NonlinearProblem(F, u, clamped(V), bounds=(None, 1), progress=True).solve()
    s = ufl.min_value(4 * ufl.min_value(x, 1 - x), 1)
    assert errornorm(u, 3 * s**4 - 8 * s**3 + 6 * s**2, 0, degree=8) < 1e-5
    assemblies, trials = reported(capfd, "assembling", "enter or leave")
    assert assemblies == 1 and trials < 15

"""Loads and coefficients that jump or peak inside cells say so, and others are silent."""

import re
import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from helpers import COMM, box, interpolated, irregular, laplacian, load, space, warned
from ufl import And, conditional, ds, dx

import basix_hm
from basix_hm import clamped, inner_grad
from basix_hm.checks import data
from basix_hm.checks.data import check_data
from basix_hm.mesh.state import observing

parallel = pytest.mark.parallel
STOCK = {
    "petsc_options_prefix": "data_",
    "petsc_options": {"ksp_type": "gmres", "pc_type": "jacobi", "ksp_max_it": 1, "snes_max_it": 1},
}


def patch(msh, width, centre=0.5):
    """A load of total 1 on a square or a cube, and the constant that is its width."""
    w, c = fem.Constant(msh, width), fem.Constant(msh, centre)
    return np.prod(
        [conditional(abs(t - c) < w / 2, 1 / w, 0) for t in ufl.SpatialCoordinate(msh)]
    ), w


def totals(L, **kwargs):
    """The two integrals that the warning about a load gives."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        check_data(fem.form(L), **kwargs)
    (message,) = COMM.allreduce([str(w.message) for w in caught])
    return tuple(map(float, re.search(r"is (\S+) in the solve, but (\S+) with", message).groups()))


@parallel
@pytest.mark.parametrize("width, centre", [(0.05, 0.5), (0.01, 0.5), (1e-4, 0.4123)])
def test_a_patch_is_found_however_narrow(width, centre):
    V = space(box(2, 32), 2)
    L = load(V, patch(V.mesh, width, centre)[0])
    used, finer = totals(L)
    assembled = (
        fem.assemble_vector(fem.form(L)).array @ interpolated(V, lambda x: 1 + 0 * x[0]).x.array
    )
    assert used == pytest.approx(COMM.allreduce(assembled), rel=1e-3)
    assert used < 0.7 and finer == pytest.approx(1, rel=0.03)


@pytest.mark.parametrize("n", [1, 3])
def test_other_dimensions(n):
    V = space(irregular(n, 3), 1)
    assert totals(load(V, patch(V.mesh, 0.003, 0.4123)[0])) == pytest.approx((0, 1), rel=0.05)


def test_loads_of_other_shapes():
    V = space(irregular(2, 6), 1)
    v, (x, y), w = ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh), 1e-3
    r2 = (x - 0.41) ** 2 + (y - 0.37) ** 2
    level = fem.Function(fem.functionspace(V.mesh, ("P", 2)))
    level.interpolate(lambda x: (x[0] - 0.41) ** 2 + (x[1] - 0.37) ** 2)
    for L, total in [
        (conditional(ufl.sqrt(r2) < w, v, 0) * dx, np.pi * w**2),
        (conditional(level < w**2, 1, 0) * v * dx, np.pi * w**2),
        (v * ufl.exp(-r2 / w**2) * dx, np.pi * w**2),
        (v / (w**2 + r2) ** 2 * dx, np.pi / w**2),
        (w * x * v * dx + v * ufl.sign(y - 0.3) * dx - v * ufl.sign(y - 0.3 - w) * dx, 2.5 * w),
        (ufl.max_value(0, w - abs(x - 0.41)) * v * ds, 2 * w**2),
    ]:
        assert totals(L)[1] == pytest.approx(total, rel=0.03)
    assert totals(ufl.cos(150 * x) ** 2 * v * dx(degree=4), waves=True)[1] == pytest.approx(
        0.5, 0.02
    )


@parallel
def test_every_way_to_assemble_warns_once():
    def routes(V, f):
        u, v, bcs = fem.Function(V), ufl.TestFunction(V), [clamped(V)]
        a, L = laplacian(V, 2), load(V, f)
        F = inner_grad(u, v, 2) * dx - L
        yield lambda: basix_hm.LinearProblem(a, L, bcs).solve()
        yield lambda: basix_hm.NonlinearProblem(F, u, bcs=bcs).solve()
        yield lambda: petsc.LinearProblem(a, L, bcs=bcs, **STOCK).solve()
        yield lambda: petsc.NonlinearProblem(F, u, bcs=bcs, **STOCK).solve()
        yield lambda: fem.assemble_vector(fem.form(L))
        yield lambda: petsc.assemble_vector(fem.form([L, L]), kind="mpi")

    for i in range(6):
        V = space(box(2, 4), 2)
        route = list(routes(V, patch(V.mesh, 0.3)[0]))[i]
        with warned("The load varies too sharply"):
            route()
            route()


@parallel
def test_a_load_is_checked_again_only_when_it_changes(monkeypatch):
    V, calls, may_jump = space(box(2, 8), 2), [], data.may_jump
    monkeypatch.setattr(data, "may_jump", lambda *args: calls.append(1) or may_jump(*args))
    f, width = patch(V.mesh, 0.5)
    problem = basix_hm.LinearProblem(laplacian(V, 2), load(V, f), [clamped(V)])
    with warned(None):
        problem.solve()
        problem.solve()
    assert len(calls) == 1
    width.value = 0.3
    with warned("load varies"):
        problem.solve()


@parallel
def test_coefficients():
    def hinged(width):
        V = space(box(2, 8), 2)
        x, w = ufl.SpatialCoordinate(V.mesh)[0], fem.Constant(V.mesh, width)
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        return V, conditional(abs(x - 0.5) < w / 2, 1e-3, 1) * inner_grad(u, v, 2) * dx

    # The hinge hardly changes the integral of the stiffness, but it doubles that of its inverse.
    with warned("A coefficient of the form varies .* about 50%"):
        fem.assemble_matrix(fem.form(hinged(1e-3)[1]))
    with warned(None):
        fem.assemble_matrix(fem.form(hinged(0.25)[1]))
    V = space(box(2, 4), 2)
    mass = patch(V.mesh, 0.3)[0] * ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * dx
    with warned("A coefficient"):
        basix_hm.EigenProblem(laplacian(V, 2), mass, [clamped(V)], count=1).solve()


@parallel
def test_data_that_the_cells_resolve_is_silent():
    V = space(box(2, 32), 1)
    v, (x, y) = ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    cells = mesh.locate_entities(V.mesh, 2, lambda x: x[0] < 0.2)
    left = dx(1, subdomain_data=mesh.meshtags(V.mesh, 2, cells, 1))
    angle = conditional(ufl.atan2(y - 0.5, x - 0.3) < 0, 0, 1)
    harmonic = ufl.div(ufl.grad(angle * ufl.ln((x - 0.3) ** 2 + (y - 0.5) ** 2)))
    forms = [
        conditional(And(x * x < 0.25, y > x), ufl.exp(-50 * y**2) / (1 + x), 0) * v * dx,
        conditional((x - 0.5) ** 2 + (y - 0.5) ** 2 < 0.16, 1, 0) * v * dx(degree=4),
        patch(V.mesh, 0.01)[0] * v * left,
        harmonic * v * dx(degree=2),
    ]
    with warned(None):
        check_data(fem.form(forms))


def test_facets_along_a_jump_are_not_cut():
    V = space(box(2, 10), 1)
    x = ufl.SpatialCoordinate(V.mesh)[0]
    with warned(None), observing(V.mesh) as record:
        check_data(fem.form(conditional(x < 0.7, 1, 1e3) * ufl.avg(ufl.TestFunction(V)) * ufl.dS))
    assert record.cut_share == 0


def test_a_small_jump_inside_cells_is_noted_for_extrapolation():
    V = space(box(2, 32), 1)
    x, step = ufl.SpatialCoordinate(V.mesh)[0], fem.Constant(V.mesh, 0.5)
    L = fem.form(load(V, conditional(x < step, 1, 0) + ufl.exp(-400 * x**2)))
    for step.value, share in ((0.5, 0), (0.502, 1 / 32 / 0.55)):
        with warned(None), observing(V.mesh) as record:
            check_data(L)
        assert record.cut_share == pytest.approx(share, rel=0.2)


def test_forms_that_cannot_jump_are_never_evaluated(monkeypatch):
    monkeypatch.delattr(data, "may_jump")
    V = space(box(2, 2), 1)
    u, x = fem.Function(V), ufl.SpatialCoordinate(V.mesh)[0]
    # Contact depends on the solution, and is no data.
    with warned(None):
        check_data(fem.form(load(V, ufl.sin(x) * x**2 + ufl.max_value(u - x, 0))))

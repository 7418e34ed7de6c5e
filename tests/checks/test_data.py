"""Loads and coefficients that jump or peak inside cells say so, and others are silent."""

import re
import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from helpers import COMM, box, disc, interpolated, irregular, laplacian, load, space, warned
from ufl import And, conditional, ds, dx

import basix_hm
from basix_hm import clamped, inner_grad
from basix_hm.checks.data import check_data
from basix_hm.fem.cut_cells.formula import Formula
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


def assembled_total(V, L):
    with warnings.catch_warnings(action="ignore"):
        b = fem.assemble_vector(fem.form(L))
    return COMM.allreduce(b.array @ interpolated(V, lambda x: 1 + 0 * x[0]).x.array)


@parallel
@pytest.mark.parametrize("width, centre", [(0.05, 0.5), (0.01, 0.5), (1e-4, 0.4123)])
def test_a_patch_is_found_however_narrow(width, centre):
    V = space(box(2, 32), 2)
    L = load(V, patch(V.mesh, width, centre)[0])
    used, finer = totals(L)
    assert used == pytest.approx(assembled_total(V, L), rel=1e-3)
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
    waves = totals(ufl.cos(160 * x) ** 2 * v * dx(degree=2), waves=True)
    assert waves[1] == pytest.approx(0.5 + np.sin(320) / 640, rel=0.005)


def test_any_way_to_write_a_peak():
    V = space(irregular(2, 6), 1)
    (x, y), w = ufl.SpatialCoordinate(V.mesh), 1e-3
    by_cell = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    by_cell.x.array[:] = w
    r = ufl.sqrt(r2 := (x - 0.41) ** 2 + (y - 0.37) ** 2)
    for f, total in [
        (np.e ** (-r2 / w**2), np.pi * w**2),
        ((1 + r2 / w**2) ** fem.Constant(V.mesh, -3.0), np.pi * w**2 / 2),
        (conditional(r2 < by_cell**2, 1, 0), np.pi * w**2),
        (ufl.exp(-r2 / by_cell**2), np.pi * w**2),
        (1 / ufl.cosh(r / w) ** 2, 2 * np.pi * np.log(2) * w**2),
        (conditional(ufl.exp(-r2 / w**2) > 0.5, 1, 0), np.pi * np.log(2) * w**2),
        (conditional(abs(r - 0.3) < w, 1, 0), 1.2 * np.pi * w),
        (ufl.tanh(20 * (x - 0.4) / w) - ufl.tanh(20 * (x - 0.4 - w) / w), 2 * w),
    ]:
        assert totals(f * ufl.TestFunction(V) * dx)[1] == pytest.approx(total, rel=0.01), f


@parallel
def test_curved_cells():
    V = space(disc(2, 4), 1)
    x, edge = ufl.SpatialCoordinate(V.mesh)[0], fem.Constant(V.mesh, 0.99)
    L = load(V, conditional(x > edge, 1, 0))
    for edge.value in (2.0, -2.0):
        with warned(None):
            check_data(fem.form(L))
    # Most of this segment lies between a chord and its arc.
    edge.value = 0.99
    segment = np.arccos(0.99) - 0.99 * np.sqrt(1 - 0.99**2)
    assert totals(L)[1] == pytest.approx(segment, rel=0.01)


@pytest.mark.parametrize("degree", [4, 5, 7])
def test_a_jump_along_the_faces_of_tetrahedra(degree):
    V = space(box(3, 2), 1)
    x, y, _ = ufl.SpatialCoordinate(V.mesh)
    L = load(V, conditional(x < 0.5, y ** (degree - 1), 0))
    assert assembled_total(V, L) == pytest.approx(0.5 / degree, rel=1e-12)


@pytest.mark.slow
def test_the_default_rule_keeps_the_order_of_a_high_degree():
    def error(size):
        V = space(box(2, size), 2, degree=10)
        x, y = ufl.SpatialCoordinate(V.mesh)
        exact = ufl.sin(9 * x + 7 * y)
        L = 130**2 * ufl.inner(exact, ufl.TestFunction(V)) * dx
        uh = basix_hm.LinearProblem(laplacian(V, 2), L, [clamped(V, exact)]).solve()
        return basix_hm.errornorm(uh, exact, 2)

    assert np.log2(error(4) / error(8)) > 8.5


@parallel
def test_every_way_to_solve_warns_once():
    def routes(V, f):
        u, v, bcs = fem.Function(V), ufl.TestFunction(V), [clamped(V)]
        a, L = laplacian(V, 2), load(V, f)
        F = inner_grad(u, v, 2) * dx - L
        yield lambda: basix_hm.LinearProblem(a, L, bcs).solve()
        yield lambda: basix_hm.NonlinearProblem(F, u, bcs=bcs).solve()
        yield lambda: petsc.LinearProblem(a, L, bcs=bcs, **STOCK).solve()
        yield lambda: petsc.NonlinearProblem(F, u, bcs=bcs, **STOCK).solve()

    for i in range(4):
        V = space(box(2, 4), 2)
        route = list(routes(V, patch(V.mesh, 0.3)[0]))[i]
        with warned("The load varies too sharply"):
            route()
            route()


@parallel
@pytest.mark.parametrize("is_petsc", [False, True])
def test_each_rank_that_assembles_a_vector_warns_at_most_once(is_petsc):
    V = space(box(2, 4), 2)
    L = fem.form(load(V, patch(V.mesh, 0.3)[0]))
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(2):
            petsc.assemble_vector([L, L], kind="mpi") if is_petsc else fem.assemble_vector(L)
    assert len(caught) <= 1 <= COMM.allreduce(len(caught))
    assert all("The load varies too sharply" in str(w.message) for w in caught)


@parallel
def test_a_rank_may_assemble_a_vector_alone():
    V = space(box(2, 32), 1)
    (x, y), radius = ufl.SpatialCoordinate(V.mesh), fem.Constant(V.mesh, 0.3)
    L = fem.form(load(V, conditional(x**2 + y**2 < radius**2, 1, 0), degree=6))
    b, one = fem.create_vector(V), interpolated(V, lambda x: 1 + 0 * x[0])
    # For some radii a rank has only the rim of the patch, which is no reason to warn.
    for radius.value in np.linspace(0.4, 1, 13):
        b.array[:] = 0
        with warned(None):
            for rank in range(COMM.size):
                if COMM.rank == rank:
                    fem.assemble_vector(b.array, L)
                COMM.Barrier()
        total = COMM.allreduce(b.array @ one.x.array)
        assert total == pytest.approx(np.pi * radius.value**2 / 4, rel=0.01)


@parallel
def test_a_load_is_checked_again_only_when_it_changes(monkeypatch):
    V, calls, acts_in = space(box(2, 8), 2), [], Formula.acts_in
    monkeypatch.setattr(Formula, "acts_in", lambda *args: calls.append(1) or acts_in(*args))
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


def test_a_stiffness_may_vanish_at_the_rim_but_not_dip_inside():
    V = space(irregular(2, 8), 2)
    x, u, v = ufl.SpatialCoordinate(V.mesh)[0], ufl.TrialFunction(V), ufl.TestFunction(V)
    with warned(None):
        check_data(fem.form((1 - x**2) ** 1.5 * inner_grad(u, v, 2) * dx))
    groove = 1 - 0.999 * np.e ** (-1e6 * (x - 0.4) ** 2)
    with warned("A coefficient"):
        check_data(fem.form(groove * inner_grad(u, v, 2) * dx))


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
    monkeypatch.delattr(Formula, "acts_in")
    V = space(box(2, 2), 1)
    u, x = fem.Function(V), ufl.SpatialCoordinate(V.mesh)[0]
    # Contact depends on the solution, and is no data.
    with warned(None):
        check_data(fem.form(load(V, ufl.sin(x) * x**2 + ufl.max_value(u - x, 0))))

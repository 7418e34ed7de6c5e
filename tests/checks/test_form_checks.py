"""Forms and meshes that the element cannot resolve say so, and valid ones are silent."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from helpers import (
    COMM,
    bent,
    box,
    disc,
    irregular,
    irregular_arrays,
    laplacian,
    load,
    make_mesh,
    side,
    space,
    value_at,
    warned,
    warped,
)
from ufl import avg, div, dS, ds, dx, grad, inner, jump

import basix_hm
from basix_hm import LinearProblem, clamped, inner_grad, interior_penalty

parallel = pytest.mark.parallel
LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
CENTRE = 1.265319087e-3


def arguments(msh, m, **kwargs):
    V = space(msh, m, **kwargs)
    return V, ufl.TrialFunction(V), ufl.TestFunction(V)


def laplace(w):
    return div(grad(w))


def stock(a, V, bcs=None):
    bcs = [clamped(V)] if bcs is None else bcs
    return petsc.LinearProblem(
        a, load(V, 1.0), bcs=bcs, petsc_options_prefix="c_", petsc_options=LU
    )


def ours(a, V, bcs=None):
    return LinearProblem(a, load(V, 1.0), [clamped(V)] if bcs is None else bcs)


def assemble(a):
    fem.assemble_matrix(fem.form(a))


@parallel
def test_the_square_of_the_laplacian():
    V, u, v = arguments(irregular(2, 16), 2)
    a = (laplace(u) * laplace(v) + u * v) * dx
    for _ in range(2):
        with pytest.raises(basix_hm.ConvergenceError, match=r"inner_grad\(u, v, 2\)\*dx"):
            ours(a, V).solve()
    with warned("does not control all derivatives of order m=2"):
        stock(a, V).solve()
        assemble(a)
    with warned(None):
        uh = ours((inner_grad(u, v, 2) + u * v) * dx, V).solve()
    assert value_at(uh, (0.5, 0.5)) == pytest.approx(0.00134, rel=0.02)


FAULTY = {
    "Swift-Hohenberg": (2, 2, lambda u, v, x: (u + laplace(u)) * (v + laplace(v)) * dx),
    "sixth order": (3, 3, lambda u, v, x: inner(grad(laplace(u)), grad(laplace(v))) * dx),
    "one axis": (1, 2, lambda u, v, x: u.dx(0) * v.dx(0) * dx),
    "coarse quadrature": (3, 2, lambda u, v, x: inner_grad(u, v, 3) * dx(degree=1)),
    "half the domain": (
        2,
        2,
        lambda u, v, x: (
            (laplace(u) * laplace(v) + ufl.max_value(x[0] - 0.5, 0) * inner_grad(u, v, 2)) * dx
        ),
    ),
}


@pytest.mark.parametrize("name", FAULTY)
def test_other_forms_without_control(name):
    m, n, form = FAULTY[name]
    V, u, v = arguments(irregular(n, 3), m)
    with warned("does not control"):
        assemble(form(u, v, ufl.SpatialCoordinate(V.mesh)))


@parallel
def test_blocks_and_subdomains_are_judged_one_by_one():
    V, u, v = arguments(irregular(2, 6), 2)
    cells = mesh.locate_entities(V.mesh, 2, lambda x: np.full(x.shape[1], True))
    right = mesh.compute_midpoints(V.mesh, 2, cells)[:, 0] > 0.8
    dX = dx(subdomain_data=mesh.meshtags(V.mesh, 2, cells, right.astype(np.int32)))
    good, bad = inner_grad(u, v, 2), laplace(u) * laplace(v)
    with warned(None):
        assemble(good * dX + bad * dX(1))
        petsc.assemble_matrix(fem.form([[good * dx, bad * dx], [None, good * dx]]), kind="nest")
    with warned("does not control"):
        assemble(good * dX(0) + bad * dX(1))


def test_the_biharmonic_demo_of_dolfinx_is_told_what_to_drop():
    V, u, v = arguments(box(2, 16), 2)
    n, h = ufl.FacetNormal(V.mesh), avg(ufl.CellDiameter(V.mesh))
    a = laplace(u) * laplace(v) * dx + 8 / h * jump(grad(u), n) * jump(grad(v), n) * dS
    a -= (avg(laplace(u)) * jump(grad(v), n) + jump(grad(u), n) * avg(laplace(v))) * dS
    with warned("Drop the facet terms"):
        with pytest.raises(basix_hm.ConvergenceError, match="Drop the facet terms"):
            ours(a, V, [basix_hm.simply_supported(V)]).solve()
    # With the jumps of u itself, and the boundary, it is a full interior penalty method.
    a += 8 / h**3 * jump(u) * jump(v) * dS
    h = ufl.CellDiameter(V.mesh)
    slope_u, slope_v = inner(grad(u), n), inner(grad(v), n)
    a += (16 / h * slope_u * slope_v + 16 / h**3 * u * v) * ds
    a -= (laplace(u) * slope_v + slope_u * laplace(v)) * ds
    with warned(None):
        assert value_at(ours(a, V).solve(), (0.5, 0.5)) == pytest.approx(CENTRE, rel=0.1)


def test_an_element_of_too_low_an_order():
    V, u, v = arguments(irregular(2, 2), 2)
    with warned(r"element\(cell, 3\)"):
        assemble((inner_grad(u, v, 3) + u * v) * dx)


@pytest.mark.parametrize("degree, size, rtol", [(2, 24, 0.03), (4, 8, 1e-3)])
def test_a_shallow_shell_is_silent_and_right(degree, size, rtol):
    msh, thickness = irregular(2, size), 1e-3
    ours, stock = basix_hm.element("triangle", 2, degree=degree), ("P", "triangle", degree)
    elements = [ours, *2 * [basix.ufl.element(*stock)]]
    W = fem.functionspace(msh, basix.ufl.mixed_element(elements))
    (w, *U), (v, *Z) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    t, curvature = (fem.Constant(msh, c) for c in (thickness, 10 * thickness))

    def strain(w, U):
        return ufl.sym(grad(ufl.as_vector(U))) + curvature * w * ufl.Identity(2)

    a = (t**3 / 12 * inner_grad(w, v, 2) + t * inner(strain(w, U), strain(v, Z))) * dx
    x, y = ufl.SpatialCoordinate(msh)
    L = inner(ufl.sin(np.pi * x) * ufl.sin(np.pi * y), v) * dx
    # Each edge rests on a wall that holds it along its length, but not across.
    bcs = [basix_hm.simply_supported(W.sub(0))]
    for axis, value in np.ndindex(2, 2):
        dofs = fem.locate_dofs_topological(W.sub(2 - axis), 1, side(msh, axis, value))
        bcs.append(fem.dirichletbc(fem.Function(W), dofs))
    with warned(None):
        centre = value_at(LinearProblem(a, L, bcs).solve().sub(0), (0.5, 0.5))
    stiffness = thickness**3 * (4 * np.pi**4 / 12 + 100)
    assert centre == pytest.approx(1 / stiffness, rel=rtol)


@parallel
def test_curved_cells_are_judged_as_straight_ones():
    V, u, v = arguments(warped(2, 6, 2), 2)
    faint = 1e-8 * laplacian(V, 2)
    with warned(None):
        ours(faint + interior_penalty(u, v, 1), V).solve()
    for a, pattern in [
        (faint + inner_grad(u, v, 1) * dx, "outweighs"),
        (inner(laplace(u), laplace(v)) * dx, "does not control"),
        (laplacian(V, 2) + inner(u.dx(0, 0), v.dx(0, 0)) * ds, "beam"),
    ]:
        with warned(pattern):
            assemble(a)
    # This form is only suspect, so the jumps of its solution decide, and they are small.
    V, u, v = arguments(disc(3, 4), 2, degree=4)
    with warned(None):
        uh = ours(inner(laplace(u), laplace(v)) * dx, V).solve()
    assert value_at(uh, (0, 0)) == pytest.approx(1 / 64, rel=1e-3)


def test_valid_forms_are_silent():
    V, u, v = arguments(irregular(2, 8), 2)
    H, G = grad(grad(u)), grad(grad(v))
    plywood = 25 * H[0, 0] * G[0, 0] + H[1, 1] * G[1, 1] + 2 * H[0, 1] * G[0, 1]
    W, w, z = arguments(V.mesh, 2, shape=(2,))
    _, p, q = arguments(irregular(1, 4), 3)
    with warned(None):
        ours((plywood + 1e9 * u * v) * dx, V).solve()
        assemble(inner_grad(u, v, 1) * dx)
        assemble(inner(grad(ufl.sym(grad(w))), grad(ufl.sym(grad(z)))) * dx)
        assemble((1e-12 * inner_grad(p, q, 3) + inner_grad(p, q, 1)) * dx)


def test_a_form_that_nearly_lacks_control():
    V, u, v = arguments(irregular(2, 12), 2)
    with warned("far more weakly"):
        ours((1e-4 * inner_grad(u, v, 2) + laplace(u) * laplace(v)) * dx, V).solve()


def perturbed(m, k, n, size):
    """1e-8 (-Laplace)^m u + (-Laplace)^k u = f for a known u: V, u, v, the top term, L, u."""
    V, u, v = arguments(bent(n, size), m)
    x = ufl.SpatialCoordinate(V.mesh)
    f = exact = np.prod([t * (1 - t) for t in x]) ** m
    for _ in range(k):
        f = -laplace(f)
    return V, u, v, 1e-8 * laplacian(V, m), f * v * dx(degree=2 * m + 2), exact


def relative_error(uh, exact):
    V = uh.function_space
    return basix_hm.errornorm(uh, exact, 0) / basix_hm.errornorm(fem.Function(V), exact, 0)


@pytest.mark.parametrize(
    "m, k, n, size, bound",
    [pytest.param(2, 1, 2, 16, 3e-3, marks=parallel), (3, 2, 2, 16, 0.02), (2, 1, 3, 8, 0.06)],
)
def test_a_dominant_term_warns_and_interior_penalty_cures_it(m, k, n, size, bound):
    V, u, v, top, L, exact = perturbed(m, k, n, size)
    with warned(rf"interior_penalty\(u, v, {k}"):
        plain = LinearProblem(top + inner_grad(u, v, k) * dx, L, [clamped(V)]).solve()
    with warned(None):
        cured = LinearProblem(top + interior_penalty(u, v, k), L, [clamped(V)]).solve()
    assert relative_error(plain, exact) > 0.3 and relative_error(cured, exact) < bound


def test_lower_order_alone_warns_at_a_solve_unless_the_element_has_its_dofs():
    V, u, v = arguments(irregular(2, 6), 2)
    with warned("interior_penalty"):
        stock(laplacian(V, 1), V).solve()
    V = space(V.mesh, 3)
    with warned(None):
        stock(1e-8 * laplacian(V, 3) + laplacian(V, 1), V).solve()


def test_interior_penalty_with_data_a_jumping_weight_and_stretched_cells():
    points, cells = irregular_arrays(2, 4, jitter=0)
    V, u, v = arguments(make_mesh(points * [1, 0.02], cells), 2)
    x = ufl.SpatialCoordinate(V.mesh)[0]
    weight = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    weight.interpolate(lambda x: np.where(x[0] < 0.5, 1.0, 1e3))
    # The flux is continuous. The long sides are free, and at the right end u is not zero.
    exact = ufl.conditional(x < 0.5, x, 0.5 + (x - 0.5) / 1e3)
    ends = np.union1d(side(V.mesh, 0, 0), side(V.mesh, 0, 1))
    held = ds(1, subdomain_data=mesh.meshtags(V.mesh, 1, ends, 1))
    g = 0.5005 * x
    V, u, v = arguments(V.mesh, 1)
    uh = LinearProblem(*ufl.system(interior_penalty(u, v, 1, weight, held, g=g))).solve()
    assert relative_error(uh, exact) < 1e-7


@parallel
def test_interior_penalty_that_contradicts_the_conditions():
    for data, part in ((1.0, False), (0.0, True)):
        V, u, v = arguments(irregular(2, 4), 2)
        bc = clamped(V, data, side(V.mesh, 0, 0) if part else None)
        with warned("imposes zero on the whole boundary"):
            ours(1e-8 * laplacian(V, 2) + interior_penalty(u, v, 1), V, [bc]).solve()


def test_interior_penalty_covers_its_own_term_alone():
    V, u, v = arguments(irregular(2, 8), 2, shape=(2,))
    x, n = ufl.SpatialCoordinate(V.mesh), ufl.FacetNormal(V.mesh)
    lam, covered = fem.Constant(V.mesh, 1.0), fem.Constant(V.mesh, 0.0)
    exact = (ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])) ** 2 * ufl.as_vector([1, 0.5])
    a = (1e-6 * inner_grad(u, v, 2) + lam * div(u) * div(v)) * dx + interior_penalty(u, v, 1)
    # The facet terms of the manual.
    h = ufl.CellVolume(V.mesh) / ufl.FacetArea(V.mesh)
    U, W = jump(u, n), jump(v, n)
    a += covered * lam * (20 * avg(1 / h) * U * W - avg(div(u)) * W - U * avg(div(v))) * dS
    U, W = inner(u, n), inner(v, n)
    a += covered * lam * (20 / h * U * W - div(u) * W - U * div(v)) * ds
    L = inner(-laplace(exact) - lam * grad(div(exact)), v) * dx(degree=4)
    problem = LinearProblem(a, L, [clamped(V)])
    for lam.value, covered.value in ((1, 0), (10, 1)):
        with warned(None):
            assert relative_error(problem.solve(), exact) < 0.05
    covered.value = 0
    with warned("cover only a part"):
        assert relative_error(problem.solve(), exact) > 0.4


def plate(u, v):
    return 0.7 * inner_grad(u, v, 2) + 0.3 * laplace(u) * laplace(v)


@parallel
def test_a_beam_on_facets_vanishes():
    V, u, v = arguments(box(2, 32), 2)
    y, EI = ufl.SpatialCoordinate(V.mesh)[1], fem.Constant(V.mesh, 0.0)
    beam = ufl.conditional(abs(y - 0.5) < 1e-9, EI, 0) * avg(u.dx(0, 0)) * avg(v.dx(0, 0))
    problem = ours(plate(u, v) * dx + beam * dS, V, [basix_hm.simply_supported(V)])
    with warned(None):
        problem.solve()
    EI.value = 10
    with warned("strip of cells"):
        assert value_at(problem.solve(), (0.5, 0.5)) > 5 * 6.5618e-4


def test_other_facet_terms_of_order_m():
    V, u, v = arguments(irregular(2, 4), 2)
    with warned("torsion"):
        assemble(laplacian(V, 2) + u.dx(0, 1) * v.dx(0, 1) * ds)
    # A string needs only the values at the vertices, and a penalty leaves smooth functions alone.
    with warned(None):
        assemble(
            laplacian(V, 2) + u.dx(0) * v.dx(0) * ds + jump(laplace(u)) * jump(laplace(v)) * dS
        )


@pytest.mark.parametrize("lines, centre", [((0.5, 0.5), 6.5618e-4), ((0.001, 0.999), 4.3405e-3)])
def test_a_strip_of_cells_is_a_beam(lines, centre):
    msh, width = box(2, 32), 0.002
    ends = np.array(lines) + [-width / 2, width / 2] * np.array(1 if lines[0] == 0.5 else -1)
    rows = [15 / 32, 17 / 32] if lines[0] == 0.5 else [1 / 32, 31 / 32]
    msh.geometry.x[:, 1] = np.interp(msh.geometry.x[:, 1], [0, *rows, 1], [0, *ends, 1])
    V, u, v = arguments(msh, 2)
    y, (first, second) = ufl.SpatialCoordinate(msh)[1], (fem.Constant(msh, t) for t in lines)
    EI = ufl.conditional(ufl.min_value(abs(y - first), abs(y - second)) < width / 2, 10, 0)
    a = (plate(u, v) + EI / width * u.dx(0, 0) * v.dx(0, 0)) * dx
    walls = None if lines[0] == 0.5 else np.union1d(side(msh, 0, 0), side(msh, 0, 1))
    with warned(None):
        uh = ours(a, V, [basix_hm.simply_supported(V, facets=walls)]).solve()
    assert value_at(uh, (0.5, 0.5)) == pytest.approx(centre, rel=0.01)


def test_the_boundary_term_for_data_on_a_simple_support():
    V, u, v = arguments(bent(2, 16), 2)
    (x, y), n = ufl.SpatialCoordinate(V.mesh), ufl.FacetNormal(V.mesh)
    g, t = ufl.sin(np.pi * x) * ufl.sinh(np.pi * y) / np.sinh(np.pi), ufl.perp(n)
    L = -inner(grad(grad(g)) * t, t) * inner(grad(v), n) * ds
    uh = LinearProblem(laplacian(V, 2), L, [basix_hm.simply_supported(V, g)]).solve()
    assert value_at(uh, (0.5, 0.5)) == pytest.approx(0.19927, rel=0.01)


def test_the_boundary_term_of_a_curved_wall():
    points, cells = irregular_arrays(2, 40, jitter=0)
    x, y = 2 * points.T - 1
    disc = np.column_stack([x * np.sqrt(1 - y**2 / 2), y * np.sqrt(1 - x**2 / 2)])
    V, u, v = arguments(make_mesh(disc, cells), 2)
    n = ufl.FacetNormal(V.mesh)
    a = laplacian(V, 2) + inner(grad(u), n) * inner(grad(v), n) * ds
    with warned(None):
        uh = ours(a, V, [basix_hm.simply_supported(V)]).solve()
    assert value_at(uh, (0, 0)) == pytest.approx(3 / 64, rel=0.01)


def test_a_form_that_was_compiled_without_a_mesh():
    V = space(irregular(2, 2), 2)
    W = ufl.FunctionSpace(ufl.Mesh(V.mesh.ufl_domain().ufl_coordinate_element()), V.ufl_element())
    u, v = ufl.TrialFunction(W), ufl.TestFunction(W)
    compiled = fem.compile_form(COMM, (laplace(u) * laplace(v) + u * v) * dx)
    with warned("does not control"):
        fem.assemble_matrix(fem.create_form(compiled, [V, V], V.mesh, {}, {}, {}))


def test_the_driven_cavity():
    V, _, v = arguments(box(2, 48), 2)
    psi, Re = fem.Function(V), fem.Constant(V.mesh, 0.0)
    convection = laplace(psi) * (psi.dx(1) * v.dx(0) - psi.dx(0) * v.dx(1))
    bcs = [clamped(V), basix_hm.prescribed_slope(V, 1.0, side(V.mesh, 1, 1))]
    problem = petsc.NonlinearProblem(
        (inner_grad(psi, v, 2) + Re * convection) * dx,
        psi,
        bcs=bcs,
        petsc_options_prefix="cavity_",
        petsc_options=LU | {"snes_rtol": 1e-5},
    )
    Re.value = 30
    with warned(None):
        problem.solve()
    assert psi.x.array[basix_hm.value_dofs(V)].min() == pytest.approx(-0.1, rel=0.02)
    Re.value = 300
    with warned("Reynolds"):
        problem.solve()


def strip(length, nx, ny, m=2):
    return space(mesh.create_rectangle(COMM, [(0, 0), (length, 1)], [nx, ny]), m)


@parallel
def test_stretched_cells():
    for make, length, m in ((ours, 20, 2), (stock, 10, 2), (ours, 10, 3)):
        V = strip(length, 32, 32, m)
        with warned("stretched"):
            make(laplacian(V, m), V).solve()
    V = strip(20, 32, 32)
    with warned("stretched"):
        fem.assemble_matrix(fem.form(laplacian(V, 2)), [clamped(V)])

    # They do no harm if they are short, or if the plate is a beam or does not bend.
    with warned(None):
        V = strip(4, 64, 80)
        assert value_at(ours(laplacian(V, 2), V).solve(), (2, 0.5)) == pytest.approx(1 / 384, 0.04)
        V = strip(20, 32, 16)
        uh = ours(laplacian(V, 2), V, [clamped(V, facets=side(V.mesh, 0, 0))]).solve()
        assert value_at(uh, (20, 0.5)) == pytest.approx(20**4 / 8, rel=0.01)
        LinearProblem(laplacian(V, 2), None, [clamped(V, lambda x: 1 + x[0] - x[1])]).solve()


@parallel
def test_facet_integrals_need_ghosts():
    for n, measure in ((2, "dS"), (1, "ds")):
        V, _, v = arguments(irregular(n, 6, ghost_mode=mesh.GhostMode.none), 2)
        L = avg(v) * dS if measure == "dS" else v * ds
        if COMM.size == 1:
            assert fem.assemble_vector(fem.form(L)).array.any()
        else:
            with pytest.raises(ValueError, match=f"no ghost cells, so {measure}"):
                fem.form(L)

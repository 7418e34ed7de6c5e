"""Multigrid for mixed spaces and blocks, against factorisations and exact solutions."""

import basix.ufl
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from helpers import irregular, laplacian, largest, load, polynomial, space
from numpy.testing import assert_allclose
from ufl import dx, grad, inner

import basix_hm
from basix_hm import ConvergenceError, LinearProblem, NonlinearProblem, inner_grad
from basix_hm.solvers.system import crossings

PLATE = basix_hm.element("triangle", 2, degree=4)
POINTS = [(0.5, 0.5), (0.3, 0.8), (0.1, 0.4)]


def two_plates(size, k=1e3, sign=1, scale=1):
    """Blocks for plates with springs between them. The second has its own sign and units."""
    V = space(irregular(2, size), 2, degree=4)
    W = V.clone()
    u, w = ufl.TrialFunction(V), ufl.TrialFunction(W)
    v, z = ufl.TestFunction(V), ufl.TestFunction(W)
    k, sign, scale = (fem.Constant(V.mesh, default_scalar_type(c)) for c in (k, sign, scale))
    a = [
        [laplacian(V, 2) + k * inner(u, v) * dx, -k * inner(w / scale, v) * dx],
        [-sign * k * scale * inner(u, z) * dx, sign * (laplacian(W, 2) + k * inner(w, z) * dx)],
    ]
    return a, [load(V, 1), None], [basix_hm.clamped(V), basix_hm.clamped(W)]


def held(W):
    """Zero on the boundary, for a Lagrange space or subspace."""
    W.mesh.topology.create_connectivity(1, 2)
    facets = mesh.exterior_facet_indices(W.mesh.topology)
    zero = fem.Function(W.collapse()[0])
    return fem.dirichletbc(
        zero, fem.locate_dofs_topological((W, zero.function_space), 1, facets), W
    )


def assert_same(found, expected, rtol=1e-7):
    """Each field agrees to its own size."""
    for u, w in zip(found, expected, strict=True):
        values, reference = (basix_hm.evaluate(f, POINTS) for f in (u, w))
        assert_allclose(values, reference, rtol=0, atol=rtol * abs(reference).max())


@pytest.mark.parallel
def test_two_plates_take_no_more_iterations_on_a_finer_mesh():
    counts = []
    for size in (6, 18):
        a, L, bcs = two_plates(size)
        problem = LinearProblem(a, L, bcs, solver="multigrid")
        u, w = problem.solve()
        counts.append(problem.iterations)
    assert problem.method == "multigrid" and counts[1] <= counts[0] + 2 <= 25
    # The sum of the two deflections is that of one plate, whose value at the centre is known.
    assert_allclose(basix_hm.evaluate(u + w, (0.5, 0.5)), 1.265319088e-3, rtol=1e-6)
    assert_allclose(sum(map(problem.reaction, bcs)), 1, rtol=1e-8)


@pytest.mark.parametrize(
    ("kind", "data"),
    [("nest", {}), (None, {"sign": -1}), (None, {"scale": 1e-12}), (None, {"scale": 1e12})],
)
def test_nested_matrices_and_fields_of_any_sign_and_units(kind, data):
    arguments = two_plates(6, **data)
    found = LinearProblem(*arguments, solver="multigrid", kind=kind).solve()
    assert_same(found, LinearProblem(*arguments, solver="direct").solve())


def test_a_small_field_is_as_accurate_as_a_large_one():
    msh = irregular(2, 8)
    X = fem.functionspace(
        msh, basix.ufl.mixed_element([PLATE, basix.ufl.element("P", "triangle", 3)])
    )
    (u, p), (v, q) = ufl.TrialFunctions(X), ufl.TestFunctions(X)
    # Far too small to be seen, the second field is also the harder one.
    a = (inner_grad(u, v, 2) + inner(p.dx(0), q.dx(0)) + 0.01 * inner(p.dx(1), q.dx(1))) * dx
    arguments = (
        a,
        (inner(1, v) + inner(1e-14, q)) * dx,
        [basix_hm.clamped(X.sub(0)), held(X.sub(1))],
    )
    found, expected = (LinearProblem(*arguments, solver=s).solve() for s in ("multigrid", "direct"))
    assert_same(found.split(), expected.split(), 1e-6)


def test_a_field_may_be_zero_by_cancellation():
    a, _, (_, bc) = two_plates(6)
    V, W = (row[i].arguments()[0].ufl_function_space() for i, row in enumerate(a))
    g = polynomial(ufl.SpatialCoordinate(V.mesh), 3, 2)
    L, bcs = [load(V, 1e3 * g), load(W, -1e3 * g)], [basix_hm.clamped(V, g), bc]
    problem = LinearProblem(a, L, bcs, solver="multigrid")
    u, w = problem.solve()
    assert_same([u], [g])
    assert largest(basix_hm.evaluate(w, POINTS)) < 1e-8 and problem.iterations <= 40


@pytest.mark.parallel
def test_a_mixed_space_with_a_vector_field_and_boundary_data():
    vector = basix_hm.element("triangle", 2, shape=(2,))
    X = fem.functionspace(irregular(2, 12), basix.ufl.mixed_element([vector, PLATE]))
    (U, w), (Z, v), x = ufl.TrialFunctions(X), ufl.TestFunctions(X), ufl.SpatialCoordinate(X.mesh)
    exact = ufl.as_vector([polynomial(x, 2, 2), x[0] * x[1]]), polynomial(x, 3, 2)
    a = (inner_grad(U, Z, 2) + inner_grad(w, v, 2) + 100 * inner(U[0] - w, Z[0] - v)) * dx
    L = 100 * inner(exact[0][0] - exact[1], Z[0] - v) * dx
    bcs = [basix_hm.clamped(X.sub(i), g) for i, g in enumerate(exact)]
    problem = LinearProblem(a, L, bcs, solver="multigrid")
    assert_same(problem.solve().split(), exact)
    assert problem.iterations <= 40


@pytest.mark.parallel
@pytest.mark.slow
def test_a_von_karman_plate():
    element = basix.ufl.mixed_element([PLATE, basix.ufl.element("P", "triangle", 2, shape=(2,))])
    counts = []
    for size in (6, 16):
        X = fem.functionspace(irregular(2, size), element)
        state = fem.Function(X)
        (w, U), (v, Z) = ufl.split(state), ufl.TestFunctions(X)
        strain = ufl.sym(grad(U)) + ufl.outer(grad(w), grad(w)) / 2
        force = 12 * (0.7 * strain + 0.3 * ufl.tr(strain) * ufl.Identity(2))
        F = inner_grad(w, v, 2) + inner(force, grad(Z)) + inner(force * grad(w), grad(v))
        bcs = [basix_hm.clamped(X.sub(0)), held(X.sub(1))]
        problem = NonlinearProblem(
            (F - inner(1500, v)) * dx(degree=8), state, bcs, solver="multigrid"
        )
        problem.solve()
        counts.append(problem.linear_iterations / problem.iterations)
    assert counts[1] <= counts[0] + 3 <= 30
    found = state.copy()
    NonlinearProblem((F - inner(1500, v)) * dx(degree=8), state, bcs, solver="direct").solve()
    assert_same(found.split(), state.split())


@pytest.mark.parametrize("own", [{}, {"pc_type": "fieldsplit", "pc_fieldsplit_type": "schur"}])
def test_options_reach_the_splits(own):
    arguments = two_plates(4)
    options = own | {"fieldsplit_1_pc_type": "lu", "fieldsplit_0_mg_levels_ksp_max_it": 3}
    problem = LinearProblem(*arguments, solver="multigrid", petsc_options=options)
    assert_same(problem.solve(), LinearProblem(*arguments).solve())
    first, second = (ksp.getPC() for ksp in problem.solver.getPC().getFieldSplitSubKSP())
    assert second.getType() == "lu" and second.getOptionsPrefix().endswith("fieldsplit_1_")
    assert own or first.getMGSmootherDown(1).max_it == 3


def test_a_singular_problem_raises_even_if_its_load_is_balanced():
    a, *_ = two_plates(4)
    V, W = (row[i].arguments()[0].ufl_function_space() for i, row in enumerate(a))
    with pytest.raises(ConvergenceError):
        LinearProblem(a, [load(V, 1), load(W, -1)], solver="multigrid").solve()


def test_auto_takes_the_split_only_where_it_works(monkeypatch):
    monkeypatch.setattr(crossings, "_crossing", lambda key: 1)
    for k, method in ((1e3, "multigrid"), (1e10, "direct")):
        problem = LinearProblem(*two_plates(8, k))
        assert_allclose(basix_hm.evaluate(sum(problem.solve()), (0.5, 0.5)), 1.2653e-3, rtol=1e-4)
        assert problem.method == method


def test_a_multiplier_is_refused_or_factorised(monkeypatch):
    monkeypatch.setattr(crossings, "_crossing", lambda key: 1)
    X = fem.functionspace(
        irregular(2, 4), basix.ufl.mixed_element([PLATE, basix.ufl.element("DG", "triangle", 0)])
    )
    (u, p), (v, q) = ufl.TrialFunctions(X), ufl.TestFunctions(X)
    a = (inner_grad(u, v, 2) + inner(p, v) + inner(u, q)) * dx
    arguments = a, inner(1, v) * dx, [basix_hm.clamped(X.sub(0))]
    with pytest.raises(ConvergenceError, match="diagonal of field 1"):
        LinearProblem(*arguments, solver="multigrid").solve()
    # The multiplier takes the whole load.
    assert largest(basix_hm.evaluate(LinearProblem(*arguments).solve().sub(1), POINTS) - 1) < 1e-7

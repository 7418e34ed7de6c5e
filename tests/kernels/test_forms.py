"""Forms, against stock FFCx on the same piecewise polynomials in a DG space."""

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem, la, mesh
from dolfinx.fem import petsc
from helpers import (
    COMM,
    integrate,
    interpolated,
    irregular,
    laplacian,
    largest,
    paired,
    random_function,
    side,
    space,
    stock_twin,
    warned,
)
from petsc4py import PETSc
from ufl import avg, div, dot, dS, ds, dx, grad, inner, jump

import basix_hm

pytestmark = pytest.mark.parallel


def check_bilinear(form, u, v, twins):
    """All three ranks of `form(u, v)` give what the stock twins do."""
    expected = pytest.approx(integrate(form(*twins)), rel=1e-10)
    trial, test = ufl.TrialFunction(u.function_space), ufl.TestFunction(v.function_space)
    assert paired(form(trial, test), v, u) == expected
    assert paired(ufl.action(form(trial, test), u), v) == expected
    assert integrate(form(u, v)) == expected


def pair(V, W=None):
    u, v = random_function(V, 1), random_function(W or V, 2)
    return u, v, (stock_twin(u), stock_twin(v))


# The form is only assembled. It has terms of order m on half of the mesh, which is rightly noticed.
@pytest.mark.filterwarnings("ignore:A term with derivatives")
@pytest.mark.parametrize(("m", "n"), [(2, 1), (3, 2), (2, 3)])
def test_measures_tags_and_coefficients(m, n):
    msh = irregular(n, 3)
    x, normal, h = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh), ufl.CellDiameter(msh)
    cells = np.arange(len(msh.geometry.dofmaps[0]), dtype=np.int32)
    halves = 1 + (mesh.compute_midpoints(msh, n, cells)[:, 0] > 0.5).astype(np.int32)
    dx_ = dx(subdomain_data=mesh.meshtags(msh, n, cells, halves))
    ds_ = ds(subdomain_data=mesh.meshtags(msh, n - 1, side(msh, 0, 0), 7))
    c, b = fem.Constant(msh, 1.5), fem.Constant(msh, np.arange(1.0, n + 1))
    k = interpolated(fem.functionspace(msh, ("P", 2)), lambda x: 1 + x[0] ** 2)

    def form(u, v):
        return (
            k * inner(grad(grad(u)), grad(grad(v))) * dx_(1)
            + div(k * grad(u)) * dot(b, grad(v)) * dx_((1, 2))
            + c * (1 + x[0]) * u * v * dx_
            + dot(grad(u), normal) * v * ds_(7)
            + avg(div(grad(u))) * jump(grad(v), normal) * dS
            + jump(u) * jump(v) / avg(h) * dS
        )

    check_bilinear(form, *pair(space(msh, m)))


def test_inner_grad_is_the_full_contraction():
    u, v, twins = pair(space(irregular(2, 3), 3))
    expected = integrate(inner(*(grad(grad(grad(w))) for w in twins)) * dx)
    assert integrate(basix_hm.inner_grad(u, v, 3) * dx) == pytest.approx(expected, rel=1e-10)
    check_bilinear(lambda u, v: inner(grad(grad(grad(u))), grad(grad(grad(v)))) * dx, u, v, twins)


def test_different_spaces_and_orders_in_one_form():
    msh = irregular(2, 3)
    w = random_function(space(msh, 4, vertex=2), 3)
    u, v, twins = pair(space(msh, 3), space(msh, 2))

    def form(a, b, weight=w):
        return weight.dx(0) * a.dx(0, 1) * b.dx(1) * dx + avg(weight) * a("+") * b("-") * dS

    expected = integrate(form(*twins, stock_twin(w)))
    trial, test = ufl.TrialFunction(u.function_space), ufl.TestFunction(v.function_space)
    assert paired(form(trial, test), v, u) == pytest.approx(expected, rel=1e-10)
    p = random_function(fem.functionspace(msh, ("P", 3)))
    check_bilinear(lambda a, b: inner(grad(a), grad(b)) * dx, u, p, (twins[0], p))


@pytest.mark.filterwarnings("ignore:The form does not control")
def test_derivative_of_a_nonlinear_functional():
    u, v, twins = pair(space(irregular(2, 3), 2))
    w = random_function(u.function_space, 3)

    def energy(u):
        strain = ufl.variable(grad(u))
        stress = ufl.diff(ufl.sqrt(1 + inner(strain, strain)), strain)
        return (inner(stress, grad(u)) + div(grad(u)) ** 2 * ufl.cos(u)) * dx(degree=4)

    first = ufl.derivative(energy(twins[0]), twins[0], twins[1])
    second = ufl.derivative(first, twins[0], stock_twin(w))
    F = ufl.derivative(energy(u), u)
    assert paired(F, v) == pytest.approx(integrate(first), rel=1e-10)
    assert paired(ufl.derivative(F, u), v, w) == pytest.approx(integrate(second), rel=1e-10)


def test_derivatives_of_every_function_ufl_has():
    msh = irregular(2, 2)
    u, x = random_function(space(msh, 2)), ufl.SpatialCoordinate(msh)
    s, t = 0.2 + 0.3 * x[0] + 0.2 * x[0] * x[1], 1.5 + x[1] ** 2
    names = "sin cos tan sinh cosh tanh exp ln sqrt asin acos atan erf".split()
    terms = [getattr(ufl, name)(s) for name in names]
    terms += [s / t, s**t, t**-1.5, 2**s, abs(s - 0.4) * t, ufl.atan2(s, t), ufl.bessel_J(1, t)]
    terms += [ufl.max_value(s * s, s * t / 4), ufl.conditional(ufl.And(s > 0.3, t < 2), s**3, t)]
    terms += [
        ufl.det(ufl.outer(x, x) + ufl.Identity(2)),
        ufl.cross(*[ufl.as_vector([s, t, s * t]), ufl.as_vector([t, 1, s])])[1],
    ]
    second = ufl.as_vector([term.dx(0, 1) for term in terms])
    X, cells = np.array([[0.2, 0.3], [0.6, 0.1]]), np.arange(len(msh.geometry.dofmaps[0]))
    ours, stock = (fem.Expression(w * second, X).eval(msh, cells) for w in (u, stock_twin(u)))
    assert largest(ours - stock) < 1e-12 * largest(stock)


def test_terms_that_vanish_keep_the_others_in_place():
    msh = irregular(2, 2)
    u, v, twins = pair(space(msh, 2))
    lost, kept = fem.Constant(msh, 5.0), fem.Constant(msh, 3.0)
    total = integrate((lost * u.dx(0, 0, 0) + kept * v) * dx)
    assert total == pytest.approx(3 * integrate(twins[1] * dx), rel=1e-10)
    with warned("derivatives of order 3 on both"):
        assert paired(laplacian(u.function_space, 3), v, u) == 0


@pytest.mark.parametrize("shape", [(2,), (2, 2)])
def test_vector_and_tensor_elements(shape):
    msh = irregular(2, 3)
    V = space(msh, 3, shape=shape)
    u, v = random_function(V, 1), random_function(V, 2)

    def twin(w):
        parts = [stock_twin(w.sub(i).collapse()) for i in range(V.num_sub_spaces)]
        return ufl.as_tensor(parts if len(shape) == 1 else [parts[:2], parts[2:]])

    def form(u, v):
        return inner(grad(div(u)), grad(div(v))) * dx + inner(u("+"), v("-")) * dS

    check_bilinear(form, u, v, (twin(u), twin(v)))


def test_mixed_element_with_stock_parts():
    msh = irregular(2, 3)
    parts = [
        basix.ufl.element("N1curl", "triangle", 2),
        basix_hm.element("triangle", 3),
        basix.ufl.blocked_element(basix_hm.element("triangle", 2), (2, 2), symmetry=True),
        basix.ufl.element("P", "triangle", 3),
    ]
    W = fem.functionspace(msh, basix.ufl.mixed_element(parts))
    u, v = random_function(W, 1), random_function(W, 2)

    def twin(w):
        E, a, S, p = (part.collapse() for part in w.split())
        s = [stock_twin(S.sub(i).collapse()) for i in range(3)]
        return E, stock_twin(a), ufl.as_matrix([s[:2], s[1:]]), p

    def form(u, v):
        (E, a, S, p), (F, b, T, q) = (w if isinstance(w, tuple) else ufl.split(w) for w in (u, v))
        volume = dot(grad(a), F) + inner(S, grad(grad(b))) + ufl.curl(E) * q + p * div(div(T))
        return volume * dx + jump(a) * avg(T[1, 0] + F[0]) * dS

    check_bilinear(form, u, v, (twin(u), twin(v)))


@pytest.mark.parametrize("kind", ["mpi", "nest"])
def test_block_and_nest_assembly(kind):
    msh = irregular(2, 3)
    spaces = space(msh, 3), fem.functionspace(msh, ("P", 1))

    def form(u, p, v, q):
        return (inner(grad(grad(u)), grad(grad(v))) + p * v.dx(0) + u * q + p * q) * dx

    W = ufl.MixedFunctionSpace(*spaces)
    a = fem.form(ufl.extract_blocks(form(*ufl.TrialFunctions(W), *ufl.TestFunctions(W))))
    A = petsc.assemble_matrix(a, kind=kind)
    A.assemble()
    u, p = functions = [random_function(V) for V in spaces]
    x, y = (petsc.create_vector(spaces, kind=kind) for _ in range(2))
    petsc.assign(functions, x)
    A.mult(x, y)
    assert x.dot(y) == pytest.approx(integrate(form(*[stock_twin(u), p] * 2)), rel=1e-10)


def test_native_matrix_and_its_diagonal():
    u, v, twins = pair(space(irregular(2, 3), 3))
    a = laplacian(u.function_space, 3)
    A = fem.assemble_matrix(fem.form(a))
    A.scatter_reverse()
    owned = A.index_map(0).size_local
    x, y = la.vector(A.index_map(1)), la.vector(A.index_map(0))
    x.array[:owned] = u.x.array[:owned]
    A.mult(x, y)
    expected = integrate(basix_hm.inner_grad(*twins, 3) * dx)
    assert COMM.allreduce(y.array[:owned] @ v.x.array[:owned]) == pytest.approx(expected, rel=1e-10)
    diagonal = fem.assemble_vector(fem.form(a, form_compiler_options={"part": "diagonal"}))
    diagonal.scatter_reverse(la.InsertMode.add)
    np.testing.assert_allclose(diagonal.array[:owned], A.to_scipy().diagonal()[:owned])


def test_expressions_on_cells_and_facets():
    msh = irregular(2, 3)
    u = random_function(space(msh, 3))
    cells = np.arange(len(msh.geometry.dofmaps[0]), dtype=np.int32)
    X = np.array([[0.1, 0.2], [0.5, 0.3]])
    ours, stock = (fem.Expression(grad(grad(w)), X).eval(msh, cells) for w in (u, stock_twin(u)))
    assert largest(ours - stock) < 1e-10 * largest(stock)
    table = fem.Expression(grad(grad(ufl.TestFunction(u.function_space))), X).eval(msh, cells)
    combined = np.einsum("cpabj,cj->cpab", table, u.x.array[u.function_space.dofmap.list])
    assert largest(combined - stock) < 1e-10 * largest(stock)

    msh.topology.create_entity_permutations()
    facets, normal = np.column_stack([cells, cells % 3]), ufl.FacetNormal(msh)
    ours, stock = (
        fem.Expression(dot(grad(w), normal), np.array([[0.2]])).eval(msh, facets)
        for w in (u, stock_twin(u))
    )
    assert largest(ours - stock) < 1e-10 * largest(stock)


def test_compile_form_and_create_form():
    domain = ufl.Mesh(basix.ufl.element("P", "triangle", 1, shape=(2,)))
    abstract = ufl.FunctionSpace(domain, basix_hm.element("triangle", 3))
    w, c = ufl.Coefficient(abstract), ufl.Constant(domain)
    compiled = fem.compile_form(COMM, c * w.dx(0) * ufl.TestFunction(abstract) * dx)
    msh = irregular(2, 3)
    u, v, twins = pair(space(msh, 3))
    data = {}, {w: u}, {c: fem.Constant(msh, 2.0)}
    form = fem.create_form(compiled, [v.function_space], msh, *data)
    assert paired(form, v) == pytest.approx(2 * integrate(twins[0].dx(0) * twins[1] * dx))
    with pytest.raises(RuntimeError, match="different"):
        fem.create_form(compiled, [space(msh, 3, vertex=0)], msh, *data)


def test_submeshes():
    msh = irregular(2, 4)
    cells = mesh.locate_entities(msh, 2, lambda x: x[0] < 0.6)
    part, cell_map, _, _ = mesh.create_submesh(msh, 2, cells)
    u, v, twins = pair(space(part, 3), space(msh, 2))
    measure = dx(1, domain=msh, subdomain_data=mesh.meshtags(msh, 2, cells, 1))
    expected = integrate(twins[0].dx(0) * twins[1] * measure, entity_maps=[cell_map])
    a = ufl.TrialFunction(u.function_space).dx(0) * ufl.TestFunction(v.function_space) * measure
    assert paired(a, v, u, entity_maps=[cell_map]) == pytest.approx(expected, rel=1e-10)

    edge, facet_map, _, _ = mesh.create_submesh(msh, 1, side(msh, 0, 0))
    multiplier = random_function(fem.functionspace(edge, ("P", 1)))
    measure = ds(1, domain=msh, subdomain_data=mesh.meshtags(msh, 1, side(msh, 0, 0), 1))
    ours, stock = (
        integrate(multiplier * w.dx(0) * measure, entity_maps=[facet_map]) for w in (v, twins[1])
    )
    assert ours == pytest.approx(stock, rel=1e-10)
    with pytest.raises(ValueError, match="embedded"):
        space(edge, 2)


def test_vertex_integrals_only_of_what_is_continuous_there():
    msh = irregular(2, 3)
    corner = mesh.locate_entities(msh, 0, lambda x: np.isclose(x[0] + x[1], 2))
    dP = ufl.dP(1, domain=msh, subdomain_data=mesh.meshtags(msh, 0, corner, 1))
    u = interpolated(space(msh, 2), lambda x: np.exp(x[0] + x[1]))
    assert integrate(u * dP) == pytest.approx(np.exp(2))
    with pytest.raises(NotImplementedError, match="point_load"):
        fem.form(u.dx(0) * dP)


def test_unsupported_forms_are_refused():
    msh = irregular(2, 2)
    u = fem.Function(space(msh, 2))
    direction = ufl.TestFunction(fem.functionspace(msh, ("P", 1, (2,))))
    with pytest.raises(NotImplementedError, match="Shape derivatives"):
        fem.form(ufl.derivative(u**2 * dx, ufl.SpatialCoordinate(msh), direction))
    with pytest.raises(NotImplementedError, match="CellAvg"):
        fem.form(ufl.cell_avg(u) * dx)
    with pytest.raises(TypeError, match="float64"):
        fem.form(u * dx, dtype=np.float32)
    with pytest.raises(Exception, match="restricted"):
        fem.form(u * dS)


def test_other_forms_go_to_the_stock_compiler():
    msh = irregular(2, 2)
    a = laplacian(fem.functionspace(msh, ("P", 2)), 1)
    basix_hm.register()
    basix_hm.register()
    _, module, _ = dolfinx.jit.ffcx_jit.__wrapped__(COMM, a, {"scalar_type": PETSc.ScalarType})
    assert fem.form(a).module.__name__ == module.__name__
    assert dolfinx.jit.ffcx_jit.__wrapped__.__code__.co_filename == dolfinx.jit.__file__


def test_long_jets_with_constant_and_with_varying_coefficients():
    """Above the lowest degree a matrix takes another way, and a third if it needs no quadrature."""
    msh = irregular(2, 3)
    c, x = fem.Constant(msh, [1.5, -0.4]), ufl.SpatialCoordinate(msh)
    step = random_function(fem.functionspace(msh, ("DG", 0)))

    def constant(u, v):
        return (step * inner(grad(grad(u)), grad(grad(v))) + dot(c, grad(u)) * v.dx(0, 1)) * dx

    def varying(u, v):
        return x[0] * u.dx(0, 0) * v * dx + avg(u.dx(1)) * jump(v) * dS + u * v.dx(0) * ds

    check_bilinear(constant, *pair(space(msh, 2, degree=4), space(msh, 3, degree=4)))
    check_bilinear(varying, *pair(space(msh, 2, degree=4), space(msh, 2)))


@pytest.mark.filterwarnings("ignore::basix_hm.AccuracyWarning")
@pytest.mark.parametrize("degree", [2, 4])
def test_each_term_takes_its_own_rule(degree):
    """FFCx shares values between a rule of one point and another, so it gets each term alone."""
    u, v, twins = pair(space(irregular(2, 2), 2, degree=degree))
    w = random_function(u.function_space, 3)
    third = {"quadrature_points": np.array([[0.2, 0.5]]), "quadrature_weights": np.array([0.5])}

    def terms(u, v, w):
        return [
            w**2 * u * v * dx(degree=1),
            w**2 * u * v * dx,
            # Too low to be exact, though its coefficient is constant.
            3 * u * v.dx(0) * dx(degree=2),
            w * u * v * dx(scheme="vertex", degree=1),
            u.dx(1) * v * dx(metadata={"quadrature_rule": "custom", **third}),
            w * u * v * ds(degree=0),
            w * u * v * ds,
        ]

    expected = pytest.approx(sum(map(integrate, terms(*twins, stock_twin(w)))), rel=1e-10)
    trial, test = ufl.TrialFunction(u.function_space), ufl.TestFunction(u.function_space)
    assert integrate(sum(terms(u, v, w))) == expected
    assert paired(sum(terms(u, test, w)), v) == expected
    assert paired(sum(terms(trial, test, w)), v, u) == expected


@pytest.mark.filterwarnings("ignore::basix_hm.AccuracyWarning")
def test_branches_with_other_derivatives():
    msh = irregular(2, 2)
    left = ufl.SpatialCoordinate(msh)[0] < 0.5

    def form(u, v):
        second = ufl.conditional(left, v.dx(0, 1), 2 * v.dx(1) + v)
        return (ufl.conditional(left, u, u.dx(0)) * second + ufl.conditional(left, 0, u * v)) * dx

    check_bilinear(form, *pair(space(msh, 2, degree=4)))


@pytest.mark.filterwarnings("ignore::basix_hm.AccuracyWarning")
def test_coefficients_of_any_stock_element():
    msh = irregular(2, 2)
    elements = [
        basix.ufl.quadrature_element("triangle", degree=5),
        basix.ufl.element("iso", "triangle", 1),
        basix.ufl.element("Regge", "triangle", 1),
        basix.ufl.element("P", "triangle", 2, shape=(2, 2), symmetry=True),
    ]
    q, macro, regge, S = (random_function(fem.functionspace(msh, e)) for e in elements)
    h = ufl.MaxCellEdgeLength(msh) * ufl.FacetArea(msh)

    def form(u, v):
        return (
            q * u * v * dx(degree=5)
            + (macro.dx(0) + regge[0, 1].dx(1) + div(S)[1]) * u.dx(0) * v * dx(degree=4)
            + h * u * v * ds
        )

    check_bilinear(form, *pair(space(msh, 2, degree=3)))


@pytest.mark.filterwarnings("ignore::basix_hm.AccuracyWarning")
def test_a_submesh_of_facets_and_the_edges_of_tetrahedra():
    msh = irregular(3, 2)
    u, v, twins = pair(space(msh, 2))
    face, facet_map, _, _ = mesh.create_submesh(msh, 2, side(msh, 0, 0))
    multiplier = random_function(fem.functionspace(face, ("P", 2)))
    measure = ds(1, domain=msh, subdomain_data=mesh.meshtags(msh, 2, side(msh, 0, 0), 1))
    options, h = {"entity_maps": [facet_map]}, ufl.MinFacetEdgeLength(msh)
    a = h * ufl.TrialFunction(multiplier.function_space) * ufl.TestFunction(v.function_space)
    expected = integrate(h * multiplier * twins[1] * measure, **options)
    assert paired(a * measure, v, multiplier, **options) == pytest.approx(expected, rel=1e-10)
    with pytest.raises(NotImplementedError, match="submesh of facets"):
        fem.form(multiplier.dx(0) * u * measure, **options)
    with pytest.raises(NotImplementedError, match="point_load"):
        fem.form(u * ufl.Measure("dr", msh))

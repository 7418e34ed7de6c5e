"""Round shapes at equal error, beside other methods: `python benchmarks/curved.py [CASE ...]`.

All methods get the same meshes, made by Netgen, and the exact answer. For each degree they take the
first mesh that gets within the tolerance, and their best degree counts. Times are from the curved
mesh to the value, with compiled forms, and are the best of several runs. Both methods in DOLFINx
read the value by the stock `eval`. The case `cost` compares a curved boundary with a straight one.
All cases take about two minutes, and the first compilation some more.
"""

import sys
from functools import cache, partial
from itertools import product
from typing import NamedTuple

from mpi4py import MPI

import basix.ufl
import ngsolve as ng
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from equal_error import NGSOLVE, OURS, STOCK, by_mumps, from_arrays, penalty_form, stock_value
from netgen import occ
from peers import hhj_matrix
from run import head, row, timed
from scipy.spatial import Delaunay
from slepc4py import SLEPc

import basix_hm
from basix_hm import inner_grad

# Each run is repeated so often. No finer mesh is tried after a run of so many seconds.
TURNS, LONGEST = 8, 2.0
# The sizes of the cells, and the highest degree of a geometry that `curved_mesh` makes.
SIZES, MOST_CURVED = (1.5, 1.2, 1.0, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.14), 6
# The fine disc has so many rings of cells, and is solved so often.
RINGS, ROUNDS = 129, 2


class Case(NamedTuple):
    """(-Laplace)^m on an ellipse or ball: the centre under a unit load, or the first eigenvalue.

    The rim is clamped, or with a Poisson's ratio simply supported. The value for the ellipse is
    one on which all three methods agree.
    """

    m: int
    axes: tuple[float, ...]
    exact: float
    tolerance: float
    nu: float = 0.0
    eigenvalue: bool = False


CASES = {
    "disc": Case(2, (1, 1), 104.3631055588443, 1e-8, eigenvalue=True),
    "ellipse": Case(2, (2, 1), 0.142340451, 1e-6, nu=0.3),
    "sixth": Case(3, (1, 1), 1 / 2304, 1e-6),
    "ball": Case(2, (1, 1, 1), 1 / 120, 1e-3),
}


@cache
def netgen_mesh(axes, size):
    n = len(axes)
    shape = occ.Sphere((0, 0, 0), 1) if n == 3 else occ.WorkPlane().Ellipse(*axes).Face()
    shape.edges.name = "edge"
    geometry = occ.OCCGeometry(shape, dim=n)
    return ng.Mesh(geometry.GenerateMesh(maxh=size, curvaturesafety=0.5 / size))


def onto_sphere(x):
    return x / np.linalg.norm(x, axis=0)


def by_parameter(vertices, axes):
    """A snap from a polygon to its ellipse that is linear in the angle, as Netgen's is."""
    scaled = vertices[:, :2] / axes
    rim = scaled[np.linalg.norm(scaled, axis=1) > 1 - 1e-9]
    ends = np.sort(np.arctan2(rim[:, 1], rim[:, 0]))
    ends = np.r_[ends[-1] - 2 * np.pi, ends, ends[0] + 2 * np.pi]

    def snap(x):
        seen = np.arctan2(x[1] / axes[1], x[0] / axes[0])
        before, after = ends[np.searchsorted(ends, seen) + [[-1], [0]]]
        left, right = np.sin(seen - before), np.sin(after - seen)
        angle = before + (after - before) * left / (left + right)
        return np.array([axes[0] * np.cos(angle), axes[1] * np.sin(angle)])

    return snap


def straight(axes, size):
    """Netgen's mesh in DOLFINx."""
    source, n = netgen_mesh(axes, size).ngmesh, len(axes)
    cells = (source.Elements2D() if n == 2 else source.Elements3D()).NumPy()["nodes"][:, : n + 1]
    # The kernels remember curved cells, so each mesh differs from the last in its final digits.
    points = source.Coordinates() * (1 + 1e-13 * np.random.rand())
    element = basix.ufl.element("P", "triangle" if n == 2 else "tetrahedron", 1, shape=(n,))
    return mesh.create_mesh(MPI.COMM_SELF, cells.astype(np.int64) - 1, element, points)


def mesh_for(method, axes, size, degree):
    """A new curved mesh. On a circle, an odd degree is no better than the even one below it."""
    if method is not hhj:
        domain = straight(axes, size)
        snap = by_parameter(domain.geometry.x, axes) if len(axes) == 2 else onto_sphere
        return basix_hm.curved_mesh(domain, snap, MOST_CURVED)
    netgen_mesh(axes, size).Curve(degree + degree % 2)
    return netgen_mesh(axes, size)


def li_wu(case, domain, degree):
    V = fem.functionspace(domain, basix_hm.element(domain.basix_cell(), case.m, degree=degree))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    if case.nu:
        laplacians = ufl.div(ufl.grad(u)) * ufl.div(ufl.grad(v))
        a = ((1 - case.nu) * inner_grad(u, v, 2) + case.nu * laplacians) * ufl.dx
        bc = basix_hm.simply_supported(V)
    else:
        a, bc = inner_grad(u, v, case.m) * ufl.dx, basix_hm.clamped(V)
    if case.eigenvalue:
        values, modes = basix_hm.EigenProblem(a, u * v * ufl.dx, [bc], count=1).solve()
        return len(modes[0].x.array), values[0]
    return stock_value(basix_hm.LinearProblem(a, v * ufl.dx, [bc]).solve(), (0, 0, 0))


def interior_penalty(case, domain, degree, penalty):
    n, V = len(case.axes), fem.functionspace(domain, ("P", degree))
    sizes = fem.Function(fem.functionspace(domain, ("DG", 0)))
    sizes.x.array[:] = domain.h(n, np.arange(len(sizes.x.array)))
    domain.topology.create_connectivity(n - 1, n)
    rim, dx = mesh.exterior_facet_indices(domain.topology), ufl.dx(degree=2 * degree + 2)
    a = penalty_form(V, case.m, [] if case.nu else rim, penalty, sizes, case.nu, 2 * degree)
    bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, n - 1, rim), V)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    if not case.eigenvalue:
        return stock_value(by_mumps(a, v * dx, bc), (0, 0, 0))
    A, B = (petsc.assemble_matrix(fem.form(f), [bc], diag) for f, diag in ((a, 1), (u * v * dx, 0)))
    A.assemble()
    B.assemble()
    eps = SLEPc.EPS().create(MPI.COMM_SELF)
    eps.setOperators(A, B)
    eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    eps.setTarget(0)
    eps.setDimensions(1, 10)
    eps.getST().setType("sinvert")
    pc = eps.getST().getKSP().getPC()
    pc.setType("cholesky")
    pc.setFactorSolverType("mumps")
    eps.solve()
    return A.size[0], eps.getEigenvalue(0).real


def hhj(case, domain, degree):
    """NGSolve's hybridised Hellan-Herrmann-Johnson method."""
    X, A = hhj_matrix(domain, degree, case.nu, clamped=not case.nu, extra=2)
    v = X.TestFunction()[0]
    inverse, uh = A.mat.Inverse(X.FreeDofs(), inverse="sparsecholesky"), ng.GridFunction(X)
    load = ng.LinearForm(v * ng.dx(bonus_intorder=2)).Assemble().vec
    uh.vec.data = inverse * load
    if not case.eigenvalue:
        return X.ndof, uh.components[0](domain(0, 0))
    # Inverse iteration is NGSolve's quickest way to one eigenvalue. It starts from that deflection.
    deflection, size = uh.components[0].vec, X.components[0].ndof
    u, v = X.components[0].TnT()
    B = ng.BilinearForm(u * v * ng.dx(bonus_intorder=2), symmetric=True).Assemble().mat
    value, previous = 0.0, np.inf
    while abs(value - previous) > case.tolerance * value:
        load[:size].data = B * deflection
        norm = load.InnerProduct(uh.vec)
        uh.vec.data = inverse * load
        previous, value = value, norm / load.InnerProduct(uh.vec)
    return X.ndof, value


def penalties(*values):
    return [partial(interior_penalty, penalty=value) for value in values]


# For each case and method, its variants and its degrees.
PLATES = {
    OURS: ([li_wu], (5, 6, 7, 8)),
    STOCK: (penalties(0.5, 1.0), (5, 6, 7, 8)),
    NGSOLVE: ([hhj], (5, 6, 7, 8, 10)),
}
METHODS = {
    "disc": PLATES,
    "ellipse": PLATES,
    # On curved cells, stock FFCx needs minutes to compile the facet terms of sixth order.
    "sixth": {OURS: ([li_wu], (6, 7))},
    "ball": {OURS: ([li_wu], (4, 5)), STOCK: (penalties(0.5, 1.0), (5,))},
}


def run(case, method, degree, size):
    """The seconds, degree, unknowns and error."""
    domain = mesh_for(method, case.axes, size, degree)
    seconds, unknowns, value = timed(partial(method, case, domain, degree))
    return seconds, degree, unknowns, abs(value / case.exact - 1)


def coarsest_run(case, method, degree):
    """The run on the first mesh that gets within the tolerance, if one does soon enough."""
    # The first run may compile the forms.
    run(case, method, degree, SIZES[0])
    for size in SIZES:
        seconds, *_, error = run(case, method, degree, size)
        if error < case.tolerance:
            return partial(run, case, method, degree, size)
        if seconds > LONGEST:
            break
    return None


def compare(name):
    case = CASES[name]
    head(f"{name}, {case.tolerance:.0e}", "seconds", "degree", "unknowns", "error")
    runs = [
        (label, found)
        for label, (variants, degrees) in METHODS[name].items()
        for method, degree in product(variants, degrees)
        if (found := coarsest_run(case, method, degree))
    ]
    # They take turns, since the speed of a machine drifts.
    results = [(label, again()) for _ in range(TURNS) for label, again in runs]
    for label in METHODS[name]:
        row(label, *min((r for other, r in results if other == label), default=["missed"]))
    print()


@cache
def disc_arrays(rings):
    """The points and the 6 rings^2 cells of the unit disc."""
    radii = np.arange(1, rings + 1).repeat(6 * np.arange(1, rings + 1))
    angles = (np.arange(len(radii)) - 3 * radii * (radii - 1)) * np.pi / (3 * radii)
    points = np.vstack([(0, 0), (radii / rings * [np.cos(angles), np.sin(angles)]).T])
    return points, Delaunay(points).simplices


def solve_on_disc(rings, m, degree, solver, geometry_degree):
    """The seconds in all and for the curving, the unknowns, and the iterations."""
    domain = from_arrays(*disc_arrays(rings))

    def solve():
        V = fem.functionspace(domain, basix_hm.element("triangle", m, degree=degree))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        a, bc = inner_grad(u, v, m) * ufl.dx, basix_hm.clamped(V)
        problem = basix_hm.LinearProblem(a, v * ufl.dx, [bc], solver=solver)
        return len(problem.solve().x.array), problem.iterations

    curving = 0.0
    if geometry_degree > 1:
        curving, domain = timed(
            lambda: [basix_hm.curved_mesh(domain, onto_sphere, geometry_degree)]
        )
    seconds, *counts = timed(solve)
    return curving + seconds, curving, *counts


def cost():
    """The seconds from a straight mesh to the solution, with and without curving."""
    head(
        "m, degree, solver",
        "cells",
        "unknowns",
        "straight",
        "curved",
        "of which curving",
        "ratio",
        "iterations",
    )
    for m, degree, solver in ((2, 2, "multigrid"), (2, 2, "direct"), (2, 4, "multigrid")):
        # The two take turns, and the first round compiles the forms.
        rounds = [
            [solve_on_disc(rings, m, degree, solver, q) for q in (1, degree)]
            for rings in (3, *[RINGS] * ROUNDS)
        ]
        (plain, _, _, few), (bent, curving, unknowns, many) = map(
            min, zip(*rounds[1:], strict=True)
        )
        row(
            f"{m}, {degree}, {solver}",
            6 * RINGS**2,
            unknowns,
            plain,
            bent,
            curving,
            bent / plain,
            f"{few}, {many}",
        )


if __name__ == "__main__":
    ng.SetNumThreads(1)
    for name in sys.argv[1:] or [*CASES, "cost"]:
        cost() if name == "cost" else compare(name)

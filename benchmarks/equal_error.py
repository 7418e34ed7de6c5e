"""The time to a given error, beside other methods: `python benchmarks/equal_error.py [CASE ...]`.

Each method is given the exact answer. For each degree it takes the first mesh that gets within the
tolerance, and its best degree counts. Times are from the mesh to the value, with compiled forms,
and are the best of several runs. All cases take about half an hour on one idle core.
"""

import sys
from collections import Counter
from functools import cache, partial
from itertools import product
from typing import NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, geometry, mesh
from dolfinx.fem import petsc
from peers import hhj, square_arrays
from run import head, row, timed

import basix_hm

# Short runs are repeated for this many seconds. No finer mesh is tried after a run of the second.
REPEAT_FOR, LONGEST = 0.5, 8.0


class Case(NamedTuple):
    """(-Laplace)^m u = 1, clamped on the sides of the unit box and free at holes.

    The value at the centre comes from a spectral solve. For the plate with holes, ours of degree 5
    and NGSolve's of degree 4 agree on it to 4e-5.
    """

    m: int
    n: int
    centre: float
    tolerances: tuple[float, ...]
    sizes: tuple[int, ...]
    holes: bool = False


CASES = {
    "plate": Case(2, 2, 1.265319087e-3, (1e-6,), (2, 3, 4, 5, 6, 8, 12, 16, 24)),
    "holes": Case(2, 2, 1.2547e-3, (1e-2, 1e-3), (1, 2), holes=True),
    # Round-off keeps P6 interior penalty just above 1e-6, so a wider tolerance is fairer to it.
    "sixth": Case(3, 2, 9.33440527e-6, (2e-6, 1e-6), (2, 3, 4, 5, 6, 8, 12, 16)),
    "eighth": Case(4, 2, 3.802499326e-8, (1e-3, 1e-6), (2, 3, 4, 6, 8, 12)),
    "cube": Case(3, 3, 5.703193e-6, (1e-2, 1e-3), (2, 3, 4, 5)),
}


@cache
def perforated(size):
    """Gmsh's mesh of the unit square with 36 round holes, with each edge cut into `size` parts."""
    import gmsh

    gmsh.initialize(["gmsh", "-v", "0"])
    occ, places = gmsh.model.occ, (np.arange(6) + 1) / 7
    holes = [(2, occ.addDisk(x, y, 0, 0.035, 0.035)) for x in places for y in places]
    occ.cut([(2, occ.addRectangle(0, 0, 0, 1, 1))], holes)
    occ.synchronize()
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.025)
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 12)
    gmsh.model.mesh.generate(2)
    tags, x, _ = gmsh.model.mesh.getNodes()
    cells = np.argsort(tags)[gmsh.model.mesh.getElementsByType(2)[1] - 1].reshape(-1, 3)
    gmsh.finalize()
    domain = from_arrays(x.reshape(-1, 3)[:, :2], cells)
    for _ in range(size.bit_length() - 1):
        domain.topology.create_entities(1)
        domain = mesh.refine(domain)[0]
    return domain.geometry.x[:, :2].copy(), domain.geometry.dofmaps[0].copy()


def from_arrays(points, cells):
    element = basix.ufl.element("P", "triangle", 1, shape=(2,))
    return mesh.create_mesh(MPI.COMM_SELF, cells.astype(np.int64), element, points)


def domain_of(case, size):
    """The mesh, and its clamped facets."""
    create = {2: mesh.create_unit_square, 3: mesh.create_unit_cube}[case.n]
    domain = (
        from_arrays(*perforated(size)) if case.holes else create(MPI.COMM_SELF, *[size] * case.n)
    )
    return domain, mesh.locate_entities_boundary(
        domain, case.n - 1, lambda x: abs(x[: case.n] - 0.5).max(axis=0) > 0.4999
    )


def li_wu(case, size, degree):
    domain, facets = domain_of(case, size)
    V = fem.functionspace(domain, basix_hm.element(domain.basix_cell(), case.m, degree=degree))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, bc = basix_hm.inner_grad(u, v, case.m) * ufl.dx, basix_hm.clamped(V, facets=facets)
    uh = basix_hm.LinearProblem(a, v * ufl.dx, [bc]).solve()
    return len(uh.x.array), basix_hm.evaluate(uh, [0.5] * case.n)[0]


def penalty_form(V, m, facets, penalty, h, nu=0.0, rule=None):
    """The C0 interior penalty method in stock UFL, for cells of size h and these clamped facets.

    A plate may have a Poisson's ratio. `rule` is the degree of quadrature.
    """
    domain, dim, metadata = V.mesh, V.mesh.topology.dim, rule and {"quadrature_degree": rule}
    u, v, n = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(domain)
    eta, inverse_h = fem.Constant(domain, penalty), V.ufl_element().degree ** 2 / h

    def tuples(order):
        """The distinct derivatives of one order, as tuples of axes, with their counts."""
        return Counter(tuple(sorted(a)) for a in product(range(dim), repeat=order)).items()

    def D(w, axes, laplacians=0):
        """A derivative of (-Laplace)^laplacians w. UFL's whole tensors would compile for hours."""
        terms = (count * w.dx(*sorted(axes + 2 * twice)) for twice, count in tuples(laplacians))
        return (-1) ** laplacians * sum(terms)

    def flux(w, axes, laplacians):
        plain = D(w, axes, laplacians)
        return (1 - nu) * plain - nu * (axes[0] == axes[1]) * D(w, (), 1) if nu else plain

    def facet_terms(mean, jump, n):
        """By parts, m - 1 times. Each time pairs a flux with the jump of a lower derivative."""
        total = 0
        for j in range(1, m):
            weight = (4 if j == m - 1 else 1) * eta * mean(inverse_h) ** (2 * (m - j) - 1)
            for axes, count in tuples(j):
                U, W = (jump(D(w, axes)) for w in (u, v))
                U_flux, W_flux = (
                    sum(mean(flux(w, (*axes, i), m - 1 - j)) * n[i] for i in range(dim))
                    for w in (u, v)
                )
                total += count * ((weight * U - U_flux) * W - U * W_flux)
        return total

    a = sum(count * flux(u, axes, 0) * D(v, axes) for axes, count in tuples(m))
    a = a * ufl.dx(metadata=metadata) + facet_terms(ufl.avg, ufl.jump, n("+")) * ufl.dS(
        metadata=metadata
    )
    if not len(facets):
        return a
    ds = ufl.ds(
        1, subdomain_data=mesh.meshtags(domain, dim - 1, np.sort(facets), 1), metadata=metadata
    )
    return a + facet_terms(lambda w: w, lambda w: w, n) * ds


def by_mumps(a, L, bc):
    options = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
    return petsc.LinearProblem(
        a, L, bcs=[bc], petsc_options_prefix="ip_", petsc_options=options
    ).solve()


def stock_value(uh, point):
    """The unknowns, and the value at a point by DOLFINx's own calls."""
    domain, x = uh.function_space.mesh, np.array([point], float)
    cells = geometry.compute_collisions_points(geometry.bb_tree(domain, domain.topology.dim), x)
    cells = geometry.compute_colliding_cells(domain, cells, x).array
    return len(uh.x.array), uh.eval(x, cells[:1])[0]


def interior_penalty(case, size, degree, penalty):
    domain, facets = domain_of(case, size)
    V = fem.functionspace(domain, ("P", degree))
    a = penalty_form(V, case.m, facets, penalty, ufl.CellDiameter(domain))
    bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, case.n - 1, facets), V)
    return stock_value(
        by_mumps(a, ufl.TestFunction(V) * ufl.dx, bc), (0.5, 0.5, 0.5 * (case.n == 3))
    )


def ngsolve(case, size, degree):
    return hhj(*(perforated(size) if case.holes else square_arrays(size)), degree)


def penalties(*values):
    return [partial(interior_penalty, penalty=value) for value in values]


# For each case and method, its variants and its degrees.
OURS, STOCK, NGSOLVE = "basix_hm", "DOLFINx, interior penalty", "NGSolve, HHJ"
METHODS = {
    "plate": {
        OURS: ([li_wu], (6, 7, 8, 9, 10)),
        STOCK: (penalties(0.5, 1.0), (5, 6, 7, 8)),
        NGSOLVE: ([ngsolve], (4, 5, 6, 7, 8)),
    },
    "holes": {
        OURS: ([li_wu], (2, 3, 4, 5)),
        STOCK: (penalties(0.5, 1.0), (2, 3, 4, 5)),
        NGSOLVE: ([ngsolve], (1, 2, 3, 4)),
    },
    "sixth": {OURS: ([li_wu], (6, 7, 8, 9)), STOCK: (penalties(0.3, 1.0), (6, 7, 8))},
    "eighth": {OURS: ([li_wu], (7, 8)), STOCK: (penalties(0.1, 0.3, 1.0), (7, 8))},
    "cube": {OURS: ([li_wu], (5,)), STOCK: (penalties(0.3, 1.0), (5, 6))},
}


def runs(case, method, degree):
    """The seconds, degree, unknowns and error on finer and finer meshes, while that may help."""
    if case.holes:
        list(map(perforated, case.sizes))
    method(case, 1, degree)
    for size in case.sizes:
        seconds, unknowns, value = timed(run := partial(method, case, size, degree))
        error = abs(value / case.centre - 1)
        if error < max(case.tolerances):
            seconds = min([seconds, *(timed(run)[0] for _ in range(int(REPEAT_FOR / seconds)))])
        yield seconds, degree, unknowns, error
        if error < min(case.tolerances) or seconds > LONGEST:
            return


def compare(name):
    case = CASES[name]
    head(name, "tolerance", "seconds", "degree", "unknowns", "error")
    for label, (variants, degrees) in METHODS[name].items():
        results = [r for method in variants for k in degrees for r in runs(case, method, k)]
        for tolerance in case.tolerances:
            if reached := [r for r in results if r[-1] < tolerance]:
                row(label, f"{tolerance:.0e}", *min(reached))
            else:
                row(label, f"{tolerance:.0e} missed; best:", *min(results, key=lambda r: r[-1]))
    print()


if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        compare(name)

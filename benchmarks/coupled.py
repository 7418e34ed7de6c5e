"""Problems with two fields: the field split against MUMPS, and our class against the stock one.

`python benchmarks/coupled.py [SECTION ...]` takes about three minutes. Times are from the
forms to the solution, with compiled kernels. The iterations can be counted under `mpiexec` too.
"""

import sys
from functools import partial

from mpi4py import MPI

import basix.ufl
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from run import head, row, timed
from ufl import dx, grad, inner

import basix_hm
from basix_hm import inner_grad

MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
# The plates have the rigidity 1 and, where it matters, the thickness 1. The load bends the von
# Karman plate by about its thickness.
NU, LOAD, SPRINGS = 0.3, 1500.0, 1e4


def spaces(size, degree, second=None):
    """That of the deflection, and that of the second field."""
    square = mesh.create_unit_square(MPI.COMM_WORLD, size, size)
    plate = basix_hm.element("triangle", 2, degree=degree)
    return fem.functionspace(square, plate), fem.functionspace(square, second or plate)


def two_plates(size, degree):
    """Two clamped plates with an elastic layer between them, of which one is loaded."""
    V, W = spaces(size, degree)
    both = ufl.MixedFunctionSpace(V, W)
    (u, w), (v, z) = ufl.TrialFunctions(both), ufl.TestFunctions(both)
    a = (inner_grad(u, v, 2) + 2 * inner_grad(w, z, 2) + SPRINGS * (u - w) * (v - z)) * dx
    L = [LOAD * v * dx, ufl.ZeroBaseForm((z,))]
    return "LinearProblem", ufl.extract_blocks(a), L, [basix_hm.clamped(V), basix_hm.clamped(W)]


def airy(size, degree):
    """The clamped von Karman plate, in terms of the deflection and Airy's stress function."""
    V, W = spaces(size, degree)
    w, psi, v, z = fem.Function(V), fem.Function(W), ufl.TestFunction(V), ufl.TestFunction(W)

    def bracket(f, g):
        return inner(ufl.cofac(grad(grad(f))), grad(grad(g)))

    F = [
        (inner_grad(w, v, 2) - (bracket(w, psi) + LOAD) * v) * dx,
        (inner_grad(psi, z, 2) + 6 * (1 - NU**2) * bracket(w, w) * z) * dx,
    ]
    return "NonlinearProblem", F, [w, psi], [basix_hm.clamped(V), basix_hm.clamped(W)]


def displacements(size, degree):
    """The same with edges that cannot slide, in terms of the deflection and Lagrange's U."""
    V, W = spaces(size, degree, basix.ufl.element("P", "triangle", min(degree - 1, 2), shape=(2,)))
    w, U = fem.Function(V), fem.Function(W)
    strain = ufl.sym(grad(U)) + ufl.outer(grad(w), grad(w)) / 2
    stretching = 12 * ((1 - NU) * inner(strain, strain) + NU * ufl.tr(strain) ** 2)
    energy = ((inner_grad(w, w, 2) + stretching) / 2 - LOAD * w) * dx(degree=3 * degree - 2)
    F = [ufl.derivative(energy, f, ufl.TestFunction(f.function_space)) for f in (w, U)]
    W.mesh.topology.create_connectivity(1, 2)
    edge = fem.locate_dofs_topological(W, 1, mesh.exterior_facet_indices(W.mesh.topology))
    return (
        "NonlinearProblem",
        F,
        [w, U],
        [basix_hm.clamped(V), fem.dirichletbc(fem.Function(W), edge)],
    )


def solved(kind, first, second, bcs, solver):
    """The unknowns, the largest deflection, and the Krylov iterations for each Newton step."""
    if solver == "stock":
        options = MUMPS | ({"snes_linesearch_type": "none"} if kind == "NonlinearProblem" else {})
        keywords = {"petsc_options_prefix": "stock_", "petsc_options": options}
        problem = getattr(petsc, kind)(first, second, bcs=bcs, **keywords)
    else:
        problem = getattr(basix_hm, kind)(first, second, bcs, solver=solver)
    deflection = problem.solve()[0]
    iterations = getattr(problem, "iterations", 0)
    if hasattr(problem, "linear_iterations"):
        iterations = problem.linear_iterations / iterations
    return problem.x.size, basix_hm.evaluate(deflection, (0.5, 0.5))[0], iterations


def run(problem, size, degree, solver):
    return timed(partial(solved, *problem(size, degree), solver))


def iterations():
    """Those of the field split on a coarse mesh."""
    head("problem", "degree", "unknowns", "iterations")
    for problem, degree, size in CASES:
        _, unknowns, _, count = run(problem, size // 8, degree, "multigrid")
        if MPI.COMM_WORLD.rank == 0:
            row(problem.__name__, degree, unknowns, count)


def compare(solvers, coarsening):
    """The seconds with two solvers, which must give the same deflection."""
    head("problem", "degree", "unknowns", "iterations", *solvers, "ratio")
    for problem, degree, size in CASES:
        for solver in solvers:
            run(problem, 2, degree, solver)
        first, second = (run(problem, size // coarsening, degree, solver) for solver in solvers)
        assert abs(first[2] / second[2] - 1) < 1e-5
        row(problem.__name__, degree, first[1], first[3], first[0], second[0], second[0] / first[0])


SECTIONS = {
    "iterations": iterations,
    "mumps": partial(compare, ("multigrid", "direct"), 1),
    "stock": partial(compare, ("direct", "stock"), 4),
}
# The problem, its degree, and the cells along a side that give the unknowns of the manual's table.
CASES = (two_plates, 2, 250), (two_plates, 4, 118), (airy, 4, 118), (displacements, 4, 69)

if __name__ == "__main__":
    for name in sys.argv[1:] or SECTIONS:
        SECTIONS[name]()

"""One measurement of basix_hm, in a process of its own: `python cases.py NAME JSON`."""

import json
import resource
import signal
import sys
import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from meshes import make
from petsc4py import PETSc

import basix_hm
from basix_hm.cli import examples

COMM = MPI.COMM_WORLD


def clock():
    COMM.barrier()
    return time.perf_counter()


def peak_bytes():
    return 1024 * COMM.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)


def laplacian(V, m):
    return basix_hm.inner_grad(ufl.TrialFunction(V), ufl.TestFunction(V), m) * ufl.dx


def problem_on(domain, m, facets=None, **options):
    V = fem.functionspace(domain, basix_hm.element(domain.basix_cell(), m))
    bcs = [basix_hm.clamped(V, facets=facets)]
    return basix_hm.LinearProblem(laplacian(V, m), ufl.TestFunction(V) * ufl.dx, bcs, **options)


def solve(m, n, size, shape="box", solver="multigrid", again=False):
    """(-Laplace)^m u = 1, clamped, with a warm kernel cache."""
    problem_on(make("box", n, 4)[0], m, solver=solver).solve()
    start = clock()
    domain, facets = make(shape, n, size)
    meshed = clock()
    problem = problem_on(domain, m, facets, solver=solver)
    uh = problem.solve()
    end = clock()
    result = {
        "unknowns": problem.A.size[0],
        "iterations": problem.iterations,
        "seconds": end - start,
        "after_mesh": end - meshed,
        "bytes": peak_bytes(),
    }
    if again:
        problem.solve()
        result["again"] = clock() - end
    if shape == "box":
        result["centre"] = basix_hm.point_load(uh.function_space, [0.5] * n, 1).dot(uh.x.petsc_vec)
    else:
        h = domain.h(n, np.arange(domain.topology.index_map(n).size_local, dtype=np.int32))
        result["grading"] = COMM.allreduce(h.max(), MPI.MAX) / COMM.allreduce(h.min(), MPI.MIN)
    return result


def mumps(m, n, size, limit):
    """One Cholesky solve of the same system, ordered by METIS. Stopped after `limit` seconds."""
    problem = problem_on(make("box", n, size)[0], m)
    petsc.assemble_matrix(problem.A, problem.a, bcs=problem.bcs)
    problem.A.assemble()
    problem.b.set(1)
    PETSc.Options()["mat_mumps_icntl_7"] = 5
    signal.alarm(limit)
    start = clock()
    pc = PETSc.PC().create(COMM)
    pc.setOperators(problem.A)
    problem.A.setOption(PETSc.Mat.Option.SPD, True)
    pc.setType("cholesky")
    pc.setFactorSolverType("mumps")
    pc.apply(problem.b, problem.x)
    assert np.isfinite(problem.x.norm())
    return {"seconds": clock() - start, "bytes": peak_bytes()}


def assembly(size):
    """The times of ten assemblies into a PETSc matrix, for m=2 and stock P2 Laplace in turn."""
    domain = make("box", 2, size)[0]
    systems, result = {}, {}
    for name, element, m in (("ours", basix_hm.element("triangle", 2), 2), ("P2", ("P", 2), 1)):
        a = fem.form(laplacian(fem.functionspace(domain, element), m))
        systems[name] = a, petsc.create_matrix(a)
    for name, (a, A) in 10 * list(systems.items()):
        A.zeroEntries()
        start = clock()
        petsc.assemble_matrix(A, a)
        A.assemble()
        result.setdefault(name, []).append(clock() - start)
    return result


def compilation(m, n):
    """With an empty cache: the m-Laplacian, and `errornorm` for Example 1's UFL solution."""
    example = examples.smooth(m, n, 1)
    start = clock()
    V = fem.functionspace(example.mesh, basix_hm.element(example.mesh.basix_cell(), m))
    fem.form(laplacian(V, m))
    times = [clock() - start]
    for k in range(m + 1):
        start = clock()
        basix_hm.errornorm(fem.Function(V), example.exact, k)
        times.append(clock() - start)
    return {"form": times[0], "errornorm": max(times[1:])}


def example(m, size):
    """The errors of Example 1 in 2D."""
    start = clock()
    row = examples.errors(1, m, 2, size, "multigrid")
    return row | {"seconds": clock() - start, "bytes": peak_bytes()}


def round_off(m, n, size, stock=False):
    """The relative L2 error where the method is exact, so that all of it is round-off."""
    domain = make("box", n, size)[0]
    exact = (0.3 + sum((i + 1) * t for i, t in enumerate(ufl.SpatialCoordinate(domain))) / 3) ** m
    V = fem.functionspace(domain, basix_hm.element(domain.basix_cell(), m))
    L = fem.Constant(domain, 0.0) * ufl.TestFunction(V) * ufl.dx
    bcs = [basix_hm.clamped(V, exact)]
    if stock:
        options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
        problem = petsc.LinearProblem(
            laplacian(V, m), L, bcs=bcs, petsc_options_prefix="stock_", petsc_options=options
        )
    else:
        problem = basix_hm.LinearProblem(laplacian(V, m), L, bcs)
    try:
        uh = problem.solve()
    except basix_hm.ConvergenceError:
        return {"errors": None}
    zero = fem.Function(V)
    norm = basix_hm.errornorm
    return {"errors": [norm(uh, exact, k, 2 * m) / norm(zero, exact, k, 2 * m) for k in (0, m)]}


def communication(m, n, size):
    """What PETSc sends per rank and iteration in a second solve, which has no set-up."""
    PETSc.Log.begin()
    problem = problem_on(make("box", n, size)[0], m, solver="multigrid")
    problem.solve()

    def totals():
        sent = PETSc.Log.Event("KSPSolve").getPerfInfo()
        sums = (PETSc.Log.Event(e).getPerfInfo()["count"] for e in ("VecNorm", "VecDot", "VecTDot"))
        return np.array([sent["numMessages"], sent["messageLength"], sum(sums)])

    before = totals()
    problem.solve()
    most = np.max(COMM.allgather(totals() - before), axis=0) / problem.iterations
    return {
        "unknowns": problem.A.size[0],
        "iterations": problem.iterations,
        "levels": problem.solver.getPC().getMGLevels(),
        **dict(zip(("messages", "bytes", "reductions"), most.tolist(), strict=True)),
    }


def interior_penalty(size, degree=2):
    """The peer in stock DOLFINx: C0 interior penalty, factorised by MUMPS."""

    def run(size):
        domain = make("box", 2, size)[0]
        V = fem.functionspace(domain, ("P", degree))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        n, h = ufl.FacetNormal(domain), ufl.CellDiameter(domain)

        def nn(w):
            return ufl.dot(ufl.grad(ufl.grad(w)) * n, n)

        def facet_terms(mean, jump, h):
            return 3 * degree**2 / h * jump(u) * jump(v) - mean(u) * jump(v) - mean(v) * jump(u)

        a = ufl.inner(ufl.grad(ufl.grad(u)), ufl.grad(ufl.grad(v))) * ufl.dx
        a += facet_terms(nn, lambda w: ufl.dot(ufl.grad(w), n), h / 2) * ufl.ds
        inner = facet_terms(
            lambda w: ufl.avg(nn(w)), lambda w: ufl.jump(ufl.grad(w), n), ufl.avg(h)
        )
        domain.topology.create_connectivity(1, 2)
        dofs = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))
        options = {
            "ksp_type": "preonly",
            "pc_type": "cholesky",
            "pc_factor_mat_solver_type": "mumps",
        }
        PETSc.Options()["ip_mat_mumps_icntl_7"] = 2
        problem = petsc.LinearProblem(
            a + inner * ufl.dS,
            v * ufl.dx,
            bcs=[fem.dirichletbc(0.0, dofs, V)],
            petsc_options_prefix="ip_",
            petsc_options=options,
        )
        problem.A.setOption(PETSc.Mat.Option.SPD, True)
        return problem.solve()

    run(4)
    start = clock()
    uh = run(size)
    return {"seconds": clock() - start, "unknowns": len(uh.x.array), "centre": uh.x.array.max()}


if __name__ == "__main__":
    measured = globals()[sys.argv[1]](**json.loads(sys.argv[2]))
    if COMM.rank == 0:
        print(json.dumps(measured))

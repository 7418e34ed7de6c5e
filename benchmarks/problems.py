"""Long studies of the linear, eigenvalue and nonlinear problems.

    python benchmarks/problems.py [section ...] [--toy]

Each case runs in a process of its own, so that its peak memory is its own. Times are after
meshing and with compiled forms. `--toy` takes small sizes, to see that everything runs.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import time
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from basix_hm import (
    EigenProblem,
    LinearProblem,
    NonlinearProblem,
    clamped,
    element,
    errornorm,
    inner_grad,
)

COMM = MPI.COMM_WORLD


def space(m, n, size, degree=None):
    create = mesh.create_unit_square if n == 2 else mesh.create_unit_cube
    box = create(COMM, *[size] * n)
    return fem.functionspace(box, element(box.basix_cell(), m, degree=degree))


def forms(V, m):
    """The stiffness, the mass and a unit load."""
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return inner_grad(u, v, m) * ufl.dx, u * v * ufl.dx, v * ufl.dx


def peak_megabytes():
    return COMM.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 1024


def growth(step, count):
    """The peak memory after each fifth of `count` steps."""
    peaks = []
    for fifth in np.array_split(np.arange(count), 5):
        for i in fifth:
            step(i)
        peaks.append(peak_megabytes())
    return peaks


def many_solves(count, solver):
    V = space(2, 2, 48)
    (a, _, L), k = forms(V, 2), fem.Constant(V.mesh, 1.0)
    problem = LinearProblem(k * a, L, [clamped(V)], solver=solver)

    def step(i):
        # Too large a change to keep the set-up.
        k.value = 1 + i % 2
        problem.solve()

    return growth(step, count)


def many_meshes(count):
    """Mostly linear problems; three in a hundred have multigrid, or are of another kind."""

    def step(i):
        V = space(2, 2, 3)
        (a, b, L), bcs, u = forms(V, 2), [clamped(V)], fem.Function(V)
        if i % 100 == 10:
            EigenProblem(a, b, bcs, count=1).solve()
        elif i % 100 == 20:
            NonlinearProblem(ufl.action(a, u) - L, u, bcs).solve()
        else:
            LinearProblem(a, L, bcs, solver="direct" if i % 100 else "multigrid").solve()

    return growth(step, count)


def eigenvalues(m, n, size, count, solver):
    def run(size):
        V = space(m, n, size)
        (a, b, L), bcs = forms(V, m), [clamped(V)]
        start = time.perf_counter()
        LinearProblem(a, L, bcs, solver=solver).solve()
        middle = time.perf_counter()
        values, _ = EigenProblem(a, b, bcs, count=count, solver=solver).solve()
        times = {"linear": middle - start, "eigen": time.perf_counter() - middle}
        return {"unknowns": V.dofmap.index_map.size_global, "first": values[0], **times}

    run(4)
    idle = peak_megabytes()
    return run(size) | {"megabytes": peak_megabytes() - idle}


def factors(m, n, size):
    """MUMPS's count of the factors' entries, and the unknowns."""
    V = space(m, n, size)
    a, _, L = forms(V, m)
    problem = LinearProblem(a, L, [clamped(V)], solver="direct")
    problem.solve()
    return problem.solver.getPC().getFactorMatrix().getInfo()["nz_used"], problem.A.size[0]


def manufactured(size):
    """Laplace^4 u + k u^3 = f, with both terms of one size: the relative error and the steps."""
    V = space(4, 2, size)
    (x, y), u, v = ufl.SpatialCoordinate(V.mesh), fem.Function(V), ufl.TestFunction(V)
    exact, k = ufl.sin(3 * x + 1) * ufl.sin(4 * y), 1e7
    F = inner_grad(u, v, 4) * ufl.dx
    F += (k * (u**3 - exact**3) - 25**4 * exact) * v * ufl.dx(degree=8)
    problem = NonlinearProblem(F, u, [clamped(V, exact)])
    return errornorm(problem.solve(), exact, 0) / errornorm(u, 0, 0), problem.iterations


def stepping(size, steps, solver):
    """Backward Euler with a growing step, by one problem and by a new one for each step."""
    V = space(3, 2, size)
    (a, b, L), bcs, old = forms(V, 3), [clamped(V)], fem.Function(V)
    rate = fem.Constant(V.mesh, 1.0)

    def create():
        return LinearProblem(a + rate * b, L + rate * ufl.action(b, old), bcs, solver=solver)

    results, kept = [], create()
    for problem in (lambda: kept, create):
        old.x.array[:], iterations, start = 0, 0, time.perf_counter()
        for i in range(steps):
            rate.value, current = 1 / (1e-5 * 1.02**i), problem()
            old.x.array[:] = current.solve().x.array
            iterations += current.iterations
        results.append([time.perf_counter() - start, iterations, errornorm(old, 0, 0)])
    return results


def against_ceilings(m, degree, size, heights):
    """The unknowns, and the best seconds under each ceiling. A free centre rises to about 1."""

    def run(size, height):
        V = space(m, 2, size, degree)
        (a, _, L), u = forms(V, m), fem.Function(V)
        F, bounds = ufl.action(a, u) - {2: 8e2, 3: 9e4}[m] * L, height and (None, height)
        problem, start = NonlinearProblem(F, u, clamped(V), bounds=bounds), time.perf_counter()
        problem.solve()
        return time.perf_counter() - start, len(u.x.array)

    run(4, None)
    results = [min(run(size, height) for _ in range(2)) for height in heights]
    return results[0][1], [seconds for seconds, _ in results]


def apart(case, *arguments, ranks=1):
    """The result of a case, from new processes."""
    launcher = [] if ranks == 1 else ["mpiexec", "-n", str(ranks)]
    call = json.dumps([case.__name__, *arguments])
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    # This process has started MPI, and its settings would confuse another launcher.
    clean = {k: v for k, v in os.environ.items() if not k.startswith(("PMI", "OMPI_APP", "PRTE"))}
    output = subprocess.check_output(
        [*launcher, sys.executable, __file__, "--case", call], env=clean | {"PATH": path}
    )
    return json.loads(output.splitlines()[-1])


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*names):
    row(*names)
    print("|---" * len(names) + "|")


def memory(toy):
    """Peak memory of 2 ranks together, in MB, after each fifth of the run."""
    solves, meshes = (10, 30) if toy else (1000, 3000)
    header("run", *(f"{20 * i}%" for i in range(1, 6)))
    for name, *case in (
        (f"{solves} solves, direct", many_solves, solves, "direct"),
        (f"{solves // 2} solves, multigrid", many_solves, solves // 2, "multigrid"),
        (f"{meshes} meshes", many_meshes, meshes),
    ):
        row(name, *(f"{peak:.0f}" for peak in apart(*case, ranks=2)))


def modes_table(n, sizes, count, ranks=1):
    """Print a row for each size, and return the unknowns of the last."""
    header("unknowns", "first eigenvalue", "seconds", "in linear solves", "kB per unknown")
    for size in sizes:
        r = apart(eigenvalues, 2, n, size, count, "multigrid", ranks=ranks)
        ratio, kilobytes = r["eigen"] / r["linear"], 1024 * r["megabytes"] / r["unknowns"]
        row(
            r["unknowns"],
            f"{r['first']:.4f}",
            f"{r['eigen']:.1f}",
            f"{ratio:.1f}",
            f"{kilobytes:.2f}",
        )
    return r["unknowns"]


def modes(toy):
    """Six modes of the clamped plate (the first is 1294.93398), with multigrid."""
    modes_table(2, (16, 32) if toy else (160, 512), 6)


def cube(toy):
    """The first mode of the clamped cube for m = 2, with multigrid on 2 ranks."""
    size = 6 if toy else 60
    large = modes_table(3, [size], 1, ranks=2)
    # Nested dissection fills in proportion to unknowns^(4/3), or faster.
    entries, unknowns = apart(factors, 2, 3, size // 4)
    scale = (large / unknowns) ** (4 / 3)
    print(f"\nThe factors alone would take at least {8e-9 * entries * scale:.1f} GB.")


def round_off(toy):
    """Second order for m = 4, where the matrix has lost its digits."""
    sizes = (8, 16, 32) if toy else (32, 64, 128)
    firsts = [apart(eigenvalues, 4, 2, size, 1, "direct")["first"] for size in sizes]
    errors, steps = zip(*(apart(manufactured, size) for size in sizes), strict=True)
    header("1/h", "first eigenvalue", "nonlinear: L² error", "Newton steps")
    for size, first, error, count in zip(sizes, firsts, errors, steps, strict=True):
        row(size, f"{first:.6e}", f"{error:.2e}", count)
    changes = np.diff(firsts)
    row("order", *(f"{np.log2(e[-2] / e[-1]):.2f}" for e in (changes, errors)), "")


def time_loop(toy):
    """Steps of du/dt = Laplace^3 u + 1 with a changing step: one problem, and one for each step."""
    header("solver", "seconds", "iterations", "anew: seconds", "iterations", "relative difference")
    for solver in ("direct", "multigrid"):
        kept, anew = apart(stepping, *((8, 3) if toy else (48, 15)), solver)
        cells = (cell for seconds, count, _ in (kept, anew) for cell in (f"{seconds:.2f}", count))
        row(solver, *cells, f"{abs(kept[2] / anew[2] - 1):.0e}")


def obstacles(toy):
    """The time of a solve under a ceiling, over that without bounds."""
    header("m", "degree", "unknowns", "seconds without", "at height 0.5", "at height 0.02")
    for m, degree, size in (2, 2, 50), (2, 4, 24), (3, 3, 35):
        size = 8 if toy else size
        unknowns, (free, *bounded) = apart(against_ceilings, m, degree, size, [None, 0.5, 0.02])
        row(m, degree, unknowns, f"{free:.3f}", *(f"{seconds / free:.1f}" for seconds in bounded))


SECTIONS = {f.__name__: f for f in (memory, modes, cube, round_off, time_loop, obstacles)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; default: all")
    parser.add_argument("--toy", action="store_true", help="small sizes")
    parser.add_argument("--case", type=json.loads, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if unknown := set(given.sections) - set(SECTIONS):
        parser.error(f"no such section: {', '.join(unknown)}")
    if given.case:
        result = globals()[given.case[0]](*given.case[1:])
        if COMM.rank == 0:
            print(json.dumps(result))
    else:
        for name in given.sections or SECTIONS:
            print(f"\n## {name}\n\n{SECTIONS[name].__doc__}\n")
            SECTIONS[name](given.toy)

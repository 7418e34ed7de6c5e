"""The time to assemble forms with varying terms, over that of the constant form alone."""

import time

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc

import basix_hm

# m, the dimension, the degree, and the cells along a side.
CASES = [(2, 2, 4, 60), (3, 2, 6, 30), (3, 3, 5, 6)]
REPEATS = 3


def assembler(form):
    """A function that assembles a form again, into what it has made before."""
    compiled = fem.form(form)
    if compiled.rank == 1:
        b = fem.assemble_vector(compiled)
        return lambda: fem.assemble_vector(b.array, compiled)
    A = petsc.assemble_matrix(compiled)
    A.assemble()
    return lambda: petsc.assemble_matrix(A, compiled)


def seconds(forms):
    """The least time for each form. They take turns, so that all meet the same noise."""
    runs, times = list(map(assembler, forms)), [[] for _ in forms]
    for _ in range(REPEATS):
        for run, own in zip(runs, times, strict=True):
            start = time.process_time()
            run()
            own.append(time.process_time() - start)
    return list(map(min, times))


def row(m, n, k, size):
    create = mesh.create_unit_square if n == 2 else mesh.create_unit_cube
    msh = create(MPI.COMM_SELF, *[size] * n)
    V = fem.functionspace(msh, basix_hm.element(msh.basix_cell(), m, degree=k))
    u, v, w = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    w.interpolate(lambda x: x[0] * x[1])
    constant = (basix_hm.inner_grad(u, v, m) + u * v) * ufl.dx
    # The cubic term of Cahn and Hilliard's equation and of the crystal.
    cubic = ufl.inner(ufl.grad(w**3), ufl.grad(v))
    residuals = [ufl.action(constant, w) + cubic * dx for dx in (ufl.dx(degree=2 * k), ufl.dx)]
    jacobians = [ufl.derivative(F, w) for F in residuals]
    times = seconds([constant, constant + u * v * ufl.ds, *jacobians, *residuals])
    cells = msh.topology.index_map(n).size_local
    ratios = " | ".join(f"{t / times[0]:.2f}" for t in times[1:])
    return f"| {m}, {n}, {k} | {1e6 * times[0] / cells:.1f} µs | {ratios} |"


if __name__ == "__main__":
    print(
        "| m, n, k | constant matrix, a cell | with a ds term | Jacobian, degree 2k "
        "| Jacobian, exact | residual, degree 2k | residual, exact |\n" + "|---" * 7 + "|"
    )
    for case in CASES:
        print(row(*case), flush=True)

"""A fourth-order problem that is nearly of second order.

    eps^2 Laplace^2 u - Laplace u = f  in the unit square,  u = du/dn = 0  on its edge,

with f such that u = sin(pi x)^2 sin(pi y)^2. The element is not continuous, so the plain form

    eps^2 (grad^2 u, grad^2 v) + (grad u, grad v)

stops converging as eps -> 0. The modified form treats -Laplace as an interior penalty method does,
adding on every edge, with [.] the jump and {.} the mean,

    -{du/dn} [v] - {dv/dn} [u] + (penalty / h) [u] [v].

It converges for all eps. Errors are relative, in the norm (eps^2 |.|_2^2 + |.|_1^2)^(1/2).
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from ufl import avg, dot, grad, jump

import basix_hm

comm = MPI.COMM_WORLD
epsilons, sizes, penalty = (1.0, 1e-2, 1e-4), (8, 16, 32), 20.0
errors = np.zeros((len(epsilons), len(sizes), 2))

for j, size in enumerate(sizes):
    square = mesh.create_unit_square(comm, size, size, ghost_mode=mesh.GhostMode.shared_facet)
    V = fem.functionspace(square, basix_hm.element("triangle", 2))
    eps = fem.Constant(square, 1.0)
    x, y = ufl.SpatialCoordinate(square)
    exact = (ufl.sin(ufl.pi * x) * ufl.sin(ufl.pi * y)) ** 2
    laplacian = ufl.div(grad(exact))
    f = eps**2 * ufl.div(grad(laplacian)) - laplacian

    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    n, h = ufl.FacetNormal(square), ufl.CellDiameter(square)
    plain = (eps**2 * basix_hm.inner_grad(u, v, 2) + dot(grad(u), grad(v))) * ufl.dx
    inside = -dot(avg(grad(u)), jump(v, n)) - dot(avg(grad(v)), jump(u, n))
    inside += penalty / avg(h) * jump(u) * jump(v)
    outside = -dot(grad(u), n) * v - dot(grad(v), n) * u + penalty / h * u * v
    modified = plain + inside * ufl.dS + outside * ufl.ds

    for k, a in enumerate((plain, modified)):
        problem = basix_hm.LinearProblem(a, f * v * ufl.dx(degree=6), bcs=[basix_hm.clamped(V)])
        for i, value in enumerate(epsilons):
            eps.value = value
            uh = problem.solve()
            first, second = (basix_hm.errornorm(uh, exact, order) for order in (1, 2))
            norm = np.sqrt(value**2 * 2 * np.pi**4 + 3 * np.pi**2 / 8)
            errors[i, j, k] = np.hypot(value * second, first) / norm

if comm.rank == 0:
    print("   eps  1/h       plain    modified")
    figure = Figure(figsize=(8, 3.8), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for value, rows in zip(epsilons, errors, strict=True):
        for size, row in zip(sizes, rows, strict=True):
            print(f"{value:6g}{size:5}{row[0]:12.4e}{row[1]:12.4e}")
        for panel, curve in zip(panels, rows.T, strict=True):
            panel.loglog(sizes, curve, "o-", label=rf"$\varepsilon$ = {value:g}")
    for panel, title in zip(panels, ("Plain form", "Modified form"), strict=True):
        panel.set(title=title, xlabel="1/h")
        panel.set_xticks(sizes, map(str, sizes))
        panel.set_xticks([], minor=True)
    panels[0].set_ylabel("relative error")
    panels[0].legend()
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/singular_perturbation.png", dpi=110)

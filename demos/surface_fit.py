r"""A smooth surface through noisy, scattered data.

Given heights $y_i$ at $N$ points $x_i$, we seek the function that minimises

$$\frac1N \sum_i (u(x_i) - y_i)^2 + \lambda \int_\Omega |\nabla^m u|^2 \ dx.$$

For $m = 2$ this is the thin-plate spline of the domain: a free plate, tied to each datum by a
spring. We take $m = 3$, whose curvature is smooth too. If the matrix $P$ takes the DOFs to the
values at the points, and $A$ is that of the integral, then

$$(\lambda A + P^T P / N) \ u = P^T y / N.$$

`point_matrix` gives $P$, and $P^T y$ is a `point_load`. A small $\lambda$ follows the noise, and a
large one flattens the hills. The misfit at further points, which take no part in the fit, chooses
between them.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure

import basix_hm

comm = MPI.COMM_WORLD
m, count, noise = 3, 2000, 0.1


def landscape(x, y):
    return np.exp(-20 * ((x - 0.3) ** 2 + (y - 0.65) ** 2)) + 0.5 * x * np.sin(7 * y + 2 * x)


# All ranks draw the same numbers.
rng = np.random.default_rng(0)
points, others = rng.random((2, count, 2))
heights, other_heights = (landscape(*x.T) + rng.normal(0, noise, count) for x in (points, others))

square = mesh.create_unit_square(comm, 10, 10)
V = fem.functionspace(square, basix_hm.element("triangle", m, degree=m + 2))
u, v, weight = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(square, 1.0)
P = basix_hm.point_matrix(V, points)
problem = basix_hm.LinearProblem(
    weight * basix_hm.inner_grad(u, v, m) * ufl.dx,
    matrix=P.transposeMatMult(P) / count,
    load=basix_hm.point_load(V, points, heights / count),
)

if comm.rank == 0:
    print("  lambda  misfit   error")
misfits = {}
for value in np.logspace(-12, -6, 7):
    weight.value = value
    fitted = basix_hm.evaluate(problem.solve(), others)
    misfits[value] = np.sqrt(np.mean((fitted - other_heights) ** 2))
    error = np.sqrt(np.mean((fitted - landscape(*others.T)) ** 2))
    if comm.rank == 0:
        print(f"{value:8.0e}{misfits[value]:8.4f}{error:8.4f}")

weight.value = min(misfits, key=misfits.get)
uh = problem.solve()
uh.name = "height"

basix_hm.write("results/surface_fit.vtu", uh, derivatives=2)
grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 80)] * 2))
surface = basix_hm.evaluate(uh, grid.reshape(2, -1).T).reshape(grid[0].shape)
if comm.rank == 0:
    figure = Figure(figsize=(8, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2, subplot_kw={"aspect": 1, "xlim": (0, 1), "ylim": (0, 1)})
    colours = {"cmap": "coolwarm", "vmin": -1, "vmax": 1}
    figure.colorbar(left.scatter(*points.T, s=12, c=heights, **colours), ax=right, shrink=0.9)
    right.contourf(*grid, surface, 24, **colours)
    left.set_title("Noisy heights")
    right.set_title(rf"The fitted surface, $\lambda$ = {weight.value:g}")
    figure.savefig("results/surface_fit.png", dpi=110)

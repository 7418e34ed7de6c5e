r"""A simply supported circular plate, on curved cells.

With Poisson's ratio $\nu$ and the load 1, the unit disc deflects by

$$u = \frac{1 - r^2}{64} \left(\frac{5 + \nu}{1 + \nu} - r^2\right),$$

and the shear force on its rim is $1/2$. No polygon comes near that, however many sides it has:
this is Babuška's paradox. `curved_mesh` bends the cells at the rim onto the circle, and two dozen
cells then give seven digits. `extrapolate` refines them along the circle, and bounds the error.
"""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

import basix_hm

comm, nu, degree = MPI.COMM_WORLD, 0.3, 6

# The centre, six vertices around it, and twelve on the circle.
turn = np.exp(2j * np.pi * np.arange(12) / 12)
z = np.concatenate([turn, turn[::2] / 2, [0]])
cells = []
for i in range(6):
    a, b, c, inner, next_inner = 2 * i, 2 * i + 1, (2 * i + 2) % 12, 12 + i, 12 + (i + 1) % 6
    cells += [(a, b, inner), (b, c, next_inner), (b, next_inner, inner), (inner, next_inner, 18)]
x, cells = np.column_stack([z.real, z.imag]), np.array(cells)
if comm.rank > 0:
    x, cells = x[:0], cells[:0]
polygon = mesh.create_mesh(comm, cells, basix.ufl.element("P", "triangle", 1, shape=(2,)), x)


def to_circle(x):
    return x / np.linalg.norm(x, axis=0)


def solve(domain):
    V = fem.functionspace(domain, basix_hm.element("triangle", 2, degree=degree))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    laplacians = ufl.inner(ufl.div(ufl.grad(u)), ufl.div(ufl.grad(v)))
    a = ((1 - nu) * basix_hm.inner_grad(u, v, 2) + nu * laplacians) * ufl.dx
    return basix_hm.LinearProblem(a, v * ufl.dx, [basix_hm.simply_supported(V)]).solve()


def centre(domain):
    return basix_hm.evaluate(solve(domain), (0, 0))[0]


disc = basix_hm.curved_mesh(polygon, to_circle, degree)
uh = solve(disc)
x = ufl.SpatialCoordinate(disc)
r2 = ufl.dot(x, x)
error = basix_hm.errornorm(uh, (1 - r2) * ((5 + nu) / (1 + nu) - r2) / 64, 0)
shear = ufl.grad(ufl.div(ufl.grad(uh)))
on_rim = basix_hm.evaluate(shear, (0.6, 0.8))[0] @ (0.6, 0.8)
result = basix_hm.extrapolate(centre, disc, rtol=1e-7, snap=to_circle)
if comm.rank == 0:
    print(f"L2 error: {error:.3e}")
    print(f"shear on the rim: {on_rim:.4f}")
    print(result)
    print(f"centre value: {result.value:.9e}")

basix_hm.write("results/disc.vtu", uh, derivatives=2)
basix_hm.plot(uh, "results/disc.png", title="Simply supported disc, on 24 curved cells")

r"""Two phases separate in a round vessel.

This is the equation of the demo `cahn_hilliard.py`, on the unit disc:

$$\partial_t c = \Delta \mu, \qquad \mu = c^3 - c - \epsilon^2 \Delta c,$$

with no flux of $c$ or $\mu$ through the wall. The weak form holds $(\Delta c, \Delta v)$, while the
element needs $(\nabla^2 c, \nabla^2 v)$. On a wall with the curvature $\kappa$ they differ:

$$(\Delta c, \Delta v) = (\nabla^2 c, \nabla^2 v) + \oint \kappa \, \partial_s c \, \partial_s v.$$

`wall_terms` is that integral, and takes $\kappa$ from the curved cells.

As a check, the wave $J_8(k r) \cos 8 \theta$ with $J_8'(k) = 0$ runs along the wall. If it is
small, a step multiplies it by $(1 + k^2 \Delta t) / (1 + \epsilon^2 k^4 \Delta t) = 1.5870$.
"""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.spatial import Delaunay
from scipy.special import jnp_zeros, jv

import basix_hm
from basix_hm import inner_grad

comm = MPI.COMM_WORLD
eps, dt, steps, rings = 0.05, 0.01, 10, 9

# Ring i has 6 i vertices. The nodes between those of the last ring go onto the circle.
z = [i / rings * np.exp(2j * np.pi * np.arange(6 * i) / (6 * i)) for i in range(1, rings + 1)]
points = np.concatenate([[0], *z]).view(float).reshape(-1, 2)
mine = slice(None if comm.rank == 0 else 0)
domain = ufl.Mesh(basix.ufl.element("P", "triangle", 1, shape=(2,)))
polygon = mesh.create_mesh(comm, Delaunay(points).simplices[mine], domain, points[mine])
vessel = basix_hm.curved_mesh(polygon, lambda x: x / np.linalg.norm(x, axis=0), 4)

V = fem.functionspace(vessel, basix_hm.element("triangle", 2, degree=4))
c, old, v = fem.Function(V, name="concentration"), fem.Function(V), ufl.TestFunction(V)
dx = ufl.dx(vessel, degree=12)

F = ((c - old) / dt * v + 3 * c**2 * inner_grad(c, v, 1) - inner_grad(old, v, 1)) * dx
F += eps**2 * (inner_grad(c, v, 2) * dx + basix_hm.wall_terms(c, v, 2, [1]))
problem = basix_hm.NonlinearProblem(F, c, basix_hm.prescribed(V, [1]))
energy = fem.form(((c**2 - 1) ** 2 / 4 + eps**2 / 2 * inner_grad(c, c, 1)) * dx)
mass = fem.form(c * dx)


def step() -> None:
    old.x.array[:] = c.x.array
    problem.solve()


def wave(x: np.ndarray) -> np.ndarray:
    return 1e-4 * jv(8, jnp_zeros(8, 1) * np.hypot(*x[:2])) * np.cos(8 * np.arctan2(x[1], x[0]))


def mixture(x: np.ndarray) -> np.ndarray:
    """Random plane waves."""
    random = np.random.default_rng(1)
    return -0.1 + 0.04 * np.cos(random.normal(0, 8, (40, 3)) @ (x + 1)).sum(axis=0)


c.interpolate(wave)
step()
factor = basix_hm.errornorm(c, 0, 0) / basix_hm.errornorm(old, 0, 0)
if comm.rank == 0:
    print(f"growth of a wave along the wall: {factor:.4f}")
    print("  time      energy          mean")

c.interpolate(mixture)
for i in range(1, steps + 1):
    step()
    E, total = (comm.allreduce(fem.assemble_scalar(form)) for form in (energy, mass))
    if comm.rank == 0:
        print(f"{i * dt:6.3f}{E:12.6f}{total / np.pi:14.10f}", flush=True)

basix_hm.write("results/round_vessel.vtu", c)
basix_hm.plot(c, "results/round_vessel.png", title=f"Two phases at t = {steps * dt:g}")

"""A crystal grows from a seed: the phase-field crystal equation, nonlinear and of sixth order.

    d phi/dt = Laplace(phi^3 - eps phi + (1 + Laplace)^2 phi)

keeps the mean of the density phi and lowers the energy

    E = integral of phi^4 / 4 + (1 - eps) phi^2 / 2 - |grad phi|^2 + |grad^2 phi|^2 / 2.

Each backward Euler step is one stock NonlinearProblem in the space of order 3, with no auxiliary
fields. The walls are mirrors: a penalty imposes d phi/dn = 0, and the other two conditions are
natural. A small wave cos(y) on the mean density grows at the rate eps - 3 mean^2.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

import basix_hm
from basix_hm import inner_grad

comm = MPI.COMM_WORLD
eps, mean, dt, steps = 0.4, -0.28, 3.0, 6

# The box holds a whole number of periods of the hexagonal lattice.
width, height = 12 * np.pi / np.sqrt(3), 6 * np.pi
box = mesh.create_rectangle(comm, [(0, 0), (width, height)], [42, 36])
V = fem.functionspace(box, basix_hm.element("triangle", 3))
phi, old, v = fem.Function(V, name="density"), fem.Function(V), ufl.TestFunction(V)
n, h, dx = ufl.FacetNormal(box), ufl.CellDiameter(box), ufl.dx(box, degree=6)

F = ((phi - old) / dt * v + (3 * phi**2 + 1 - eps) * inner_grad(phi, v, 1)) * dx
F += (inner_grad(phi, v, 3) - 2 * inner_grad(phi, v, 2)) * dx
F += 100 / h**3 * ufl.dot(ufl.grad(phi), n) * ufl.dot(ufl.grad(v), n) * ufl.ds
options = {
    "snes_rtol": 1e-6,
    "snes_lag_jacobian": 3,
    "snes_error_if_not_converged": True,
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
}
problem = NonlinearProblem(F, phi, petsc_options_prefix="crystal_", petsc_options=options)

bulk = phi**4 / 4 + (1 - eps) * phi**2 / 2
energy = fem.form((bulk - inner_grad(phi, phi, 1) + inner_grad(phi, phi, 2) / 2) * dx)
mass = fem.form(phi * dx)


def step() -> None:
    old.x.array[:] = phi.x.array
    problem.solve()


def seed(x: np.ndarray) -> np.ndarray:
    lattice = 2 * np.cos(np.sqrt(3) / 2 * x[0]) * np.cos(x[1] / 2) + np.cos(x[1])
    return mean + 0.3 * lattice * np.exp(-(x[0] ** 2 + x[1] ** 2) / 100)


phi.interpolate(lambda x: mean + 1e-4 * np.cos(x[1]))
before = basix_hm.errornorm(phi, mean, 0)
step()
rate = (1 - before / basix_hm.errornorm(phi, mean, 0)) / dt
if comm.rank == 0:
    print(f"growth rate of a small wave: {rate:.4f}")
    print("  time        energy  mean density")

phi.interpolate(seed)
for i in range(steps + 1):
    if i > 0:
        step()
    E, total = (comm.allreduce(fem.assemble_scalar(form)) for form in (energy, mass))
    if comm.rank == 0:
        print(f"{i * dt:6.1f}{E:14.6f}{total / (width * height):14.10f}", flush=True)

basix_hm.write("results/phase_field_crystal.vtu", phi)
basix_hm.plot(
    phi, "results/phase_field_crystal.png", title=f"Phase-field crystal at t = {steps * dt:g}"
)

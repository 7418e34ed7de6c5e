"""Two equations d(phi)/dt = Laplace(mu) between no-flux walls, and three methods for them.

All methods take the same backward Euler steps, and return the energy after the last one: ours,
the usual mixed method in stock DOLFINx, and a series of cosines that gives the exact value.
`python phase_fields.py METHOD JSON` makes one measurement in a process of its own.
"""

import json
import resource
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from math import prod

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from scipy.fft import dctn, idctn
from scipy.optimize import newton_krylov

import basix_hm
from basix_hm import inner_grad

COMM = MPI.COMM_WORLD
NEWTON_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Model:
    """The energy density is phi^4/4 + sum_j c_j |grad^j phi|^2 / 2 + offset, for j < m.

    The box consists of `tiles` along each axis, which have the lengths `sides`.
    """

    c: tuple[float, ...]
    offset: float
    sides: tuple[float, ...]
    seed: Callable
    dt: float
    steps: int
    tiles: int | list[int] = 1

    def box(self, size):
        """A mesh with `size` cells along each side of a tile."""
        tiles = np.broadcast_to(self.tiles, len(self.sides))
        create = mesh.create_rectangle if len(tiles) == 2 else mesh.create_box
        return create(COMM, [0.0 * tiles, tiles * self.sides], [*map(round, tiles * size)])


def _mixture(x, lib):
    def wave(i, j):
        return lib.cos(i * np.pi * x[0]) * lib.cos(j * np.pi * x[1])

    return -0.1 + 0.3 * wave(2, 1) + 0.2 * wave(1, 3) + 0.1 * wave(4, 2)


def _hexagons(x, lib):
    return 2 * lib.cos(3**0.5 / 2 * x[0]) * lib.cos(x[1] / 2) + lib.cos(x[1])


def _grain(x, lib):
    return -0.28 + 0.3 * _hexagons(x, lib) * lib.exp(-(x[0] ** 2 + x[1] ** 2) / 60)


def _grains(x, lib):
    """One at every other corner of each tile."""
    return -0.28 + 0.15 * _hexagons(x, lib) * (1 + lib.cos(x[0] / 48**0.5) * lib.cos(x[1] / 6))


def _cubes(x, lib):
    a, b, c = (lib.cos(x[i] / 2**0.5) for i in range(3))
    return -0.35 + 0.2 * (a * b + b * c + c * a)


_CRYSTAL = Model((1 - 0.4, -2, 1), 0, (12 * np.pi / 3**0.5, 6 * np.pi), _grain, 3.0, 4)
MODELS = {
    "cahn_hilliard": Model((-1, 0.05**2), 1 / 4, (1, 1), _mixture, 1e-3, 20),
    "crystal": _CRYSTAL,
    "grains": replace(_CRYSTAL, seed=_grains),
    "cubes": Model((1 - 0.35, -2, 1), 0, (np.pi * 2**0.5,) * 3, _cubes, 1.0, 3),
}


def exact(model):
    """Extrapolated from two series, as one converges at second order if its seed has a slope at a
    wall. Each tile mirrors its neighbours.
    """
    coarse, fine = (_series(model, modes) for modes in ((64, 128), (8, 16))[len(model.sides) - 2])
    return (fine + (fine - coarse) / 3) * np.broadcast_to(model.tiles, len(model.sides)).prod()


def _series(model, count):
    """On one tile, by collocation with this many cosines along each side."""
    sides = model.sides
    x = np.meshgrid(*((np.arange(count) + 0.5) / count * side for side in sides), indexing="ij")
    k2 = sum(np.ix_(*((np.pi * np.arange(count) / side) ** 2 for side in sides)))
    symbol, phi = np.polyval(model.c[::-1], k2), model.seed(x, np)
    for _ in range(model.steps):

        def residual(new, old=phi):
            mu = dctn(new**3) + symbol * dctn(new)
            return idctn((dctn(new - old) / model.dt + k2 * mu) / (1 / model.dt + k2 * abs(symbol)))

        phi = newton_krylov(residual, phi, f_tol=1e-11)
    density = phi**4 / 4 + phi * idctn(symbol * dctn(phi)) / 2 + model.offset
    return density.mean() * prod(sides)


def _exact_at_first(model, old):
    """The seed and its switch. Interpolating it would spoil the mass, and with that the energy."""
    msh = ufl.domain.extract_unique_domain(old)
    switch = fem.Constant(msh, 1.0)
    return old + switch * model.seed(ufl.SpatialCoordinate(msh), ufl), switch


def _evolve(model, problem, state, old, switch, energy):
    for _ in range(model.steps):
        problem.solve()
        old.x.array[:], switch.value = state.x.array, 0
    return problem.A.size[0], COMM.allreduce(fem.assemble_scalar(fem.form(energy)))


def li_wu(model, size, degree, solver="auto"):
    """One field, with the order m = len(c)."""
    msh, c = model.box(size), model.c
    V = fem.functionspace(msh, basix_hm.element(msh.basix_cell(), len(c), degree=degree))
    phi, old, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    dx, (before, switch) = ufl.dx(degree=2 * degree + 2), _exact_at_first(model, old)
    F = (phi - before) / model.dt * v + 3 * phi**2 * inner_grad(phi, v, 1)
    F += sum(c[j] * inner_grad(phi, v, j + 1) for j in range(len(c)))
    options = {"snes_rtol": NEWTON_TOLERANCE}
    walls = basix_hm.prescribed(V, [1])
    problem = basix_hm.NonlinearProblem(F * dx, phi, walls, solver=solver, petsc_options=options)
    phi.interpolate(lambda x: model.seed(x, np))
    energy = phi**4 / 4 + sum(c[j] * inner_grad(phi, phi, j) for j in range(len(c))) / 2
    return _evolve(model, problem, phi, old, switch, (energy + model.offset) * dx)


def mixed(model, size, degree, lag=1, package="mumps"):
    """Lagrange fields phi and mu, and for the crystal w = (1 + Laplace) phi. Walls are natural.

    Newton's method takes a new Jacobian at every `lag`-th iteration, counted across the steps.
    """
    msh, c = model.box(size), model.c
    element = basix.ufl.element("P", msh.basix_cell(), degree)
    W = fem.functionspace(msh, basix.ufl.mixed_element([element] * len(c)))
    state, old = fem.Function(W), fem.Function(W)
    dx, (before, switch) = ufl.dx(degree=2 * degree + 2), _exact_at_first(model, old[0])
    if len(c) == 2:
        (phi, mu), (v, q) = ufl.split(state), ufl.TestFunctions(W)
        F = (mu - phi**3 - c[0] * phi) * q - c[1] * inner_grad(phi, q, 1)
        energy = c[0] * phi**2 + c[1] * inner_grad(phi, phi, 1)
    else:
        (phi, w, mu), (p, q, v) = ufl.split(state), ufl.TestFunctions(W)
        F = (w - phi) * p + inner_grad(phi, p, 1)
        F += (mu - phi**3 - (c[0] - 1) * phi - w) * q + inner_grad(w, q, 1)
        energy = (c[0] - 1) * phi**2 + w**2
    F += (phi - before) / model.dt * v + inner_grad(mu, v, 1)
    options = {
        "snes_linesearch_type": "none",
        "snes_rtol": NEWTON_TOLERANCE,
        "snes_lag_jacobian": lag,
        "snes_lag_jacobian_persists": True,
        "snes_error_if_not_converged": True,
        "ksp_type": "preonly",
        "pc_type": "lu",
        "pc_factor_mat_solver_type": package,
    }
    problem = petsc.NonlinearProblem(
        F * dx, state, petsc_options_prefix="mixed_", petsc_options=options
    )
    state.sub(0).interpolate(lambda x: model.seed(x, np))
    energy = (phi**4 / 4 + energy / 2 + model.offset) * dx
    return _evolve(model, problem, state, old, switch, energy)


if __name__ == "__main__":
    method, arguments = {"li_wu": li_wu, "mixed": mixed}[sys.argv[1]], json.loads(sys.argv[2])
    model, tiles = MODELS[arguments.pop("model")], arguments.pop("tiles")
    # A first run on one tile compiles the forms.
    method(replace(model, steps=1), **arguments)
    COMM.barrier()
    start = time.perf_counter()
    unknowns, energy = method(replace(model, tiles=tiles), **arguments)
    seconds = time.perf_counter() - start
    peak = 1024 * COMM.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    if COMM.rank == 0:
        print(
            json.dumps({"seconds": seconds, "unknowns": unknowns, "energy": energy, "bytes": peak})
        )

"""Checkpoints with io4dolfinx: a run goes on from them on another number of ranks."""

from mpi4py import MPI

import basix
import io4dolfinx
import numpy as np
import pytest
from dolfinx import fem, mesh
from helpers import COMM, interpolated, irregular, space, warped

import basix_hm

BACKEND = {"backend": "h5py-serial"}


@pytest.mark.parallel
@pytest.mark.parametrize(
    "n, m, k, q",
    [(2, 3, 3, 1), (2, 2, 5, 1), (3, 2, 4, 1), (2, 3, 5, 4), (3, 2, 4, 2), (3, 2, 3, 4)],
)
@pytest.mark.parametrize("before, after", [(COMM, MPI.COMM_SELF), (MPI.COMM_SELF, COMM)])
def test_restart(shared_path, n, m, k, q, before, after):
    def state(x):
        return np.sin(x[0] + 2 * x[1] - x[2])

    path = shared_path / "state.h5"
    msh = irregular(n, 5 - n, comm=before)
    if q > 1:
        msh = warped(n, 5 - n, q, before, variant=basix.LagrangeVariant.gll_warped)
    u = interpolated(space(msh, m, degree=k), state)
    if before is COMM or COMM.rank == 0:
        io4dolfinx.write_mesh(path, u.function_space.mesh, **BACKEND)
        io4dolfinx.write_function(path, u, time=0.5, name="u", **BACKEND)
    COMM.barrier()
    if after is COMM or COMM.rank == 0:
        V = space(io4dolfinx.read_mesh(path, after, **BACKEND), m, degree=k)
        again = fem.Function(V)
        io4dolfinx.read_function(path, again, time=0.5, name="u", **BACKEND)
        np.testing.assert_allclose(again.x.array, interpolated(V, state).x.array, atol=1e-9)


@pytest.mark.parallel
@pytest.mark.parametrize("before, after", [(COMM, MPI.COMM_SELF), (MPI.COMM_SELF, COMM)])
def test_restart_on_a_periodic_mesh(shared_path, before, after):
    def state(comm):
        V = space(basix_hm.periodic_box(comm, [(0, 0), (np.pi, 1)], (5, 4), [0]), 2, degree=5)
        return interpolated(V, lambda x: np.sin(2 * x[0] + x[1]))

    path, u = shared_path / "state.h5", state(before)
    with pytest.raises(NotImplementedError, match="create the mesh again"):
        io4dolfinx.write_mesh(path, u.function_space.mesh, **BACKEND)
    finer = fem.Function(space(mesh.uniform_refine(u.function_space.mesh), 2))
    with pytest.raises(NotImplementedError, match="refined"):
        io4dolfinx.write_function(path, finer, **BACKEND)
    if before is COMM or COMM.rank == 0:
        io4dolfinx.write_function(path, u, mode=io4dolfinx.FileMode.write, **BACKEND)
    COMM.barrier()
    if after is COMM or COMM.rank == 0:
        expected = state(after)
        again = fem.Function(expected.function_space)
        io4dolfinx.read_function(path, again, **BACKEND)
        np.testing.assert_allclose(again.x.array, expected.x.array, atol=1e-9)


@pytest.mark.parallel
def test_a_checkpoint_from_another_space_is_refused(shared_path):
    path, msh = shared_path / "state.h5", irregular(2, 3)
    io4dolfinx.write_mesh(path, msh, **BACKEND)
    io4dolfinx.write_function(path, fem.Function(space(msh, 3), name="u"), **BACKEND)
    msh = io4dolfinx.read_mesh(path, COMM, **BACKEND)
    # The last has as many DOFs in a cell, but in other places.
    for m, k in [(2, 2), (3, 5), (1, 3)]:
        with pytest.raises(ValueError, match="checkpoint has 12 DOFs per cell"):
            io4dolfinx.read_function(
                path, fem.Function(space(msh, m, degree=k), name="u"), **BACKEND
            )
    with pytest.raises(KeyError, match="other"):
        io4dolfinx.read_function(path, fem.Function(space(msh, 3), name="other"), **BACKEND)


@pytest.mark.parallel
def test_vector_functions_and_their_components(shared_path):
    def state(msh):
        return interpolated(space(msh, 2, degree=4, shape=(2,)), lambda x: np.sin(x[:2]))

    path, u = shared_path / "state.h5", state(irregular(2, 3))
    io4dolfinx.write_mesh(path, u.function_space.mesh, **BACKEND)
    for name, function in {"whole": u, "part": u.sub(1).collapse()}.items():
        io4dolfinx.write_function(path, function, name=name, **BACKEND)
    u = state(io4dolfinx.read_mesh(path, COMM, **BACKEND))
    for name, expected in {"whole": u, "part": u.sub(1).collapse()}.items():
        again = fem.Function(expected.function_space)
        io4dolfinx.read_function(path, again, name=name, **BACKEND)
        np.testing.assert_allclose(again.x.array, expected.x.array, atol=1e-9)

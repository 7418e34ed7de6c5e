"""Objects that die while an exception is on its way leave MPI usable."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from helpers import COMM, box
from processes import run_python

import basix_hm

SCRIPT = """
from mpi4py import MPI
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
import basix_hm

def solve(msh):
    V = fem.functionspace(msh, basix_hm.element("triangle", 2))
    a = basix_hm.inner_grad(ufl.TrialFunction(V), ufl.TestFunction(V), 2) * ufl.dx
    return basix_hm.LinearProblem(a, ufl.TestFunction(V) * ufl.dx, [basix_hm.clamped(V)])

def used(thing):
    comm = thing.comm
    (comm if isinstance(comm, MPI.Comm) else comm.tompi4py()).allreduce(1)
    return thing

def square():
    return mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)

def strip():
    return basix_hm.periodic_box(MPI.COMM_WORLD, [(0, 0), (1, 1)], 4, [0])

for make in 2 * [
    lambda: solve(square()).solve(),
    lambda: solve(mesh.uniform_refine(strip())),
    lambda: used(strip().topology.index_map(0)),
    lambda: used(strip().topology),
    lambda: used(petsc.create_vector(fem.functionspace(strip(), ("P", 1)))),
]:
    try:
        len(make(), typo=1)
    except TypeError:
        print("caught", flush=True)
MPI.COMM_WORLD.allreduce(1)
"""


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_mistake_in_a_call_can_be_caught_twice(ranks):
    result = run_python("-c", SCRIPT, ranks=ranks, timeout=120)
    assert result.stdout.count("caught") == 10 * ranks and "Error" not in result.stderr


@pytest.mark.parallel
def test_collectives_stay_within_the_ranks_of_the_mesh():
    basix_hm.register()
    part = COMM.Split(COMM.rank % 2, -COMM.rank)
    for comm in (COMM, part, COMM):
        assert box(1, 6, comm).comm.allgather(COMM.rank) == comm.allgather(COMM.rank)
    part.Free()


@pytest.mark.parallel
def test_threads_with_their_own_communicators_do_not_mix_their_messages():
    def gather(i):
        # The threads arrive in another order on each rank.
        time.sleep(0.1 * ((i + COMM.rank) % 3))
        return meshes[i].comm.allgather(i), meshes[i].comm.allreduce(i)

    basix_hm.register()
    meshes = [box(1, 6) for _ in range(3)]
    with ThreadPoolExecutor() as pool:
        others = pool.map(gather, (1, 2))
        results = [gather(0), *others]
    assert results == [([i] * COMM.size, i * COMM.size) for i in range(3)]


def test_threads_do_not_use_up_the_communicators():
    basix_hm.register()
    msh = box(1, 6)
    with ThreadPoolExecutor(1) as pool:
        # MPICH has 2048.
        assert sum(pool.map(lambda _: msh.comm.allreduce(1), range(3000))) == 3000

"""The triharmonic equation in three dimensions.

    -Laplace^3 u = f  in the unit cube,

with f and the clamped boundary data of u = cos(2x - 1) cos(2y - 1) cos(2z - 1), so f = 12^3 u.
The element of order 3 has the error O(h) in the broken H^3 seminorm.
"""

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh

import basix_hm

comm = MPI.COMM_WORLD
m = 3

if comm.rank == 0:
    print(f" 1/h  unknowns   L^2 error   H^{m} error")
for size in (2, 4, 8):
    cube = mesh.create_unit_cube(comm, size, size, size)
    V = fem.functionspace(cube, basix_hm.element("tetrahedron", m))
    x, y, z = ufl.SpatialCoordinate(cube)
    exact = ufl.cos(2 * x - 1) * ufl.cos(2 * y - 1) * ufl.cos(2 * z - 1)

    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = basix_hm.inner_grad(u, v, m) * ufl.dx
    L = 12**m * exact * v * ufl.dx(degree=2 * m)
    uh = basix_hm.LinearProblem(a, L, bcs=[basix_hm.clamped(V, exact)]).solve()

    low, top = (basix_hm.errornorm(uh, exact, k, degree=2 * m) for k in (0, m))
    if comm.rank == 0:
        print(f"{size:4}{V.dofmap.index_map.size_global:10}{low:12.4e}{top:12.4e}")

basix_hm.write("results/triharmonic_3d.vtu", uh)
basix_hm.plot(uh, "results/triharmonic_3d.png", title="The triharmonic equation in the cube")

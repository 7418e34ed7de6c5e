"""Buckling of a clamped square plate that is compressed equally from all sides, with SLEPc.

    Laplace^2 u = -lambda Laplace u  in the unit square,  u = du/dn = 0  on its edge.

The plate buckles when the load reaches the first eigenvalue, 52.344691. The error is O(h^2).
"""

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from slepc4py import SLEPc

import basix_hm

comm = MPI.COMM_WORLD
count = 4

if comm.rank == 0:
    print(" 1/h" + "".join(f"{f'lambda_{i + 1}':>12}" for i in range(count)))
for size in (16, 32, 64):
    square = mesh.create_unit_square(comm, size, size)
    V = fem.functionspace(square, basix_hm.element("triangle", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    bcs = [basix_hm.clamped(V)]
    K = assemble_matrix(fem.form(basix_hm.inner_grad(u, v, 2) * ufl.dx), bcs=bcs)
    # With the default diagonal, each constrained row would add a false eigenvalue 1.
    G = assemble_matrix(fem.form(basix_hm.inner_grad(u, v, 1) * ufl.dx), bcs=bcs, diag=0.0)
    K.assemble()
    G.assemble()

    solver = SLEPc.EPS().create(comm)
    solver.setOperators(K, G)
    solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    solver.setDimensions(count)
    solver.setTarget(0.0)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    solver.getST().setType("sinvert")
    pc = solver.getST().getKSP().getPC()
    pc.setType("cholesky")
    pc.setFactorSolverType("mumps")
    solver.solve()

    eigenvalues = [solver.getEigenvalue(i).real for i in range(count)]
    if comm.rank == 0:
        print(f"{size:4}" + "".join(f"{value:12.5f}" for value in eigenvalues))

mode = fem.Function(V, name="mode")
solver.getEigenvector(0, mode.x.petsc_vec)
mode.x.petsc_vec.scale(1 / basix_hm.point_load(V, (0.5, 0.5), 1.0).dot(mode.x.petsc_vec))
mode.x.scatter_forward()
basix_hm.write("results/buckling.vtu", mode)
basix_hm.plot(mode, "results/buckling.png", title="Clamped plate, first buckling mode")

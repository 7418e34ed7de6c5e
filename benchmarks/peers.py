"""The clamped unit plate in other libraries: `python peers.py NAME JSON`.

Each is timed from mesh to solution on one core after a small warm-up run, with the fastest
sparse Cholesky factorisation that we found for it.
"""

import json
import sys
import time

import numpy as np


def square_arrays(size):
    """The points and cells of the unit square."""
    index = np.arange((size + 1) ** 2, dtype=np.int32).reshape(size + 1, size + 1)
    x, y = np.meshgrid(*[np.linspace(0, 1, size + 1)] * 2)
    a, b, c, d = (
        i.ravel() for i in (index[:-1, :-1], index[:-1, 1:], index[1:, 1:], index[1:, :-1])
    )
    return np.column_stack([x.ravel(), y.ravel()]), np.stack([a, b, c, a, c, d], 1).reshape(-1, 3)


def ngsolve_hhj(size, degree=1):
    return hhj(*square_arrays(size), degree)


def hhj_matrix(mesh, degree, nu=0.0, clamped=True, extra=0):
    """The space and the assembled form, on a mesh whose "edge" is clamped or simply supported.

    Without an `extra` degree of quadrature, the rules are exact on straight cells.
    """
    import ngsolve as ng

    X = (
        ng.H1(mesh, order=degree, dirichlet="edge")
        * ng.Compress(ng.Hidden(ng.HDivDiv(mesh, order=degree - 1, discontinuous=True)))
        * ng.NormalFacetFESpace(mesh, order=degree - 1, dirichlet="edge" * clamped)
    )
    (w, sigma, alpha), (v, tau, beta) = X.TnT()
    n = ng.specialcf.normal(2)
    volume = -ng.InnerProduct(sigma, tau)
    if nu:
        volume = (volume + nu / (1 + nu) * ng.Trace(sigma) * ng.Trace(tau)) / (1 - nu)
    if degree > 1:
        volume += ng.InnerProduct(sigma, v.Operator("hesse")) + ng.InnerProduct(
            tau, w.Operator("hesse")
        )
    edges = (sigma * n * n) * ((beta - ng.grad(v)) * n) + (tau * n * n) * ((alpha - ng.grad(w)) * n)
    on_edges = {ng.SEGM: ng.IntegrationRule(ng.SEGM, 2 * degree - 2 + extra)}
    on_cells = {ng.TRIG: ng.IntegrationRule(ng.TRIG, 2 * degree - 2 + extra)}
    form = volume.Compile() * ng.dx(intrules=on_cells)
    form += edges.Compile() * ng.dx(element_boundary=True, intrules=on_edges)
    return X, ng.BilinearForm(form, symmetric=True, eliminate_hidden=True).Assemble()


def hhj(points, cells, degree):
    """NGSolve's hybridised Hellan-Herrmann-Johnson. With degree 1 it is equivalent to Morley.

    The mesh lies in the unit square, whose sides are clamped.
    """
    import ngsolve as ng
    from netgen import meshing

    ng.SetNumThreads(1)
    outer = np.flatnonzero(abs(points - 0.5).max(axis=1) > 0.4999).astype(np.int32)
    ring = outer[np.argsort(np.arctan2(points[outer, 1] - 0.5, points[outer, 0] - 0.5))]
    grid = meshing.Mesh(dim=2)
    grid.AddPoints(np.pad(points, ((0, 0), (0, 1))))
    grid.AddElements(2, grid.AddRegion("plate", dim=2), cells)
    grid.AddElements(1, grid.AddRegion("edge", dim=1), np.stack([ring, np.roll(ring, -1)], 1))
    mesh = ng.Mesh(grid)

    X, A = hhj_matrix(mesh, degree)
    v = X.TestFunction()[0]
    u = ng.GridFunction(X)
    u.vec.data = (
        A.mat.Inverse(X.FreeDofs(), inverse="sparsecholesky")
        * ng.LinearForm(v * ng.dx).Assemble().vec
    )
    return X.ndof, u.components[0](mesh(0.5, 0.5))


def skfem_morley(size):
    """scikit-fem's Morley element, factorised by MUMPS through petsc4py."""
    from mpi4py import MPI  # noqa: F401

    import skfem
    from petsc4py import PETSc
    from skfem.helpers import dd, ddot

    grid = np.linspace(0, 1, size + 1)
    basis = skfem.Basis(skfem.MeshTri.init_tensor(grid, grid), skfem.ElementTriMorley(), intorder=2)
    A = skfem.BilinearForm(lambda u, v, _: ddot(dd(u), dd(v))).assemble(basis)
    b = skfem.LinearForm(lambda v, _: v).assemble(basis)
    A, b, x, free = skfem.condense(A, b, D=basis.get_dofs())
    matrix = PETSc.Mat().createAIJWithArrays(A.shape, (A.indptr, A.indices, A.data))
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    pc, solution = PETSc.PC().create(), matrix.createVecRight()
    pc.setOperators(matrix)
    pc.setType("cholesky")
    pc.setFactorSolverType("mumps")
    pc.setFactorSetUpSolverType()
    # In 2D, approximate minimum fill is the fastest of its orderings.
    pc.getFactorMatrix().setMumpsIcntl(7, 2)
    pc.apply(PETSc.Vec().createWithArray(b), solution)
    x[free] = solution.array
    return basis.N, x[basis.nodal_dofs].max()


if __name__ == "__main__":
    peer, arguments = globals()[sys.argv[1]], json.loads(sys.argv[2])
    peer(**arguments | {"size": 4})
    start = time.perf_counter()
    unknowns, centre = peer(**arguments)
    seconds = time.perf_counter() - start
    print(json.dumps({"seconds": seconds, "unknowns": int(unknowns), "centre": centre}))

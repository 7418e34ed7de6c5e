"""Simple supports for m = 3, by Nitsche's method.

    -Laplace^3 u = f  in a polygon,  u = Laplace u = Laplace^2 u = 0  on its boundary.

With subscripts for derivatives along the normal n and the tangent t, this says u = u_nn = 0, and
the third condition is natural. The DOFs cannot express that, so it is imposed weakly. For such u,

    (grad^3 u, grad^3 v) - (f, v) = boundary integral of
        u_nnn v_nn + u_ntt v_tt - (Laplace u)_nt v_t + (Laplace^2 u)_n v.

Each term is a flux of u times a trace of v that should vanish. The method subtracts it, subtracts
its mirror image for symmetry, and penalises the trace. On the unit square, with the solution
u = sin(pi x) sin(2 pi y), the error is O(h) in the broken H^3 seminorm.
"""

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh
from ufl.core.expr import Expr

import basix_hm

comm = MPI.COMM_WORLD
penalty = 100.0


def along(w: Expr, *directions: Expr) -> Expr:
    for direction in directions:
        w = ufl.dot(ufl.grad(w), direction)
    return w


def laplace(w: Expr) -> Expr:
    return ufl.div(ufl.grad(w))


def boundary_terms(w: Expr, n: Expr) -> list[tuple[Expr, Expr, int]]:
    """Each flux, its trace, and the power of 1/h in its penalty."""
    t = ufl.perp(n)
    return [
        (along(w, n, n, n), along(w, n, n), 1),
        (along(w, n, t, t), along(w, t, t), 1),
        (-along(laplace(w), n, t), along(w, t), 3),
        (along(laplace(laplace(w)), n), w, 5),
    ]


if comm.rank == 0:
    print(" 1/h   L^2 error   H^3 error")
for size in (8, 16, 32):
    square = mesh.create_unit_square(comm, size, size)
    V = fem.functionspace(square, basix_hm.element("triangle", 3))
    x, y = ufl.SpatialCoordinate(square)
    exact = ufl.sin(ufl.pi * x) * ufl.sin(2 * ufl.pi * y)
    f = (5 * ufl.pi**2) ** 3 * exact

    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    n, h = ufl.FacetNormal(square), ufl.MinCellEdgeLength(square)
    a = basix_hm.inner_grad(u, v, 3) * ufl.dx
    for (flux_u, trace_u, power), (flux_v, trace_v, _) in zip(
        boundary_terms(u, n), boundary_terms(v, n), strict=True
    ):
        a -= (flux_u * trace_v + flux_v * trace_u) * ufl.ds
        a += penalty / h**power * trace_u * trace_v * ufl.ds
    uh = basix_hm.LinearProblem(a, f * v * ufl.dx, solver="direct").solve()

    low, top = (basix_hm.errornorm(uh, exact, k) for k in (0, 3))
    if comm.rank == 0:
        print(f"{size:4}{low:12.4e}{top:12.4e}")

basix_hm.write("results/nitsche.vtu", uh)
basix_hm.plot(uh, "results/nitsche.png", title="Simple supports by Nitsche's method, m = 3")

"""Adaptive refinement at a re-entrant corner.

    Laplace^2 u = 0  in the L-shape,  with the clamped boundary data g of r^(3/2) sin(3 theta / 2).

With N unknowns, uniform meshes give an H^2 error of N^(-1/4). Refining where the indicator

    eta_T^2 = sum over the edges of T of  h^-3 |[u_h]|^2 + h^-1 |[grad u_h]|^2

is large recovers N^(-1/2), first order. [.] is the jump, or the difference from g on the boundary,
and |.| the L^2 norm on the edge. A load f would add h^4 |f|^2 on T. The true error is only printed.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la, mesh
from matplotlib.figure import Figure

import basix_hm

comm = MPI.COMM_WORLD


def solve(domain: mesh.Mesh) -> tuple[fem.Function, float, np.ndarray]:
    """The solution, its true error, and eta^2 on the cells that this rank owns."""
    V = fem.functionspace(domain, basix_hm.element("triangle", 2))
    x, y = ufl.SpatialCoordinate(domain)
    g = (x**2 + y**2) ** 0.75 * ufl.sin(1.5 * (3 * np.pi / 4 + ufl.atan2(-x - y, y - x)))
    a = basix_hm.inner_grad(ufl.TrialFunction(V), ufl.TestFunction(V), 2) * ufl.dx
    uh = basix_hm.LinearProblem(a, None, bcs=[basix_hm.clamped(V, g)], solver="direct").solve()

    W = fem.functionspace(domain, ("DG", 0))
    w, h = ufl.TestFunction(W), ufl.CellDiameter(domain)
    inside = ufl.jump(uh) ** 2 / ufl.avg(h) ** 3 + ufl.jump(ufl.grad(uh)) ** 2 / ufl.avg(h)
    outside = (uh - g) ** 2 / h**3 + ufl.grad(uh - g) ** 2 / h
    eta2 = fem.assemble_vector(
        fem.form(inside * ufl.avg(w) * ufl.dS + outside * w * ufl.ds(degree=4))
    )
    eta2.scatter_reverse(la.InsertMode.add)
    owned = W.dofmap.list[: domain.topology.index_map(2).size_local, 0]
    return uh, basix_hm.errornorm(uh, g, 2), eta2.array[owned]


def mark(eta2: np.ndarray) -> np.ndarray:
    """The worst cells, which hold half of the sum. Bisection needs no global sort."""
    low, high = 0.0, comm.allreduce(eta2.sum())
    half = high / 2
    for _ in range(40):
        middle = (low + high) / 2
        enough = comm.allreduce(eta2[eta2 >= middle].sum()) >= half
        low, high = (middle, high) if enough else (low, middle)
    # The margin keeps cells together that are equal but for round-off.
    return np.flatnonzero(eta2 >= 0.999 * low).astype(np.int32)


square = mesh.create_rectangle(comm, [(-1, -1), (1, 1)], [8, 8])
left = mesh.locate_entities(square, 2, lambda x: x[0] < 1e-12)
top = mesh.locate_entities(square, 2, lambda x: x[1] > -1e-12)
domain = mesh.create_submesh(square, 2, np.union1d(left, top))[0]
# This rebalances each new mesh, and gives it the ghost cells that dS needs.
partitioner = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)

history = []
if comm.rank == 0:
    print("unknowns   H^2 error    estimate")
while True:
    uh, error, eta2 = solve(domain)
    unknowns = uh.function_space.dofmap.index_map.size_global
    estimate = np.sqrt(comm.allreduce(eta2.sum()))
    history.append((unknowns, error, estimate))
    if comm.rank == 0:
        print(f"{unknowns:8}{error:12.4e}{estimate:12.4e}", flush=True)
    if unknowns > 15_000:
        break
    domain.topology.create_connectivity(2, 1)
    edges = mesh.compute_incident_entities(domain.topology, mark(eta2), 2, 1)
    domain = mesh.refine(domain, edges, partitioner)[0]

basix_hm.write("results/adaptive.vtu", uh, derivatives=2)

# Only the picture needs the whole mesh in one place.
cells = domain.geometry.dofmaps[0][: len(eta2)]
corners = comm.gather(domain.geometry.x[cells, :2])
if corners:
    figure = Figure(figsize=(9, 4.2), layout="constrained")
    picture, graph = figure.subplots(1, 2)
    x, y = np.concatenate(corners).reshape(-1, 2).T
    picture.triplot(x, y, np.arange(len(x)).reshape(-1, 3), color="black", linewidth=0.15)
    picture.set(aspect="equal", title="The last mesh", xticks=(-1, 0, 1), yticks=(-1, 0, 1))
    N, errors, estimates = np.array(history).T
    graph.loglog(N, errors, "o-", label="$H^2$ error")
    graph.loglog(N, estimates, "s-", label="estimate")
    graph.loglog(N, 0.6 * errors[-1] * (N / N[-1]) ** -0.5, "k--", label="$N^{-1/2}$")
    graph.set(xlabel="unknowns $N$", title="Convergence")
    graph.legend()
    figure.savefig("results/adaptive.png", dpi=110)

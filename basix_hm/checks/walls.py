"""Warn where no-flux or Navier walls do not give the solution of the split system of Laplacians.

Users of such walls mostly mean a chain of Poisson problems. Between flat walls its solution is the
one in H^m, unless it is too singular to lie there. At a corner of angle w it behaves like r^p, with
p = pi / w between walls of one kind and half of that between different kinds. That is in H^m if
p > m - 1, or if p is an integer. On a curved wall the two problems have other natural conditions.
"""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from basix_hm.fem.conditions.state import condition_state
from basix_hm.fem.conditions.tensors import FLAT_ANGLE
from basix_hm.fem.conditions.wall import Wall, barycentric_gradients
from basix_hm.mesh.boundary_shape import boundary_shape
from basix_hm.mesh.cells import cell_entities, cell_indices, cell_vertices
from basix_hm.mesh.facets import on_boundary, times_listed
from basix_hm.mesh.frame import frame_of
from basix_hm.mesh.polylines import SHARP
from basix_hm.parallel.collective import anywhere, summed_over_ranks, warn_inaccurate
from basix_hm.private_api import constrains
from basix_hm.reference.dofs import sub_simplices

# A wall that bends by less than this may be meant to be straight, and have rounded coordinates.
_SLIGHT = np.radians(5)
_REMEDY = "If you mean that system, solve it with Lagrange elements."


def check_walls(V: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC]) -> None:
    """Warn, once, of the walls of the conditions on V. Collective."""
    own = [bc for bc in bcs if constrains(bc, V) and condition_state(bc).wall]
    walls = [(tuple(bc.function_space.component()), condition_state(bc).wall) for bc in own]
    if all(wall is None or wall.is_checked for _, wall in walls):
        return
    messages = []
    for part in sorted({part for part, _ in walls}):
        # A condition on a vector also holds for its components.
        around = [wall for whole, wall in walls if wall and part[: len(whole)] == whole]
        messages.append(_fault(V.mesh, around))
        for wall in around:
            wall.is_checked = True
    for message in dict.fromkeys(filter(None, messages)):
        warn_inaccurate(V.mesh.comm, message)


def _fault(mesh: Mesh, walls: list[Wall]) -> str:
    """What is wrong with the walls of one component, if anything."""
    comm, m, n = mesh.comm, walls[0].basis.m, mesh.topology.dim
    # For m = 2 all but no-flux walls are the supports of plates, whose solution is that in H^2.
    if n == 1 or not any(w.orders == {1} if m == 2 else 0 < len(w.orders) < m for w in walls):
        return ""
    boundary = on_boundary(mesh)
    fixed, at_vertices = np.zeros((len(boundary), m), bool), np.zeros_like(boundary)
    for wall in walls:
        facets = cell_entities(mesh, n - 1)[wall.cells, wall.local]
        fixed[np.ix_(facets, np.array([*wall.orders], int))] = True
        at_vertices[facets[~wall.is_held]] = True
    is_odd = np.arange(m) % 2 == 1
    no_flux, navier = (boundary & (fixed == odd).all(axis=1) for odd in (is_odd, ~is_odd))
    shape = boundary_shape(mesh)
    bent = shape.curved | shape.subdivided

    if m == 2:
        # With a support somewhere it is a plate, and its curved edge a guided one.
        if anywhere(comm, (no_flux & bent).any()) and not anywhere(comm, fixed[:, 0].any()):
            return (
                "A no-flux wall is curved. There the form inner_grad(u, v, 2) is that of a plate "
                "with a guided edge, and does not make the normal derivative of the Laplacian "
                f"vanish, as the split system of Laplacians does. {_REMEDY}"
            )
        return _corner(mesh, m, no_flux, np.zeros_like(navier), no_flux, bent)

    count = fixed.sum(axis=1)
    has_values = any(len(dof.entity) == 1 and dof.order == 0 for dof in walls[0].basis.dofs)
    sound = at_vertices & has_values & (count == 1)
    partial = boundary & (count > 0) & (count < m) & ~sound
    if anywhere(comm, (bent & partial).any()):
        return (
            f"A wall that prescribes only some normal derivatives is curved. For m={m} the corners "
            "of its polygon then constrain further derivatives, so the solution is neither that "
            f"on the curved domain nor that of the split system of Laplacians. {_REMEDY}"
        )
    return _corner(mesh, m, no_flux, navier, partial, np.zeros_like(bent))


def _corner(
    mesh: Mesh,
    m: int,
    no_flux: NDArray[np.bool_],
    navier: NDArray[np.bool_],
    partial: NDArray[np.bool_],
    bent: NDArray[np.bool_],
) -> str:
    """Name the worst vertex, or edge in 3D, between those facets. A curve has no corners."""
    n, owned = mesh.topology.dim, len(cell_indices(mesh))
    ridges, facets = sub_simplices(n, n - 2), sub_simplices(n, n - 1)
    of_cells, inside = (
        cell_entities(mesh, n - 2)[:owned],
        [[{*R} <= {*F} for R in ridges] for F in facets],
    )

    def meeting(chosen: NDArray[np.bool_]) -> NDArray[np.float64]:
        cells, local = np.nonzero(chosen[cell_entities(mesh, n - 1)[:owned]])
        return times_listed(mesh, n - 2, of_cells[cells][np.array(inside)[local]])

    odd, even, sides, curves = map(meeting, (no_flux, navier, partial, bent))
    cells, local = np.nonzero((sides == 2)[of_cells])
    x, each, at = cell_vertices(mesh, cells), np.arange(len(cells)), of_cells[cells, local]
    # The angle at a ridge is the sum of those in its cells.
    others = np.array([[v for v in range(n + 1) if v not in R] for R in ridges])[local]
    a, b = (barycentric_gradients(x)[each, v] for v in others.T)
    cosines = -np.vecdot(a, b) / np.sqrt(np.vecdot(a, a) * np.vecdot(b, b))
    sums = la.vector(mesh.topology.index_map(n - 2))
    np.add.at(sums.array, at, np.arccos(cosines.clip(-1, 1)))
    angles, span = summed_over_ranks(sums)[at], np.where(odd[at] == 1, np.pi / 2, np.pi)

    powers = span / angles
    is_polynomial = abs(angles - span / powers.round().clip(1)) < FLAT_ANGLE / 2
    on_curve = (curves[at] > 0) & (abs(angles - np.pi) < SHARP)
    powers[is_polynomial | on_curve | (odd + even < 2)[at]] = np.inf
    # A slight bend of any wall with only some of the conditions is named first.
    bends = abs(angles - np.pi)
    powers[(m > 2) & (bends > FLAT_ANGLE / 2) & (bends < _SLIGHT)] = 0
    worst: tuple[float, float, list[float]] = np.inf, 0.0, []
    if len(powers):
        i = powers.argmin()
        worst = powers[i], angles[i], x[i, ridges[local[i]]].mean(axis=0).tolist()
    power, angle, place = mesh.comm.allreduce(worst, MPI.MIN)
    if power > m - 1:
        return ""
    if power == 0:
        return (
            "A wall that prescribes only some normal derivatives bends by "
            f"{np.degrees(abs(angle - np.pi)):.2g} degrees near "
            f"{frame_of(mesh).near(np.array(place))}. For m={m} even a slight bend constrains "
            "further derivatives, which changes the solution everywhere. If the wall is meant to "
            "be straight, give its coordinates more digits."
        )
    return (
        f"No-flux or Navier walls meet at {np.degrees(angle):.4g} degrees near "
        f"{frame_of(mesh).near(np.array(place))}. At that corner the solution of the split system "
        f"of Laplacians behaves like r^{power:.3g}, which is not in H^{m}. So the computed "
        f"solution differs from that one, even far from the corner. {_REMEDY}"
    )

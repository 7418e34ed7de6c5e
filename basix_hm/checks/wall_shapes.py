"""Places on a wall where the solution of the split system of Laplacians is not in H^m.

At a corner of angle w it behaves like r^p, with p = pi / w between walls of one kind and half of
that between different kinds. That is in H^m if p > m - 1, or if p is an integer. Where the
curvature of a no-flux wall jumps, its second derivatives do, and it is not in H^3.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from basix_hm.fem.conditions.curvature import Curvature
from basix_hm.fem.conditions.tensors import FLAT_ANGLE
from basix_hm.geometry.simplices import Points
from basix_hm.mesh.cells import Indices, cell_entities, cell_geometry, cell_indices
from basix_hm.mesh.facets import times_listed
from basix_hm.mesh.frame import frame_of
from basix_hm.mesh.joints import Mask
from basix_hm.mesh.survey import survey
from basix_hm.parallel.collective import summed_over_ranks
from basix_hm.reference.dofs import sub_simplices

REMEDY = "If you mean that system, solve it with Lagrange elements."
# A wall that bends by less than this may be meant to be straight, and have rounded coordinates.
_SLIGHT = np.radians(5)
# The angle of a corner between curved cells is known to this part of their turn from the chords.
_PART_OF_TURN = 1 / 3
# The jumps of the curvature may add up to this part of its largest value. Those of a circle stay
# below that on any usable mesh, and those of another curve from a geometry of degree 3 or 4 on.
_MOST_JUMPS = 0.5


def _summed(mesh: Mesh, ridges: Indices, terms: NDArray[np.float64]) -> NDArray[np.float64]:
    """For each of the ridges, the sum of all ranks' terms (count, size) at it. Collective."""
    sums = la.vector(mesh.topology.index_map(mesh.topology.dim - 2), terms.shape[1])
    np.add.at(sums.array.reshape(-1, terms.shape[1]), ridges, terms)
    return summed_over_ranks(sums).reshape(-1, terms.shape[1])[ridges]


def _angles(J: Points, ridges: NDArray[np.intp]) -> NDArray[np.float64]:
    """The angle of each cell at one of its ridges, from its Jacobian there."""
    n = J.shape[1]
    # The ridge's vertices, and then the two others.
    orders = [[*R, *({*range(n + 1)} - {*R})] for R in sub_simplices(n, n - 2)]
    corners = np.eye(n + 1)[:, 1:][np.array(orders)[ridges]]
    R = np.linalg.qr(J @ (corners[:, 1:] - corners[:, :1]).swapaxes(1, 2), "r")
    return np.arctan2(abs(R[:, -1, -1]), R[:, -2, -1] * np.sign(R[:, -2, -2]))


def _worst(mesh: Mesh, *columns: NDArray[np.float64]) -> tuple[float, ...]:
    """Over all ranks, the row that is least in the first column; infinite if there is none."""
    table = np.column_stack(columns)
    table = np.vstack([table, np.full(table.shape[1], np.inf)])
    return mesh.comm.allreduce(tuple(table[table[:, 0].argmin()]), MPI.MIN)


def worst_corner(
    mesh: Mesh, m: int, no_flux: Mask, navier: Mask, partial: Mask, smooth: Mask
) -> str:
    """Name the worst vertex, or edge in 3D, between those facets. Collective.

    The ridges in `smooth` lie within a curve, and are none.
    """
    n, owned = mesh.topology.dim, len(cell_indices(mesh))
    ridges, of_cells = sub_simplices(n, n - 2), cell_entities(mesh, n - 2)[:owned]
    inside = np.array([[{*R} <= {*F} for R in ridges] for F in sub_simplices(n, n - 1)])

    def meeting(chosen: Mask) -> NDArray[np.float64]:
        cells, local = np.nonzero(chosen[cell_entities(mesh, n - 1)[:owned]])
        return times_listed(mesh, n - 2, of_cells[cells][inside[local]])

    odd, even, sides = map(meeting, (no_flux, navier, partial))
    cells, local = np.nonzero(((sides == 2) & ~(smooth & (odd != 1)))[of_cells])
    geometry, at = cell_geometry(mesh, cells), of_cells[cells, local]
    X = np.eye(n + 1)[:, 1:][np.array(ridges)].mean(axis=1)[local, None]
    true = _angles(geometry.jacobians(X)[:, 0], local)
    straight = _angles((geometry.vertices[:, 1:] - geometry.vertices[:, :1]).swapaxes(1, 2), local)
    # The angle at a ridge is the sum of those in its cells.
    angles, turns = _summed(mesh, at, np.column_stack([true, abs(true - straight)])).T
    doubt, span = FLAT_ANGLE / 2 + _PART_OF_TURN * turns, np.where(odd[at] == 1, np.pi / 2, np.pi)

    powers, bends = span / angles, abs(angles - np.pi)
    is_polynomial = abs(angles - span / powers.round().clip(1)) < doubt
    powers[is_polynomial | (odd + even < 2)[at]] = np.inf
    # A slight bend of any wall with only some of the conditions is named first.
    powers[(m > 2) & (bends > doubt) & (bends < _SLIGHT)] = 0
    power, angle, *place = _worst(mesh, powers, angles, geometry.points(X)[:, 0])
    if power > m - 1:
        return ""
    near = frame_of(mesh).near(np.array(place))
    if power == 0:
        return (
            "A wall that prescribes only some normal derivatives bends by "
            f"{np.degrees(abs(angle - np.pi)):.2g} degrees near {near}. For m={m} even a slight "
            "bend constrains further derivatives, which changes the solution everywhere. If the "
            "wall is meant to be straight, give its coordinates more digits."
        )
    return (
        f"No-flux or Navier walls meet at {np.degrees(angle):.4g} degrees near {near}. At that "
        f"corner the solution of the split system of Laplacians behaves like r^{power:.3g}, which "
        f"is not in H^{m}. So the computed solution differs from that one, even far from the "
        f"corner. {REMEDY}"
    )


def curvature_jumps(mesh: Mesh, no_flux: Mask) -> str:
    """Say so if the curvature of those edges jumps between them by too much in all. Collective."""
    curvature, measures = Curvature(mesh, no_flux), survey(mesh)
    # Next to the size of the domain, a smaller curvature is of no account.
    least = 1 / (measures.upper - measures.lower).max()
    largest = mesh.comm.allreduce(abs(curvature.values).max(initial=least), MPI.MAX)
    # Each jump is seen from both of its edges.
    if mesh.comm.allreduce(abs(curvature.jumps).sum()) / 2 <= _MOST_JUMPS * largest:
        return ""
    _, *place = _worst(mesh, -abs(curvature.jumps).ravel(), curvature.points.reshape(-1, 2))
    return (
        "The curvature of a no-flux wall jumps between its facets, most of all near "
        f"{frame_of(mesh).near(np.array(place))}, and for m=3 the solution feels that. If the true "
        "wall is smooth, use a geometry of degree 4 or more, or a finer mesh. If its curvature "
        f"jumps too, the solution of the split system of Laplacians is not in H^3. {REMEDY}"
    )

"""How the edges of a line, or the faces of a surface, meet: in line, smoothly or with a kink.

Each rank has the pieces that it owns, and learns of their neighbours through `across`. So nothing
is gathered, and nothing depends on the partition.
"""

from itertools import combinations
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from basix_hm.mesh.cells import cell_geometry, entity_parts, in_a_cell, owned_where
from basix_hm.mesh.facets import times_listed
from basix_hm.parallel.reduce_by_key import ReductionByKey
from basix_hm.reference.dofs import sub_simplices

Mask = NDArray[np.bool_]
Numbers = NDArray[np.float64]

# The largest turn of a curve. Meshers use 40 degrees too, and an octagon keeps its corners.
SHARP = np.radians(40)
# An angle below the first may come from the few digits of a file, if it also moves a point by less
# than the second part of the largest coordinate.
FAINT, _FEW_DIGITS = 1e-2, 3e-5
# Six decimals are fewer digits than that on a small domain. They put a point up to 1.5 units of the
# last place off the line through two others, and are blamed for angles up to the second number.
_DECIMALS, _FAINT_IF_ROUNDED = 6, 1e-1


class Joints:
    """The labelled entities of a dimension that this rank owns, and their joints. Collective.

    A piece is an edge or a face. Its joints are its vertices or its edges, and arrays have the
    shape (pieces, joints).

    Attributes:
        pieces, joints: Their local numbers.
        vertices: Those of each piece: (pieces, joints, n).
        is_joined: Whether just one other piece meets it there, and that has the same label.
        width: The distance of the joint from the opposite vertex.
        inward: The unit tangent across the joint into the piece, as the cells have it: (..., n).
        turn: The angle between the two pieces' tangents, or pi where they are not joined.
        lean: The angle by which the tangent leaves the straight piece.
    """

    def __init__(self, mesh: Mesh, dim: int, labels: NDArray[Any]) -> None:
        n, self._mesh, self._dim = mesh.topology.dim, mesh, dim
        self.pieces = owned_where(mesh, dim, labels)
        self.joints = entity_parts(mesh, dim, self.pieces, dim - 1)
        numbers = mesh.topology.index_map(dim - 1).local_to_global(self.joints.ravel())
        self._exchange = ReductionByKey(mesh.comm, numbers)
        own = labels[self.pieces, None]
        self.is_joined = (self._others(1) == 1) & (self._others(own) == own)

        cells, local = in_a_cell(mesh, dim, self.pieces)
        geometry, corners = cell_geometry(mesh, cells), np.array(sub_simplices(n, dim))[local]
        self.vertices = np.take_along_axis(geometry.vertices, corners[..., None], axis=1)
        X = np.eye(n + 1)[corners, 1:]
        jacobians = geometry.jacobians(_bases(X).mean(axis=2))
        chords = _normal_parts(_spans(self.vertices))
        tangents = _normal_parts(_spans(X) @ jacobians.swapaxes(2, 3))
        self.width = np.linalg.norm(chords, axis=2)
        self.inward = tangents / np.linalg.norm(tangents, axis=2, keepdims=True)
        # The two tangents cancel if the pieces are in line.
        sines = np.linalg.norm(self.inward + self.onward(), axis=2) / 2
        self.turn = np.where(self.is_joined, 2 * np.arcsin(sines.clip(0, 1)), np.pi)
        flat = np.linalg.qr(np.diff(self.vertices, axis=1).swapaxes(1, 2))[0]
        sines = np.linalg.norm(self.inward - self.inward @ flat @ flat.swapaxes(1, 2), axis=2)
        self.lean = np.arcsin(sines.clip(0, 1))

        x = self.vertices
        self.extent = mesh.comm.allreduce(abs(x).max(initial=0), MPI.MAX)
        # The slack is for decimals that were then stored in single precision.
        miss = abs(x - x.round(_DECIMALS)).max(initial=0)
        is_rounded = mesh.comm.allreduce(miss, MPI.MAX) <= 1e-7 * self.extent
        # The slope of an interpolant grows with the square of its degree.
        self._last_place = is_rounded * 10.0**-_DECIMALS * geometry.degree**2

    def _others(self, values: Any) -> Numbers:
        own = np.broadcast_to(values, self.joints.shape).astype(float).ravel()
        return (self._exchange.reduce(own) - own).reshape(self.joints.shape)

    def across(self, values: NDArray[Any]) -> NDArray[Any]:
        """What the other piece has at each joint, or zero. The values must be finite."""
        return np.where(self.is_joined, self._others(values), 0).astype(values.dtype)

    def onward(self) -> Numbers:
        """The other piece's `inward`."""
        return np.stack([self.across(part) for part in np.moveaxis(self.inward, 2, 0)], axis=2)

    def is_faint(self, angles: Numbers) -> Mask:
        """Whether rounded coordinates may be all that makes these angles at the joints."""
        other = self.across(self.width)
        offsets = abs(angles) * self.width * np.where(other > 0, other / (self.width + other), 1)
        is_faint = (abs(angles) < FAINT) & (offsets <= _FEW_DIGITS * self.extent)
        return is_faint | ((abs(angles) < _FAINT_IF_ROUNDED) & (offsets < 1.5 * self._last_place))

    def on_pieces(self, chosen: Mask) -> Mask:
        """A mask of `pieces` as one of all local entities of their dimension."""
        return times_listed(self._mesh, self._dim, self.pieces[chosen]) > 0

    def on_joints(self, chosen: Mask) -> Mask:
        """The same for a mask of `joints`."""
        return times_listed(self._mesh, self._dim - 1, self.joints[chosen]) > 0


def _bases(vertices: Numbers) -> Numbers:
    """The vertices of each joint: (pieces, joints, vertices, n)."""
    count = vertices.shape[1]
    return vertices[:, np.array(list(combinations(range(count), count - 1)))]


def _spans(vertices: Numbers) -> Numbers:
    """From each joint's first vertex to its others, and lastly to the opposite vertex."""
    bases = _bases(vertices)
    return np.concatenate([bases[:, :, 1:], vertices[:, ::-1, None]], axis=2) - bases[:, :, :1]


def _normal_parts(spans: Numbers) -> Numbers:
    """The part of the last of the `_spans` that is normal to the joint."""
    along, last = spans[:, :, 0], spans[:, :, -1]
    if spans.shape[2] == 1:
        return last
    return last - along * (np.vecdot(last, along) / np.vecdot(along, along))[..., None]

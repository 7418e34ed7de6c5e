"""The curvature of a wall in 2D, which curved cells give with a jump at each vertex.

Its derivative along the wall must count those jumps. Without them it would converge two orders
more slowly.
"""

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from basix_hm.mesh.boundary_shape import boundary_shape
from basix_hm.mesh.cells import cell_geometry, in_a_cell
from basix_hm.mesh.joints import Joints, Mask
from basix_hm.reference.dofs import sub_simplices

# The Jacobian is a polynomial, and central differences over this part of an edge give its slope.
_STEP = 1e-4


class Curvature:
    """That at both ends of the owned boundary edges of a wall: 1 on the unit disc. Collective.

    Attributes:
        points: The ends, with shape (edges, 2, 2).
        values: The curvature of each edge there.
        jumps: From that to the next edge's, or zero at a corner and where the wall ends.
    """

    def __init__(self, mesh: Mesh, facets: Mask) -> None:
        wall = Joints(mesh, 1, facets)
        self._mesh, (self._cells, local) = mesh, in_a_cell(mesh, 1, wall.pieces)
        self._ends, cells = np.array(sub_simplices(2, 1))[local], cell_geometry(mesh, self._cells)
        X = np.eye(3)[self._ends, 1:]
        along = X[:, 1:] - X[:, :1]
        before, velocity, after = (
            np.vecdot(cells.jacobians(X + step * along), along[:, None])
            for step in (-_STEP, 0, _STEP)
        )
        turn = np.linalg.det(np.stack([velocity, (after - before) / (2 * _STEP)], axis=2))
        # A convex wall turns towards the side on which its cell lies.
        inside = np.sign(np.linalg.det(wall.vertices - cells.vertices.mean(axis=1, keepdims=True)))
        self.points = wall.vertices
        self.values = inside[:, None] * turn / np.linalg.norm(velocity, axis=2) ** 3
        is_smooth = wall.is_joined & ~boundary_shape(mesh).creases[wall.joints]
        self.jumps = is_smooth * (wall.across(self.values) - self.values)

    def closing(self) -> fem.Function:
        """A function whose slope along each edge is that of a ramp which closes the jumps."""
        ramp = fem.Function(fem.functionspace(self._mesh, ("DG", 1)))
        # A cell may have two edges on the wall, so fit its three values to their rises.
        cells, which = np.unique(self._cells, return_inverse=True)
        rows = np.eye(3)[self._ends[:, 1]] - np.eye(3)[self._ends[:, 0]]
        gram, rises = np.zeros((len(cells), 3, 3)), np.zeros((len(cells), 3))
        np.add.at(gram, which, rows[:, None] * rows[..., None])
        np.add.at(rises, which, rows * np.diff(self.jumps) / 2)
        values = np.vecdot(np.linalg.pinv(gram, 1e-9), rises[:, None])
        ramp.x.array[ramp.function_space.dofmap.list[cells]] = values
        return ramp

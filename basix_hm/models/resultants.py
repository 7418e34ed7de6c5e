"""The moments, shear and stress of a plate. All of it is collective."""

from functools import cached_property

import numpy as np
import ufl
from numpy.typing import NDArray
from ufl.core.expr import Expr

import basix_hm
from basix_hm.accuracy.curves import check_derivative
from basix_hm.fem.pointwise.sampler import Sampler
from basix_hm.mesh.cells import Indices, cell_indices, cell_vertices
from basix_hm.mesh.frame import frame_of
from basix_hm.mesh.locating import located
from basix_hm.models.statics import Deflection
from basix_hm.models.structure import Points
from basix_hm.parallel.collective import warn_inaccurate

Array = NDArray[np.float64]

# A jump of this part of the values at a probe gets a warning. Less may be the mesh's error.
_JUMP = 0.1
# Values below this part of the plate's typical ones are judged as if they were that large.
_SMALL = 0.5
# A plate that bends by less than this part of its deflection moves rigidly, but for round-off.
_RIGID = 1e-5


def differ_notably(a: Array, b: Array, typical: float) -> bool:
    """Whether two moments or two shear forces differ by more than a fair mesh's error."""
    return bool(abs(a - b).max() > _JUMP * max(abs(a).max(), abs(b).max(), _SMALL * typical))


class Resultants:
    """Moments, shear and stress, as UFL of the recovered derivatives.

    Attributes:
        fields: By name: the three moments, the principal ones, the stresses if known, and Q.
    """

    def __init__(self, deflection: Deflection) -> None:
        uh, structure = deflection.uh, deflection.structure
        self._deflection, self._mesh = deflection, structure.mesh
        material, materials = structure.zones.material(), structure.zones.material_tags()
        lines = np.concatenate(
            [np.empty(0, int), *(line.facets.indices for line in structure.lines)]
        )
        hessian, third = (
            basix_hm.recover(uh, k, materials=materials, facets=lines) for k in (2, 3)
        )
        M, Q = material.moments(hessian), material.shear(third)
        xx, yy, xy = M[0, 0], M[1, 1], M[0, 1]

        s, t = list(frame_of(self._mesh).names)
        mean, radius = (xx + yy) / 2, ufl.sqrt(((xx - yy) / 2) ** 2 + xy**2)
        self.fields: dict[str, Expr] = {f"M_{s}{s}": xx, f"M_{t}{t}": yy, f"M_{s}{t}": xy}
        self.fields |= {"M_1": mean + radius, "M_2": mean - radius}
        if material.thickness is not None:
            modulus = material.thickness**2 / 6
            self.fields["stress"] = (abs(mean) + radius) / modulus
            self.fields["von_mises"] = ufl.sqrt(mean**2 + 3 * radius**2) / modulus
        self.fields["Q"] = Q
        self._sampler = Sampler(ufl.as_vector([xx, yy, xy, Q[0], Q[1]]), self._mesh)

    def in_cells(self, cells: Indices, X: Points) -> tuple[Array, Array]:
        """M_xx, M_yy and M_xy (cells, 3) and Q (cells, 2), at a point of each. Not collective."""
        values = self._sampler(cells, X[:, None])[:, 0].real
        return values[:, :3], values[:, 3:]

    def check_shear(self, cells: Indices) -> None:
        """Warn if it is read in cells at a polygon that stands for a curve."""
        check_derivative(self._deflection.uh, 3, cells)

    @cached_property
    def typical(self) -> Array:
        """The mean sizes of the moments and of the shear, which a peak hardly changes."""
        comm, cells = self._mesh.comm, cell_indices(self._mesh)
        middles = np.full((len(cells), 2), 1 / 3)
        areas = abs(np.linalg.det(np.diff(cell_vertices(self._mesh, cells), axis=1)))
        sums = [areas @ abs(values).max(axis=1) for values in self.in_cells(cells, middles)]
        means = comm.allreduce(np.array(sums)) / comm.allreduce(areas.sum())
        peak = max(abs(extreme.value) for extreme in self._deflection.extremes)
        return np.maximum(
            means, [_RIGID * peak * self._deflection.structure.scale(k) for k in (2, 3)]
        )

    def at(self, points: Points) -> tuple[Array, Array]:
        """The moments (count, 3) and the shear (count, 2). At a jump, the mean of both sides."""
        mesh = self._mesh
        which, cells, X = located(mesh, np.pad(points, ((0, 0), (0, 1))))
        self.check_shear(cells)
        which, means = np.concatenate(mesh.comm.allgather(which)), []
        fields = zip(("moment", "shear"), self.in_cells(cells, X), self.typical, strict=True)
        for name, own, typical in fields:
            values = np.vstack(mesh.comm.allgather(own))
            in_cells = [values[which == k] for k in range(len(points))]
            for point, rows in zip(points, in_cells, strict=True):
                if differ_notably(rows.min(axis=0), rows.max(axis=0), typical):
                    warn_inaccurate(
                        mesh.comm,
                        f"The {name} jumps by {np.ptp(rows, axis=0).max():.4g} across the support, "
                        f"line or border at {frame_of(mesh).near(point)}, and the probe there "
                        "gives the mean of both sides. For one side, move the probe a little "
                        "towards it.",
                    )
            means.append(np.array([rows.mean(axis=0) for rows in in_cells]))
        return means[0], means[1]

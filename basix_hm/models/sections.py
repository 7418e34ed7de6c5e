"""The total moment and shear force across a straight cut through a plate. All is collective.

With n to the right of the cut, the moment is the integral of M_nn. The shear force is that of Q.n,
plus the twisting moment of the plate's edge where the cut leaves the plate, less that where it
enters. In Kirchhoff's theory the edge carries that force in a thin layer, and statics needs it. A
step in the stiffness is an edge of both parts, and so carries the jump of the twisting moment.

The shear of a computed deflection is wrong by a fixed amount next to a column or a singular corner,
however fine the mesh. So there the cut goes round a triangle, whose load is accounted for.

Points of the plane are complex numbers here.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from ufl.core.expr import Expr

from basix_hm.fem.pointwise.sampler import Sampler
from basix_hm.mesh.chords import Chords, Segment
from basix_hm.mesh.facets import on_boundary, times_listed
from basix_hm.mesh.frame import frame_of
from basix_hm.mesh.labels import drawn_by
from basix_hm.mesh.locating import located
from basix_hm.mesh.survey import survey
from basix_hm.models.resultants import Resultants, differ_notably
from basix_hm.models.singularities import Singularities
from basix_hm.models.structure import Kind, Points, Structure
from basix_hm.parallel.collective import anywhere, warn_inaccurate

Array = NDArray[np.float64]
Directions = complex | NDArray[np.complex128]

# Both sides of a cut are taken this part of the plate's size away from it. So a wall or an edge
# along the cut lies between them, even if its coordinates are rounded.
_BESIDE = 1e-6
# That shift changes the totals by less than this part of them, which no finer mesh can show.
LEAST_ERROR = 1e-5
# An end of a cut lies on the plate's edge if it misses it by less than this part of the size.
_FEW_DIGITS = 3e-4
# A cut goes round a singular point that is nearer than this part of the triangle's height.
_NEAR = 0.25
# A triangle that meets a wall or a line is tried in so many sizes.
_TRIES = 4
# Its corners are moved by this part, lest one lie exactly on an edge and count for both its sides.
_SKEW = 1e-6
# The rows of the table along a cut.
_ROWS = 201
_LEFT, _RIGHT = 1, -1


class Totals(NamedTuple):
    """Those across one cut, and a singular point, if any, that leaves the shear force in doubt."""

    moment: float
    shear_force: float
    spoiled_at: Points | None = None


class _Triangle(NamedTuple):
    """A right triangle on one side of its base, which runs from middle - half to middle + half."""

    middle: complex
    half: complex
    side: int

    def legs(self, scale: float = 1.0) -> tuple[Segment, Segment]:
        """From the end of the base back to its start, for a copy scaled about the middle."""
        corners = np.array([1, self.side * 1j + _SKEW, -1]) * (1 - _SKEW)
        end, apex, start = self.middle + scale * self.half * corners
        return Segment.between(end, apex), Segment.between(apex, start)


def _component(moments: Array, a: Directions, b: Directions) -> Array:
    """a . M b, from the moments (count, 3)."""
    xx, yy, xy = moments.T
    return xx * a.real * b.real + yy * a.imag * b.imag + xy * (a * b).imag


class Sections:
    """The cuts through one solution. Each is given by its ends, with shape (2, 2).

    Args:
        structure, resultants, singularities: The plate, and what was found for it.
        pressure: The load per area, less what the bedding takes.
    """

    def __init__(
        self,
        structure: Structure,
        resultants: Resultants,
        singularities: Singularities,
        pressure: Expr,
    ) -> None:
        self._mesh = mesh = structure.mesh
        self._resultants, self._singularities = resultants, singularities
        self._pressure = Sampler(pressure, mesh)
        self._size = float((survey(mesh).upper - survey(mesh).lower).max())
        self._chords, self._is_edge = Chords(mesh, structure.degree or 2), on_boundary(mesh)
        steps = drawn_by(mesh, structure.zones.material_tags())
        self._is_step = steps[0][1] > 0 if steps else np.zeros_like(self._is_edge)
        carrying = [structure.facets(Kind.SIMPLE, Kind.NAVIER, Kind.CLAMPED)]
        carrying += [line.facets.indices for line in structure.lines if line.spring or line.load]
        self._has_force = times_listed(mesh, 1, np.concatenate(carrying)) > 0

    def totals(self, ends: Points) -> Totals:
        """If they jump across the cut, these are the means of both sides, with a warning."""
        mesh, cut = self._mesh, Segment.between(*ends @ [1, 1j])
        name = "the section from {} to {}".format(*map(frame_of(mesh).near, ends))
        sides = [self._side(cut, side) for side in (_LEFT, _RIGHT)]
        if not (found := [totals for totals in sides if totals]):
            raise ValueError(f"No part of {name} lies in the plate.")
        values = np.array([totals[:2] for totals in found])
        kinds = zip(("moment", "shear force"), values.T, self._resultants.typical, strict=True)
        for what, pair, typical in kinds:
            if differ_notably(pair[:1], pair[-1:], typical * min(cut.length, self._size)):
                warn_inaccurate(
                    mesh.comm,
                    f"The {what} is {pair[0]:.5g} just left of {name}, and {pair[1]:.5g} just "
                    "right of it, and the result is their mean. Either a support or a load lies on "
                    "the cut, or the mesh is too coarse.",
                )
        spoiled_at = next((side.spoiled_at for side in found if side.spoiled_at is not None), None)
        if spoiled_at is not None:
            warn_inaccurate(
                mesh.comm,
                f"The shear force across {name} is not reliable: the shear is infinite at "
                f"{frame_of(mesh).near(spoiled_at)}, where the cut ends or meets a wall or a line. "
                "Move the cut a little away from there.",
            )
        moment, shear = values.mean(axis=0).tolist()
        return Totals(moment, shear, spoiled_at)

    def _side(self, cut: Segment, side: int) -> Totals | None:
        """The totals just left or right of a cut, or None if no plate is there."""
        comm, slack = self._mesh.comm, _FEW_DIGITS * self._size
        shift = side * _BESIDE * self._size * 1j * cut.direction
        line, ends_at_edge = self._to_the_edges(cut._replace(start=cut.start + shift))
        if not anywhere(comm, len(cells := self._chords.rule(line).cells)):
            return None
        self._resultants.check_shear(cells)
        moment, shear = self._across(line, slack)
        spoiled_at, points = None, self._singularities.of_shear
        # A triangle reaches halfway to the next singular point, or less if it must.
        gaps = np.linalg.norm(points[:, None] - points, axis=2)
        heights = gaps.min(axis=1, where=gaps > slack, initial=self._size / 2) / 2
        sizes = self._singularities.cell_sizes(points)
        for point, height, h in zip(points, heights, sizes, strict=True):
            place = complex(line.coordinates(point))
            if not -slack < place.real < line.length + slack or abs(place.imag) > _NEAR * height:
                continue
            triangle = _Triangle(line.at(place.real), height * line.direction, -np.sign(place.imag))
            smaller = (triangle._replace(half=triangle.half / 2**k) for k in range(_TRIES))
            clear = next(filter(self._is_clear, smaller), None)
            ends_inside = (abs(place.real - np.array([0, line.length])) < slack) & ~ends_at_edge
            if abs(place.imag) < slack and (clear is None or ends_inside.any()):
                spoiled_at = point
            elif clear:
                shear -= self._excess(clear, h)
        return Totals(moment, shear, spoiled_at)

    def _to_the_edges(self, cut: Segment) -> tuple[Segment, NDArray[np.bool_]]:
        """Move each end that is at the plate's edge to just outside it, and say which are."""
        crossings = self._chords.crossings(cut)
        edge = crossings.where(self._is_edge[crossings.facets])
        outside = edge.places + _BESIDE * self._size * (2 * edge.leaves - 1)
        outside = np.concatenate(self._mesh.comm.allgather(outside))
        first, last = (
            outside[abs(outside - s) < _FEW_DIGITS * self._size] for s in (0, cut.length)
        )
        low, high = min(first, default=0.0), max(last, default=cut.length)
        return Segment(cut.at(low), cut.direction, high - low), np.array(
            [len(first), len(last)]
        ) > 0

    def _across(self, line: Segment, slack: float = 0.0) -> tuple[float, float]:
        """The moment and the shear force, by quadrature.

        A step within `slack` of an end counts half, so that cuts that meet there add up.
        """
        mesh, n = self._mesh, -1j * line.direction
        rule, crossings = self._chords.rule(line), self._chords.crossings(line)
        M, Q = self._resultants.in_cells(rule.cells, rule.X)
        moment, shear = rule.weights @ _component(M, n, n), rule.weights @ Q @ [n.real, n.imag]
        facets, places, tangents = crossings.facets, crossings.places, crossings.tangents
        at_an_end = np.minimum(abs(places), abs(places - line.length)) < slack
        shares = self._is_edge[facets] * line.has(places)
        shares = shares + self._is_step[facets] * np.where(at_an_end, 1 / 2, line.has(places))
        M, _ = self._resultants.in_cells(crossings.cells, crossings.X)
        shear += (shares * (2 * crossings.leaves - 1)) @ _component(M, -1j * tangents, tangents)
        return mesh.comm.allreduce(moment), mesh.comm.allreduce(shear)

    def _is_clear(self, triangle: _Triangle) -> bool:
        """Whether no wall or line runs into it, whose force would be unknown."""
        met = []
        for leg in triangle.legs():
            crossings = self._chords.crossings(leg)
            met += [self._has_force[crossings.facets[leg.has(crossings.places)]].any()]
        return not anywhere(self._mesh.comm, any(met))

    def _excess(self, triangle: _Triangle, h: float) -> float:
        """By how much a triangle is out of balance, which is the error of its base's shear.

        Its load is integrated over smaller copies of its legs. There are more of them as the cells
        at its middle, of size h, get smaller, so that the error of this shows under refinement.
        """
        height, load = abs(triangle.half), 0.0
        scales, weights = np.polynomial.legendre.leggauss(2 + int(np.log2(1 + height / h)))
        for scale, weight in zip((1 + scales) / 2, weights * height / 8**0.5, strict=True):
            for rule in map(self._chords.rule, triangle.legs(scale)):
                pressures = self._pressure(rule.cells, rule.X[:, None])[:, 0].real
                load += weight * rule.weights @ pressures
        right, left = triangle.legs()
        sides = Segment.between(left.at(left.length), right.start), right, left
        shear = sum(self._across(line)[1] for line in sides)
        return shear + triangle.side * self._mesh.comm.allreduce(load)

    def table(self, ends: Points) -> tuple[Points, dict[str, Array]]:
        """Evenly spaced points of a cut that lie in the plate, and the values there by name."""
        mesh, line = self._mesh, Segment.between(*ends @ [1, 1j])
        x, s = np.linspace(ends[0], ends[1], _ROWS), np.linspace(0, line.length, _ROWS)
        which, cells, X = located(mesh, np.pad(x, ((0, 0), (0, 1))))
        sums = np.zeros((_ROWS, 6))
        np.add.at(
            sums, which, np.hstack([*self._resultants.in_cells(cells, X), np.ones((len(X), 1))])
        )
        sums = mesh.comm.allreduce(sums)
        inside, t, n = sums[:, -1] > 0, line.direction, -1j * line.direction
        M, Q = np.hsplit(sums[inside, :-1] / sums[inside, -1:], [3])
        return x[inside], {
            "distance": s[inside],
            "M_nn": _component(M, n, n),
            "M_tt": _component(M, t, t),
            "M_nt": _component(M, n, t),
            "Q_n": Q @ [n.real, n.imag],
        }

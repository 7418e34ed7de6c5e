"""Where the moments of a plate are infinite: at point forces, and in corners. All is collective.

The boundary and the inner supports cut the plate around a vertex into sectors. Whether a sector is
singular depends on its angle and on the conditions on its two sides (Williams, 1952), and on the
steps in the stiffness that run into it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from basix_hm.mesh.cells import cell_entities, cell_geometry, cell_vertices
from basix_hm.mesh.grading import corner_points
from basix_hm.mesh.locating import located
from basix_hm.mesh.survey import survey
from basix_hm.models.plate import Material
from basix_hm.models.structure import Kind, Points, Structure

# In degrees, the widest sector with finite moments. The fourth depends a little on Poisson's ratio.
_WIDEST = {
    frozenset([Kind.CLAMPED]): 180,
    frozenset([Kind.FREE]): 180,
    frozenset([Kind.CLAMPED, Kind.SIMPLE]): 128.7,
    frozenset([Kind.CLAMPED, Kind.FREE]): 95,
    frozenset([Kind.SIMPLE, Kind.FREE]): 90,
    frozenset([Kind.SIMPLE]): 90,
    frozenset([Kind.SYMMETRY]): 90,
}
# An edge has a corner where it turns by more than this. Less may stand for a curve.
_BEND = 44
# A smaller angle comes from the rounding of a file.
_ROUNDING = 0.1
# A point is at a vertex if it misses it by less than this part of a cell.
_AT_VERTEX = 1e-3


class _Wedge(NamedTuple):
    """A cell at one of its vertices.

    Attributes:
        sides: The conditions on its two edges there, anticlockwise. An inner edge may have none.
        end: The far vertex of the second edge.
        angle: In degrees.
        material: Without the thickness.
    """

    sides: tuple[Kind | None, Kind | None]
    end: complex
    angle: float
    material: Material


class _Sector(NamedTuple):
    """The cells around a vertex from one condition to the next, or all round."""

    wedges: list[_Wedge]

    @property
    def sides(self) -> set[Kind]:
        return {side for wedge in self.wedges for side in wedge.sides if side}

    @property
    def angle(self) -> float:
        return sum(wedge.angle for wedge in self.wedges)

    def mirrored(self) -> "_Sector":
        """With its image, if just one side is a line of symmetry."""
        if Kind.SYMMETRY not in self.sides or len(self.sides) == 1:
            return self
        (other,) = self.sides - {Kind.SYMMETRY}
        half = self.wedges if self.wedges[0].sides[0] == other else self.wedges[::-1]
        return _Sector([wedge._replace(sides=(other, other)) for wedge in half + half[::-1]])

    def is_singular(self) -> bool:
        return self._has_singular_step() or (bool(self.sides) and self._is_too_wide())

    def _is_too_wide(self) -> bool:
        is_smooth = len(self.sides) == 1 and abs(self.angle - 180) < _BEND
        return not is_smooth and self.angle > _WIDEST[frozenset(self.sides)] + _ROUNDING

    def _has_singular_step(self) -> bool:
        """A step is harmless if it runs straight on, or squarely into some straight edges."""
        materials = [wedge.material for wedge in self.wedges]
        ends = np.cumsum([wedge.angle for wedge in self.wedges])
        following = materials[1:] + (materials[-1:] if self.sides else materials[:1])
        steps = ends[[a != b for a, b in zip(materials, following, strict=True)]]
        if len(steps) == 0:
            return False
        if not self.sides:
            return len(steps) > 2 or abs(steps[1] - steps[0] - 180) > _BEND
        is_square = len(steps) == 1 and abs(steps[0] - 90) + abs(self.angle - 180) < _ROUNDING
        # Along a free or clamped edge, Poisson's ratio bends the two parts differently.
        is_mirror = self.sides <= {Kind.SIMPLE, Kind.SYMMETRY}
        return not (is_square and (is_mirror or not any(m.poisson_ratio for m in materials)))

    def bears_a_force(self) -> bool:
        """Whether moments stay finite under a force at the vertex: a free corner only twists."""
        if {Kind.CLAMPED, Kind.SIMPLE} & self.sides:
            return True
        return Kind.FREE in self.sides and self.angle < 180 - _BEND


def _wedges(structure: Structure, points: Points) -> list[dict[complex, _Wedge]]:
    """For each point that is a vertex, its wedges by the far vertex of their first edge."""
    mesh = structure.mesh
    which, cells, X = located(mesh, np.pad(points, ((0, 0), (0, 1))))
    facets, zones = cell_entities(mesh, 1)[cells], structure.zones
    kinds = np.full(facets.shape, None)
    # Of several conditions the last holds.
    kinds[np.isin(facets, structure.boundary())] = Kind.FREE
    for kind in (Kind.SYMMETRY, Kind.SIMPLE, Kind.NAVIER, Kind.CLAMPED):
        kinds[np.isin(facets, structure.facets(kind))] = {Kind.NAVIER: Kind.SIMPLE}.get(kind, kind)
    geometry, corners = cell_geometry(mesh, cells), np.array([[0.0, 0], [1, 0], [0, 1]])
    jacobians, vertices, own = geometry.jacobians(corners), geometry.vertices @ [1, 1j], []
    for c, k in np.argwhere(np.column_stack([1 - X.sum(axis=1), X]) > 1 - _AT_VERTEX):
        i, j = (k + 1) % 3, (k + 2) % 3
        tangents = (corners - corners[k]) @ jacobians[c, k].T @ [1, 1j]
        z = vertices[c]
        i, j = (i, j) if np.angle((z[j] - z[k]) / (z[i] - z[k])) > 0 else (j, i)
        angle = abs(np.angle(tangents[j] / tangents[i], deg=True))
        material = zones[zones.numbers[cells[c]]].material._replace(thickness=None)
        # A facet has the number of the vertex opposite it.
        own.append((which[c], z[i], _Wedge((kinds[c, j], kinds[c, i]), z[j], angle, material)))
    found: list[dict[complex, _Wedge]] = [{} for _ in points]
    for part in mesh.comm.allgather(own):
        for point, start, wedge in part:
            found[point][start] = wedge
    return found


def _sectors(wedges: dict[complex, _Wedge]) -> Iterator[_Sector]:
    """Those of one vertex."""
    firsts = [wedge for wedge in wedges.values() if wedge.sides[0]] or list(wedges.values())[:1]
    for first in firsts:
        chain = [first]
        while not chain[-1].sides[1] and (wedge := wedges.get(chain[-1].end, first)) is not first:
            chain.append(wedge)
        yield _Sector(chain).mirrored()


class Singularities:
    """The singular points of a plate, given those (count, 2) of all point forces and columns.

    Attributes:
        of_moments: The points (count, 2) at which the moments are infinite.
        of_shear: Those, and the points at which the shear grows almost as fast as 1 / distance.
    """

    def __init__(self, structure: Structure, forces: Points) -> None:
        self._mesh = structure.mesh
        steps = structure.zones.material_tags()
        corners = corner_points(self._mesh, [[edge.facets for edge in structure.edges], steps])
        points = np.vstack([forces, corners])
        is_singular, is_rough = np.zeros((2, len(points)), bool)
        for k, wedges in enumerate(_wedges(structure, points)):
            sectors = list(_sectors(wedges))
            is_loaded = k < len(forces) and not any(sector.bears_a_force() for sector in sectors)
            is_singular[k] = is_loaded or any(sector.is_singular() for sector in sectors)
            is_rough[k] = any(sector.sides == {Kind.CLAMPED, Kind.FREE} for sector in sectors)
        self.of_moments = np.unique(points[is_singular], axis=0)
        self.of_shear = np.unique(points[is_singular | is_rough], axis=0)

    def are_near(self, x: Points, cells: float = 1.01) -> NDArray[np.bool_]:
        """Whether the moments are infinite within so many cells of each point (count, 2)."""
        distances = np.linalg.norm(x[:, None] - self.of_moments, axis=2)
        return distances.min(axis=1, initial=np.inf) <= cells * self.cell_sizes(x)

    def surroundings(self) -> Points:
        """The vertices of the cells at the singular points, where a computed peak may lie."""
        cells = located(self._mesh, np.pad(self.of_moments, ((0, 0), (0, 1)))).cells
        own = cell_vertices(self._mesh, cells).reshape(-1, 2)
        return np.unique(np.vstack(self._mesh.comm.allgather(own)), axis=0)

    def cell_sizes(self, x: Points) -> NDArray[np.float64]:
        """The size of the largest cell at each point (count, 2)."""
        mesh, sizes = self._mesh, np.zeros(len(x))
        which, cells, _ = located(mesh, np.pad(x, ((0, 0), (0, 1))))
        np.maximum.at(sizes, which, survey(mesh).h[cells])
        return np.max(mesh.comm.allgather(sizes), axis=0)

"""Where the moments of a plate are infinite: at point forces, and in corners. All is collective.

A corner is where an edge, a support or a step in the stiffness turns, ends or meets another.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from basix_hm.geometry.simplices import barycentric
from basix_hm.mesh.cells import cell_entities, cell_geometry, cell_vertices
from basix_hm.mesh.facets import on_boundary
from basix_hm.mesh.grading import corner_points
from basix_hm.mesh.locating import located
from basix_hm.mesh.survey import survey
from basix_hm.models.corners import Ray, Wedge, count_exponents
from basix_hm.models.structure import Kind, Points, Structure

# The moments are infinite if a corner has an exponent in this range. Those that are nearer to 0 or
# to 1 come from the rounding of a straight or a right angle.
_SINGULAR = 0.02, 0.99
# With one in this range they are finite, but quadrature hardly converges for the shear.
_ROUGH = 1.01, 1.5
# A free edge has a corner where it turns by more than this. Less may stand for a curve.
_BEND = np.radians(44)
# A point is at a vertex if it misses it by less than this part of a cell.
_AT_VERTEX = 1e-3
# Angles are rounded to so many decimals, so that equal corners are solved once.
_DECIMALS = 6

# The cells at a vertex, by the far end of their first edge: the far end of the last, and the wedge.
_Cells = dict[complex, tuple[complex, Wedge]]


def _cells_at(structure: Structure, points: Points) -> list[_Cells]:
    """Those of all ranks at each point. There are none unless it is a vertex."""
    mesh, zones = structure.mesh, structure.zones
    which, cells, X = located(mesh, np.pad(points, ((0, 0), (0, 1))))
    facets, is_outer = cell_entities(mesh, 1)[cells], on_boundary(mesh)
    kinds = np.full(facets.shape, Kind.FREE, object)
    # Of several conditions the last holds.
    for kind in Kind:
        kinds[np.isin(facets, structure.facets(kind))] = kind
    geometry, corners = cell_geometry(mesh, cells), np.array([[0.0, 0], [1, 0], [0, 1]])
    jacobians, vertices, own = geometry.jacobians(corners), geometry.vertices @ [1, 1j], []
    for c, k in np.argwhere(barycentric(X) > 1 - _AT_VERTEX):
        z, i, j = vertices[c], (k + 1) % 3, (k + 2) % 3
        i, j = (i, j) if np.angle((z[j] - z[k]) / (z[i] - z[k])) > 0 else (j, i)
        tangents = (corners - corners[k]) @ jacobians[c, k].T @ [1, 1j]
        # A facet has the number of the vertex opposite it.
        first, last = (Ray(Kind(kinds[c, f]), bool(is_outer[facets[c, f]])) for f in (j, i))
        D, nu, _ = zones[zones.numbers[cells[c]]].material
        wedge = Wedge(first, last, abs(np.angle(tangents[j] / tangents[i])), D, nu)
        own.append((which[c], z[i], z[j], wedge))
    found: list[_Cells] = [{} for _ in points]
    for part in mesh.comm.allgather(own):
        for point, start, end, wedge in part:
            found[point][start] = end, wedge
    return found


def _fans(cells: _Cells) -> Iterator[tuple[Wedge, ...]]:
    """The wedges at a vertex from edge to edge, or all round. Like cells make one wedge."""
    for start in [z for z in cells if cells[z][1].first.is_outer] or list(cells)[:1]:
        end, wedge = cells[start]
        fan = [wedge]
        while not wedge.last.is_outer and end != start and end in cells:
            end, wedge = cells[end]
            joined = wedge._replace(first=fan[-1].first, angle=fan[-1].angle + wedge.angle)
            is_alike = (wedge.rigidity, wedge.poisson_ratio) == fan[-1][-2:]
            fan[-1:] = [joined] if is_alike and wedge.first == Ray() else [fan[-1], wedge]
        yield tuple(wedge._replace(angle=round(wedge.angle, _DECIMALS)) for wedge in fan)


def _bears_a_force(fan: tuple[Wedge, ...]) -> bool:
    """Whether moments stay finite under a force at the vertex: a free corner only twists."""
    rays = [wedge.first for wedge in fan] + [fan[-1].last]
    if any(0 in ray.kind.orders(2) for ray in rays):
        return True
    # A line of symmetry doubles the angle.
    mirrors = sum(ray.kind == Kind.SYMMETRY for ray in rays)
    return mirrors < 2 and (1 + mirrors) * sum(wedge.angle for wedge in fan) < np.pi - _BEND


class Singularities:
    """The singular points of a plate, given those (count, 2) of all point forces and columns.

    Attributes:
        of_moments: The points (count, 2) at which the moments are infinite.
        of_shear: Those, and the points at which the shear grows faster than distance^(-1/2).
    """

    def __init__(self, structure: Structure, forces: Points) -> None:
        self._mesh = structure.mesh
        steps = structure.zones.material_tags()
        corners = corner_points(self._mesh, [[edge.facets for edge in structure.edges], steps])
        points = np.vstack([forces, corners])
        is_singular, is_rough = np.zeros((2, len(points)), bool)
        for k, cells in enumerate(_cells_at(structure, points)):
            fans = list(_fans(cells))
            if k < len(forces):
                is_singular[k] = not any(map(_bears_a_force, fans))
            else:
                is_singular[k] = any(count_exponents(fan, *_SINGULAR) for fan in fans)
                is_rough[k] = any(count_exponents(fan, *_ROUGH) for fan in fans)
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

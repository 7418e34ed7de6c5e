"""From the options to a structure's material, regions, lines and springs. All is collective."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

import dolfinx
import numpy as np
from dolfinx.mesh import Mesh

from basix_hm.cli import formula
from basix_hm.cli.report import point
from basix_hm.io.mesh_input import MeshFile
from basix_hm.mesh.frame import frame_of
from basix_hm.mesh.survey import survey
from basix_hm.models.regions import Field, Line, Properties, Region
from basix_hm.models.structure import AtPoints, Points, Structure

# How far a point may be off the plane of a plate, over the plate's size.
_OFF_PLANE = 1e-3
# The options and keys that only a plate has, and the options that ask for a plate's results.
_OF_PLATES = {"poisson_ratio", "rigidity", "youngs_modulus", "thickness", "density", "gravity"}
_FOR_PLATES = {"section", "membrane_force"}
# With these too, m = 2 in 2D is a plate with reactions and moments.
_MAKE_A_PLATE = {"symmetry", "point_load", "point_spring", "bedding", "region", "line"}


def points_of(mesh: Mesh, option: str, rows: list[list[float]], usage: str = "{}") -> Points:
    """Points of the mesh (count, n), from the file's three coordinates or those that vary.

    `usage` formats the names of the coordinates as what the option takes.
    """
    frame, n, measures, points = frame_of(mesh), mesh.topology.dim, survey(mesh), []
    slack = _OFF_PLANE * max(measures.upper - measures.lower)
    for row in rows:
        if len(row) == 3:
            x = frame.to_mesh(np.array(row))
            if abs(frame.to_file(x) - row).max() > slack:
                raise ValueError(f"{option}: the point {point(row)} is outside the mesh.")
        elif len(row) != n or frame.is_tilted:
            names = "X Y Z" if frame.is_tilted else " ".join(frame.names.upper())
            raise ValueError(f"{option} needs {usage.format(names)} on this mesh.")
        points.append(x if len(row) == 3 else row)
    return np.array(points, float).reshape(len(rows), n)


def at_points(mesh: Mesh, option: str, rows: list[list[float]], letter: str) -> AtPoints:
    """The same from rows that end with a value."""
    points = points_of(mesh, option, [row[:-1] for row in rows], f"{{}} {letter}")
    return AtPoints(points, np.array([row[-1] for row in rows]))


def field_of(text: str | None, option: str, mesh: Mesh) -> Field | None:
    """A formula in the file's x, y and z, as a function of the mesh's coordinates."""
    frame = frame_of(mesh)

    def in_file(x: Any) -> list[Any]:
        if frame.is_tilted:
            rows = zip(frame.origin.tolist(), frame.axes.T.tolist(), strict=True)
            return [origin + s * x[0] + t * x[1] for origin, (s, t) in rows]
        return [x[frame.names.index(name)] if name in frame.names else None for name in "xyz"]

    return None if text is None else lambda x: formula.parse(text, in_file(x), option)


def has_springs(arguments: Namespace) -> bool:
    """Whether the options name springs or bedding, even of no stiffness."""
    keys = {"bedding", "point_spring", "spring", "rotational_spring"}
    return bool(keys & _given(arguments))


def _given(arguments: Namespace) -> set[str]:
    """The names of the options and keys that are set."""
    keys = {key for _, values in arguments.region + arguments.line for key in values}
    return keys | {name for name, value in vars(arguments).items() if value not in (None, [])}


def properties_of(arguments: Namespace) -> Properties:
    """Those of the whole structure. A region may supply what they lack."""
    whole = Properties(*(getattr(arguments, name, None) for name in Properties._fields))
    if whole.youngs_modulus and whole.rigidity:
        raise ValueError("Give --rigidity or --youngs-modulus, not both.")
    if whole.material() is None and not arguments.region:
        if whole.youngs_modulus:
            raise ValueError("--youngs-modulus needs --thickness.")
        raise ValueError("--thickness needs --youngs-modulus or --rigidity.")
    return whole


def _region(data: MeshFile, tag: str, values: dict[str, Any]) -> Region:
    mesh, properties = data.mesh, Properties(*map(values.get, Properties._fields))
    cells = dolfinx.mesh.meshtags(mesh, mesh.topology.dim, data.cells(tag), 1)
    return Region(tag, cells, properties, field_of(values.get("load"), f"--region {tag}", mesh))


def _line(data: MeshFile, tag: str, values: dict[str, Any]) -> Line:
    mesh = data.mesh
    facets = dolfinx.mesh.meshtags(mesh, mesh.topology.dim - 1, data.facets(tag), 1)
    load = field_of(values.get("load"), f"--line {tag}", mesh)
    return Line(tag, facets, values.get("spring", 0.0), values.get("rotational_spring", 0.0), load)


def with_parts(structure: Structure, data: MeshFile, arguments: Namespace) -> Structure:
    """The structure with its regions, lines and springs, as a plate if the options ask for one."""
    m, n, given = structure.m, structure.n, _given(arguments)
    if (m, n) != (2, 2) and (names := sorted(given & (_OF_PLATES | _FOR_PLATES))):
        raise ValueError(
            f"The option or key {names[0].replace('_', '-')} applies only to a plate, with m = 2 "
            f"in 2D, not to m = {m} in {n}D."
        )
    if m == 1 and "rotational_spring" in given:
        raise ValueError("A rotational spring needs m = 2 or more.")
    springs = at_points(data.mesh, "--point-spring", arguments.point_spring, "K")
    if (springs.values < 0).any():
        raise ValueError(f"--point-spring: the stiffness {springs.values.min():g} is negative.")
    is_plate = len(structure.columns) or given & (_OF_PLATES | _FOR_PLATES | _MAKE_A_PLATE)
    return replace(
        structure,
        is_plate=bool(is_plate) and (m, n) == (2, 2),
        regions=tuple(_region(data, *region) for region in arguments.region),
        lines=tuple(_line(data, *line) for line in arguments.line),
        springs=springs,
    )

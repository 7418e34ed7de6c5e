"""Nastran decks.

meshio reads no sets, takes a shell's angle for a node, and never returns from some short files.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import cosdg, sindg

from basix_hm.io.formats.contents import Contents, MeshError, NodeSet, Numbering, corners
from basix_hm.io.formats.text import included, text_of

# For each card of an element: the shape, its corners, and all the nodes that it may have.
_ELEMENTS = {
    **dict.fromkeys(["CBAR", "CBEAM", "CROD", "CTUBE"], ("line", 2, 2)),
    **dict.fromkeys(["CTRIA3", "CTRIAR"], ("triangle", 3, 3)),
    **dict.fromkeys(["CQUAD4", "CQUADR", "CSHEAR"], ("quadrilateral", 4, 4)),
    **dict.fromkeys(["CQUAD8", "CQUAD"], ("quadrilateral", 4, 8)),
    "CTRIA6": ("triangle", 3, 6),
    "CTETRA": ("tetrahedron", 4, 10),
}
# The ends of the edge of each midside node.
_SIDES = {
    "triangle": [(0, 1), (1, 2), (2, 0)],
    "quadrilateral": [(0, 1), (1, 2), (2, 3), (3, 0)],
    "tetrahedron": [(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)],
}
_OTHER_CELLS = ("CHEXA", "CPENTA", "CPYRA", "CTRI", "CTRA", "CQUAD", "CPLST", "=")

# A line has a name in 8 columns, and then data up to column 72.
_NAME_END, _DATA_END = 8, 72
# Stands for a blank coordinate system, which is that of the GRDSET card.
_BY_DEFAULT = -1


def _cards(path: Path, files: list[Path]) -> Iterator[list[str]]:
    """The fields of each card of the bulk data, in small, large or free format."""
    text = re.split(r"(?mi)^\s*BEGIN\s+BULK.*", text_of(path), maxsplit=1)[-1]
    card: list[str] = [""]
    for line in text.split("\n"):
        if name := re.match(r"(?i)\s*INCLUDE\s+['\"]?([^'\"]+)", line):
            yield from _cards(included(name[1].strip(), path, files), files)
        elif line.lstrip().upper().startswith("ENDDATA"):
            yield from (card, ["ENDDATA"])
            return
        elif (line := line.partition("$")[0].expandtabs(_NAME_END).upper()).strip():
            head, *fields = line.split(",") if "," in line else [line[:_NAME_END]]
            width = 16 if "*" in head else 8
            starts = range(_NAME_END, _DATA_END, width)
            if not fields:
                fields = [line[start : start + width] for start in starts]
            elif (
                len(fields) <= len(starts) + 1
                and not "".join(fields[len(starts) :]).strip().isdecimal()
            ):
                fields = (fields + [""] * len(starts))[: len(starts)]
            if head.strip() and head[0] not in "+*":
                yield card
                card = [head.strip(" *")]
            card += map(str.strip, fields)
    yield card


def _real(field: str) -> float:
    """A number, whose exponent may lack its letter: 1.5-3."""
    return float(re.sub(r"(?<=[0-9.])(?=[-+])", "E", field.replace("D", "E")) or 0)


def _members(fields: list[str], numbers: NDArray[np.int64]) -> NDArray[np.bool_]:
    """Which of the numbers are in a list such as 1 5 THRU 9."""
    fields = [field for field in fields if field]
    chosen = np.isin(numbers, [int(field) for field in fields if field.isdecimal()])
    for i, field in enumerate(fields):
        if field == "THRU":
            chosen |= (int(fields[i - 1]) <= numbers) & (numbers <= int(fields[i + 1]))
    return chosen


class _Grids:
    """The grid points, and the coordinate systems in which they are given."""

    def __init__(self) -> None:
        self.numbers: list[int] = []
        self._given: list[list[float]] = []
        self._own: list[int] = []
        self._default = 0
        self._systems: dict[int, tuple[str, list[str]]] = {}

    def add(self, name: str, fields: list[str]) -> None:
        """Take a GRID, GRDSET or CORD card."""
        if name == "GRID":
            self.numbers.append(int(fields[0]))
            self._own.append(int(fields[1] or _BY_DEFAULT))
            self._given.append([_real(field) for field in (fields + [""])[2:5]])
        elif name == "GRDSET":
            self._default = int(fields[1] or 0)
        else:
            # A CORD1 card has room for two systems.
            for part in (fields[:4], fields[4:8]) if name.startswith("CORD1") else [fields]:
                if part and part[0]:
                    self._systems[int(part[0])] = name, part[1:]

    def points(self) -> NDArray[np.float64]:
        """All of them, in the basic system."""
        x, own = np.reshape(self._given, (-1, 3)), np.array(self._own)
        for system in np.unique(own).tolist():
            x[own == system] = self._basic(x[own == system], system)
        return x

    def _basic(
        self, x: ArrayLike, system: int, within: tuple[int, ...] = ()
    ) -> NDArray[np.float64]:
        """Points (count, 3) of a system, on which the definitions of those `within` depend."""
        system = self._default if system == _BY_DEFAULT else system
        if system == 0:
            return np.asarray(x)
        if system in within:
            raise MeshError(f"The coordinate system {system} is defined in terms of itself.")
        name, fields = self._systems.get(system, ("", []))
        within += (system,)
        # The origin, a point on the z axis, and one in the plane of x and z.
        if re.fullmatch("CORD2[RCS]", name):
            given = np.reshape([_real(field) for field in (fields + [""] * 9)[1:10]], (3, 3))
            a, b, c = self._basic(given, int(fields[0] or 0), within)
        elif re.fullmatch("CORD1[RCS]", name):
            grids = Numbering(self.numbers)[np.array(fields[:3], np.int64)]
            a, b, c = (self._basic([self._given[i]], self._own[i], within)[0] for i in grids)
        else:
            raise MeshError(
                f"The deck has no CORD1 or CORD2 card for the coordinate system {system}."
            )
        y = np.cross(b - a, c - a)
        if not y.any():
            raise MeshError(f"The points that define the coordinate system {system} are collinear.")
        axes = np.array([np.cross(y, b - a), y, b - a])
        return a + _cartesian(name[-1], x) @ (axes / np.linalg.norm(axes, axis=1, keepdims=True))


def _cartesian(kind: str, x: ArrayLike) -> NDArray[np.float64]:
    """From rectangular, cylindrical or spherical coordinates (count, 3), with angles in degrees."""
    r, theta, last = np.transpose(x)
    if kind == "C":
        return np.column_stack([r * cosdg(theta), r * sindg(theta), last])
    if kind == "S":
        return _cartesian("C", np.column_stack([r * sindg(theta), last, r * cosdg(theta)]))
    return np.asarray(x)


def _with_all_middles(
    contents: Contents, positions: Numbering, shape: str, numbers: NDArray[np.int64]
) -> NDArray[np.int64]:
    """The positions of elements' nodes. Each missing midside node is added on its straight edge."""
    first = corners(shape)
    is_missing = (numbers == 0) & (np.arange(numbers.shape[1]) >= first)
    nodes = positions[np.where(is_missing, numbers[:, :1], numbers)]
    element, node = is_missing.nonzero()
    if len(element):
        ends = nodes[element[:, None], np.array(_SIDES[shape])[node - first]]
        nodes[element, node] = len(contents.points) + np.arange(len(element))
        contents.points = np.vstack([contents.points, contents.points[ends].mean(axis=1)])
    return nodes


def read(path: Path) -> Contents:
    """Read grid points, elements with their properties, and sets of constraints or members."""
    files, grids, warnings = [path], _Grids(), []
    elements: dict[tuple[str, int], list[list[str]]] = defaultdict(list)
    sets: dict[tuple[str, int, bool], list[str]] = defaultdict(list)
    for name, *fields in _cards(path, files):
        if name == "ENDDATA":
            break
        if name in ("GRID", "GRDSET") or name.startswith(("CORD1", "CORD2")):
            grids.add(name, fields)
        elif name in _ELEMENTS:
            shape, first, most = _ELEMENTS[name]
            # Any midside node may be left out, which a zero stands for here.
            middles = [f or "0" for f in (fields + [""] * most)[2 + first : 2 + most]]
            given = fields[2 : 2 + first] + (middles if any(map(int, middles)) else [])
            elements[shape, len(given)].append([fields[0], fields[1] or fields[0], *given])
        elif name.startswith(_OTHER_CELLS):
            raise MeshError(f"The mesh has {name} cards, but only shells and tetrahedra are read.")
        elif name in ("SPC", "SPC1"):
            sets["SPC", int(fields[0]), True] += fields[2:] if name == "SPC1" else fields[1:5:3]
        elif name in ("SET", "SET1", "SET3") and fields[0].isdecimal():
            if name == "SET1" or fields[1] in ("GRID", "ELEM"):
                sets["SET", int(fields[0]), fields[1] != "ELEM"] += fields[1:]
    else:
        warnings.append(
            f"The deck {path.name!r} has no ENDDATA, so it may be cut short. Check the mesh's "
            "shape, and end the deck with that line."
        )

    contents, numbers = Contents(files, grids.points(), warnings=warnings), grids.numbers
    positions = Numbering(numbers)
    for (shape, _), cards in elements.items():
        rows = np.array(cards, np.int64)
        nodes = _with_all_middles(contents, positions, shape, rows[:, 2:])
        block = contents.add(shape, nodes, {"PID": rows[:, 1]})
        for (source, number, of_nodes), fields in sets.items():
            if not of_nodes:
                contents.mark(source, block, _members(fields, rows[:, 0]), number)
    for (source, number, of_nodes), fields in sets.items():
        if of_nodes:
            nodes = np.flatnonzero(_members(fields, np.array(numbers)))
            contents.node_sets.append(NodeSet(source, number, nodes))
    return contents

"""Gmsh files.

meshio fails on files in which some entities have no group, drops all but the first of an entity's
groups, and needs memory for the largest node number. So this module reads the two formats in use,
and leaves the rest to Gmsh.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from meshio._common import num_nodes_per_cell
from meshio.gmsh import gmsh_to_meshio_type
from numpy.typing import NDArray

from basix_hm.io.formats.contents import PHYSICAL, Contents, MeshError, Name, Numbering
from basix_hm.io.formats.gmsh_process import run_gmsh
from basix_hm.io.formats.runs import leading_run
from basix_hm.io.formats.text import as_utf8, decoded

Sections = dict[str, bytes]

_START = re.compile(rb"\$(\w+)[ \t]*(?:\r\n|\r|\n)")
_NAME = re.compile(rb'^\s*(\d+)\s+(\d+)\s+"?(.*?)"?\s*$', re.MULTILINE)
_MESH_SECTIONS = "MeshFormat Entities PartitionedEntities Nodes ParametricNodes Elements".split()
# The types of orders 3 to 6 that have nodes only on their edges, which meshio does not know.
_INCOMPLETE = {
    **{code: ("triangle", count) for code, count in {20: 9, 22: 12, 24: 15, 52: 18}.items()},
    **{code: ("quad", count) for code, count in {39: 12, 40: 16, 41: 20, 57: 24}.items()},
    **{code: ("tetra", count) for code, count in {137: 16, 32: 22, 33: 28, 79: 34}.items()},
}
_MISCOUNTED = "The file is damaged: ${} does not have as many entries as it announces."


def _sections(data: bytes) -> Sections:
    """The body of each section."""
    sections: Sections = {}
    position = 0
    while start := _START.search(data, position):
        name, closing = start[1].decode(), b"$End" + start[1]
        if not sections and name not in ("MeshFormat", "Comments"):
            break
        if (end := data.find(closing, start.end())) < 0:
            raise MeshError(f"The file is truncated: ${name} has no $End{name}.")
        if name in sections and name in _MESH_SECTIONS:
            raise MeshError(f"The file has several ${name} sections. Save it as one mesh.")
        sections[name], position = data[start.end() : end], end + len(closing)
    if "MeshFormat" not in sections:
        raise MeshError("This is not a Gmsh mesh of format 2.2 or 4.1: it has no $MeshFormat.")
    if "Elements" not in sections:
        raise MeshError("The file is truncated, or was saved before meshing: it has no $Elements.")
    return sections


class _Stream:
    """The numbers of a section, as text or binary."""

    def __init__(self, sections: Sections, name: str) -> None:
        _, binary, size = sections["MeshFormat"].split()[:3]
        self._name, self._is_binary, self._position = name, binary != b"0", 0
        self._types = {"int": "i4", "size": f"i{int(size)}", "real": "f8"}
        self._data: Any = sections[name]
        if not self._is_binary:
            self._data = np.fromstring(self._data, sep=" ")

    def take(self, kind: str, count: int) -> NDArray[Any]:
        """The next numbers of a kind: "int", "size" or "real"."""
        start, dtype = self._position, np.dtype(self._types[kind])
        self._position += int(count) * (dtype.itemsize if self._is_binary else 1)
        if not start <= self._position <= len(self._data):
            raise MeshError(_MISCOUNTED.format(self._name))
        values = self._data[start : self._position]
        values = np.frombuffer(values, dtype) if self._is_binary else values
        return values if kind == "real" else values.astype(np.int64)

    def finish(self) -> None:
        rest = self._data[self._position :]
        if len(rest.strip() if self._is_binary else rest):
            raise MeshError(_MISCOUNTED.format(self._name))


def _element_type(code: int) -> tuple[str, int]:
    """meshio's name for a type, and its number of nodes."""
    if code in _INCOMPLETE:
        return _INCOMPLETE[code]
    if code not in gmsh_to_meshio_type:
        raise MeshError(f"The mesh has elements of Gmsh's type {code}. Save it with order 1.")
    return gmsh_to_meshio_type[code], num_nodes_per_cell[gmsh_to_meshio_type[code]]


def _groups(sections: Sections) -> dict[tuple[int, int], NDArray[Any]]:
    """The physical groups of each entity of format 4.1, by its dimension and number."""
    groups, stream = {}, _Stream(sections, "Entities")
    for dim, count in enumerate(stream.take("size", 4)):
        for _ in range(count):
            (entity,) = stream.take("int", 1)
            stream.take("real", 6 if dim else 3)
            # The sign is an orientation.
            groups[dim, entity] = abs(stream.take("int", *stream.take("size", 1)))
            if dim:
                stream.take("int", *stream.take("size", 1))
    return groups


def _read_4(sections: Sections, contents: Contents) -> None:
    numbers, points, stream = [], [], _Stream(sections, "Nodes")
    for _ in range(stream.take("size", 4)[0]):
        (dim, _, parametric), (count,) = stream.take("int", 3), stream.take("size", 1)
        numbers.append(stream.take("size", count))
        width = 3 + dim * parametric
        points.append(stream.take("real", count * width).reshape(count, width)[:, :3])
    stream.finish()
    contents.points, positions = np.vstack(points), Numbering(np.concatenate(numbers))

    groups = _groups(sections) if "Entities" in sections else {}
    contents.model_dim = max((dim for dim, _ in groups), default=0)
    stream = _Stream(sections, "Elements")
    for _ in range(stream.take("size", 4)[0]):
        (dim, entity, code), (count,) = stream.take("int", 3), stream.take("size", 1)
        kind, width = _element_type(code)
        rows = stream.take("size", count * (1 + width)).reshape(count, 1 + width)
        block = contents.add(kind, positions[rows[:, 1:]], {})
        for number in groups.get((dim, entity), ()):
            contents.mark(PHYSICAL, block, slice(None), number)
    stream.finish()


def _text_elements(body: bytes) -> Iterator[tuple[int, NDArray[Any]]]:
    """The elements of format 2 by type: rows of their tags and then their nodes."""
    is_space = np.frombuffer(body, np.uint8) <= ord(" ")
    words = np.flatnonzero(~is_space & np.append(True, is_space[:-1]))
    ends = np.searchsorted(words, np.flatnonzero(np.frombuffer(body, np.uint8) == ord("\n")))
    data, starts, lengths = np.fromstring(body, np.int64, sep=" "), ends[:-1], np.diff(ends)
    codes, tags = data[starts + 1], data[starts + 2]
    for code in np.unique(codes).tolist():
        for count in np.unique(tags[codes == code]):
            chosen, width = (codes == code) & (tags == count), count + _element_type(code)[1]
            if (lengths[chosen] != 3 + width).any():
                raise MeshError("The file is damaged: an element has too few or too many nodes.")
            yield code, data[starts[chosen, None] + 3 + np.arange(width)]


def _binary_elements(body: bytes) -> Iterator[tuple[int, NDArray[Any]]]:
    """The same from a binary file, where Gmsh repeats the header for each element."""
    body = body.partition(b"\n")[2]
    data = np.frombuffer(body, np.int32, len(body) // 4)
    while len(data):
        code, count, tags = data[:3].tolist()
        width = 1 + tags + _element_type(code)[1]
        rows = leading_run(data, 3 + count * width, head=3)
        yield code, rows[:, 3:].reshape(-1, width)[:, 1:]
        data = data[rows.size :]


def _read_2(sections: Sections, contents: Contents, is_binary: bool) -> None:
    count, _, body = sections["Nodes"].partition(b"\n")
    if is_binary:
        nodes = np.frombuffer(body, [("number", "i4"), ("x", "f8", 3)], int(count))
        numbers, contents.points = nodes["number"], nodes["x"]
    else:
        table = np.fromstring(body, sep=" ")
        if len(table) != 4 * int(count):
            raise MeshError(_MISCOUNTED.format("Nodes"))
        numbers, contents.points = table[::4], table.reshape(-1, 4)[:, 1:]
    positions, body = Numbering(numbers), sections["Elements"]
    for code, rows in (_binary_elements if is_binary else _text_elements)(body):
        kind, width = _element_type(code)
        groups = {PHYSICAL: rows[:, 0]} if rows.shape[1] > width else {}
        contents.add(kind, positions[rows[:, -width:]], groups)
    if sum(len(block.nodes) for block in contents.blocks) != int(body.partition(b"\n")[0]):
        raise MeshError(_MISCOUNTED.format("Elements"))


def _rewritten_by_gmsh(sections: Sections) -> Sections:
    """The same mesh as plain 4.1. Gmsh runs scripts, so it sees only a copy of the mesh data."""
    with TemporaryDirectory() as folder:
        with (given := Path(folder, "given.msh")).open("wb") as file:
            for name in filter(sections.__contains__, _MESH_SECTIONS):
                file.writelines([f"${name}\n".encode(), sections[name], f"$End{name}\n".encode()])
        kind = "This kind of Gmsh file (partitioned, parametric 2.2, or format 4.0)"
        return _sections(run_gmsh(given, kind).read_bytes())


def read(path: Path) -> Contents:
    """Read format 2.2 or 4.1, text or binary."""
    sections, contents = _sections(as_utf8(path.read_bytes())), Contents([path], np.empty(0))
    version, binary = sections["MeshFormat"].split()[:2]
    if binary == b"0":
        for name, body in sections.items():
            sections[name] = re.sub(rb"[\r\n]\s*", b"\n", body + b"\n").lstrip()
    is_rare = sections.keys() & {"PartitionedEntities", "ParametricNodes"}
    if is_rare or not version.startswith((b"2", b"4.1")):
        _read_4(_rewritten_by_gmsh(sections), contents)
    elif version == b"4.1":
        _read_4(sections, contents)
    else:
        _read_2(sections, contents, binary != b"0")
    for dim, number, name in _NAME.findall(sections.get("PhysicalNames", b"").partition(b"\n")[2]):
        contents.names.append(Name(decoded(name), int(number), int(dim)))
    return contents

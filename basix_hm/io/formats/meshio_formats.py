"""The formats that meshio reads well."""

import io
import re
from collections import defaultdict
from contextlib import nullcontext, redirect_stderr, redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import meshio
import numpy as np

from basix_hm.io.formats.contents import SET, Contents, MeshError, NodeSet
from basix_hm.io.formats.text import tidy, xml_of

FORMATS = {
    ".vtk": meshio.vtk,
    ".med": meshio.med,
    ".stl": meshio.stl,
    ".obj": meshio.obj,
    ".off": meshio.off,
    ".ply": meshio.ply,
    ".mesh": meshio.medit,
    ".meshb": meshio.medit,
    ".vol": meshio.netgen,
    ".su2": meshio.su2,
    ".xml": meshio.dolfin,
    ".avs": meshio.avsucd,
    ".mdpa": meshio.mdpa,
    ".dato": meshio.permas,
    ".tec": meshio.tecplot,
    ".ugrid": meshio.ugrid,
    ".f3grid": meshio.flac3d,
    ".h5m": meshio.h5m,
    **dict.fromkeys([".e", ".exo", ".ex2"], meshio.exodus),
}
# These readers wait for ever for a line that a truncated file lacks. True is for those of bytes.
_ENDLESS = {".off": False, ".tec": False, ".ply": True, ".mdpa": True}
# These readers take what there is of a truncated file, although it shows where it should end.
_LAST_LINES = {".stl": rb"(?i)endsolid.*\s*\Z", ".dato": rb"(?i)\$(END STRUCTURE|FIN)"}
_CELL_COUNTS = {
    ".vtk": rb"(?i)\nCELL_TYPES\s+([0-9]+)",
    ".ply": rb"\nelement face\s+([0-9]+)",
    ".su2": rb"NELEM\s*=\s*([0-9]+)",
}
# PERMAS lists the nodes of an element along its edges, and meshio's reader leaves them so.
_CORNERS_FIRST = {
    (".dato", "triangle6"): [0, 2, 4, 1, 3, 5],
    (".dato", "quad9"): [0, 2, 8, 6, 1, 5, 7, 3, 4],
    (".dato", "tetra10"): [0, 2, 4, 9, 1, 3, 5, 6, 7, 8],
}


def _impatient(path: Path, is_binary: bool) -> Any:
    """An open file that raises when it is asked again for a line after its end."""
    base: Any = io.BufferedReader if is_binary else io.TextIOWrapper

    class File(base):
        ends = 0

        def readline(self, *size: int) -> Any:
            line = super().readline(*size)
            self.ends += not line
            if self.ends > 2:
                raise MeshError("The file is truncated.")
            return line

    return File(io.FileIO(path))


def _prepared(suffix: str, data: bytes) -> bytes:
    """The file as meshio needs it, which is stricter than the formats are."""
    if suffix == ".ply" and b"format binary" in data:
        header, mark, body = data.partition(b"end_header")
        return tidy(header) + mark + body
    data = xml_of(data) if suffix == ".xml" else tidy(data)
    if b"\0" in data:
        return data
    # In a legacy VTK file the title may be blank, and a blank line ends the metadata.
    data = re.sub(rb"(?m)^[ \t]+|[ \t]+$", b"", data + b"\n")
    data = data if suffix == ".vtk" else re.sub(rb"\n\n+", b"\n", data).lstrip()
    if suffix in _LAST_LINES and not re.search(_LAST_LINES[suffix], data):
        raise MeshError("The file is truncated.")
    if suffix == ".stl":
        return data.lower()
    # meshio expects as many normals and texture coordinates as nodes.
    return re.sub(rb"(?m)^v[nt]\s.*", b"", data) if suffix == ".obj" else data


def _parsed(path: Path) -> meshio.Mesh:
    suffix, original = path.suffix.lower(), path.read_bytes()
    data = _prepared(suffix, original)
    # meshio only prints that it has left something out.
    doubts = io.StringIO()
    with TemporaryDirectory() as folder, redirect_stdout(doubts), redirect_stderr(doubts):
        if data != original:
            (path := Path(folder, path.name)).write_bytes(data)
        is_endless = suffix in _ENDLESS
        with _impatient(path, _ENDLESS[suffix]) if is_endless else nullcontext(str(path)) as file:
            try:
                # It tells text from binary STL by a product that overflows.
                with np.errstate(over="ignore"):
                    mesh = FORMATS[suffix].read(file)
            except meshio.ReadError as error:
                raise MeshError(f"meshio cannot read the file. {error}") from None
    if "cannot handle" in " ".join(doubts.getvalue().split()):
        raise MeshError("The mesh has cells of an unknown type. Mesh it with simplices only.")
    count = re.search(_CELL_COUNTS[suffix], data) if suffix in _CELL_COUNTS else None
    if count and sum(map(len, mesh.cells)) < int(count[1]):
        raise MeshError("The file is truncated: it has fewer cells than it announces.")
    return mesh


def _med_groups(mesh: meshio.Mesh) -> None:
    """Turn MED's families, each of which lies in some groups, into sets."""
    cells, nodes = mesh.cell_data.pop("cell_tags", []), mesh.point_data.get("point_tags", [])
    families = defaultdict(list)
    for family, groups in (mesh.cell_tags | mesh.point_tags).items():
        for group in groups:
            families[group].append(family)
    for group, members in families.items():
        mesh.cell_sets[group] = [np.flatnonzero(np.isin(block, members)) for block in cells]
        mesh.point_sets[group] = np.flatnonzero(np.isin(nodes, members))
    if cells and not families:
        mesh.cell_data["cell_tags"] = cells


def read(path: Path) -> Contents:
    """Read the elements, their whole-numbered data, and the sets."""
    mesh = _parsed(path)
    if path.suffix.lower() == ".med":
        _med_groups(mesh)
    contents = Contents([path], mesh.points, ends_in_cells=path.suffix.lower() == ".obj")
    for i, cells in enumerate(mesh.cells):
        if cells.type.startswith("polyhedron"):
            raise MeshError("The mesh has polyhedra. Mesh it with tetrahedra only.")
        if len(cells):
            nodes = cells.data[
                :, _CORNERS_FIRST.get((path.suffix.lower(), cells.type), slice(None))
            ]
            block = contents.add(cells.type, nodes, {k: v[i] for k, v in mesh.cell_data.items()})
            for name, members in mesh.cell_sets.items():
                if len(members) > i and members[i] is not None:
                    contents.mark(SET, block, members[i], contents.set_number(name))
    for name, nodes in mesh.point_sets.items():
        contents.node_sets.append(NodeSet(SET, contents.set_number(name), np.asarray(nodes)))
    return contents

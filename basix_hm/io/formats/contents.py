"""What the readers return: the parts of a file, not yet checked."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

PHYSICAL = "gmsh:physical"
SET = "set"
SIMPLICES = ("point", "line", "triangle", "tetrahedron")
DIMENSIONS = {shape: dim for dim, shape in enumerate(SIMPLICES)} | {"quadrilateral": 2}

# Parts of the names that meshio, VTK and XDMF have for each shape.
_WORDS = {
    "vertex": "point",
    "line": "line",
    "curve": "line",
    "edge": "line",
    "tri": "triangle",
    "tet": "tetrahedron",
    "quad": "quadrilateral",
    "pixel": "quadrilateral",
    "hex": "hexahedron",
}


def corners(shape: str) -> int:
    """How many corners a shape has."""
    return DIMENSIONS[shape] + 1 + (shape == "quadrilateral")


def printable(text: str) -> str:
    """Text from a file with its control characters spelt out, as a terminal would obey them."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def conversion_note(path: object, converted: str) -> str:
    """The sentence that tells what was changed in reading a file."""
    return f"In reading {path}, basix_hm {converted}."


class MeshError(ValueError):
    """A fault in a mesh file or a tag, in words for the user."""

    def __init__(self, message: str) -> None:
        super().__init__(printable(" ".join(message.splitlines())))


class Block(NamedTuple):
    """Elements of one shape, such as "triangle", with a row of nodes each. Corners come first."""

    shape: str
    nodes: NDArray[np.int64]


class Marks(NamedTuple):
    """A number for each of some elements, from the array called `source`."""

    source: str
    shape: str
    nodes: NDArray[np.int64]
    numbers: NDArray[np.int64]


class NodeSet(NamedTuple):
    """Nodes that stand for the facets between them."""

    source: str
    number: int
    nodes: NDArray[np.int64]


class Name(NamedTuple):
    """The name of a group. None stands for any dimension, or any array."""

    text: str
    number: int
    dim: int | None = None
    source: str | None = None


class Patches(NamedTuple):
    """A curved boundary as simplices of higher order, with their nodes in Basix's order.

    Attributes:
        facets: Shape (count, nodes, coordinates).
        ridges: In 3D, the curves where faces may meet at an angle: (count, nodes, 3).
        chords: The ends of the mesh's edges along those that are not straight: (count, 2, 3).
    """

    facets: NDArray[np.float64]
    ridges: NDArray[np.float64] = np.empty((0, 3, 3))
    chords: NDArray[np.float64] = np.empty((0, 2, 3))


@dataclass
class Contents:
    """The parts of a mesh file.

    Attributes:
        files: The file itself, and those that it refers to.
        points: Shape (nodes, 1 to 3). Elements and sets hold positions in it.
        pieces: For a file in several pieces, the piece of each node.
        model_dim: The dimension of the geometry that was meshed, if the file tells.
        is_geometry: Whether Gmsh made the mesh for us.
        patches: The boundary of that geometry, if it is curved.
        is_polygon: Whether that boundary is known to have only straight lines and planes.
        ends_in_cells: Whether the file stops with its cells, and its format has no mark of the end.
        converted: What was changed on the way, as phrases for `conversion_note`.
        warnings: What may make results wrong.
    """

    files: list[Path]
    points: NDArray[Any]
    blocks: list[Block] = field(default_factory=list)
    marks: list[Marks] = field(default_factory=list)
    node_sets: list[NodeSet] = field(default_factory=list)
    names: list[Name] = field(default_factory=list)
    pieces: NDArray[np.intp] | None = None
    model_dim: int = 0
    is_geometry: bool = False
    patches: Patches | None = None
    is_polygon: bool = False
    ends_in_cells: bool = False
    converted: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def add(self, kind: str, nodes: NDArray[Any], arrays: dict[str, Any]) -> Block:
        """Add elements of a meshio, VTK or XDMF type, with those arrays that can be tags."""
        nodes = nodes[:, [0, 1, 3, 2]] if kind == "pixel" else nodes
        block = Block(_shape(kind, nodes.shape[1]), nodes.astype(np.int64))
        if "BEZIER" in kind and block.shape in DIMENSIONS:
            block = block._replace(nodes=block.nodes[:, : corners(block.shape)])
            self.warnings.append("Bézier cells were made straight. Save them as Lagrange cells.")
        if len(nodes):
            self.blocks.append(block)
        for source in [PHYSICAL] if PHYSICAL in arrays else arrays:
            values = np.ravel(arrays[source])
            is_bookkeeping = source != PHYSICAL and source.startswith(("gmsh:", "vtk"))
            if is_bookkeeping or len(values) != len(nodes):
                continue
            if (abs(values) < 2.0**63).all() and (values == np.round(values)).all():
                # To Gmsh, zero means no group.
                kept = values != 0 if source == PHYSICAL else slice(None)
                self.mark(source, block, kept, values[kept])
        return block

    def mark(self, source: str, block: Block, chosen: Any, numbers: ArrayLike) -> None:
        """Give the `chosen` rows of a block one number, or one each."""
        if len(nodes := block.nodes[chosen]):
            numbers = np.broadcast_to(numbers, len(nodes)).astype(np.int64)
            self.marks.append(Marks(source, block.shape, nodes, numbers))

    def set_number(self, text: str) -> int:
        """The number of a set that has only a name. Sets count from 1 as they appear."""
        known = [name.text for name in self.names if name.source == SET]
        if text in known:
            return known.index(text) + 1
        self.names.append(Name(text, len(known) + 1, source=SET))
        return len(known) + 1


def _shape(kind: str, nodes: int) -> str:
    # "quadratic" is an order, and "quadrilateral" holds no "tri" or "line".
    kind = kind.lower().replace("quadratic", "")
    if kind.startswith("polygon"):
        return {3: "triangle", 4: "quadrilateral"}.get(nodes, "polygon")
    if kind == "polyline" and nodes != 2:
        return kind
    return next((shape for word, shape in _WORDS.items() if word in kind), kind)


class Numbering:
    """Turns the numbers that a file gives its nodes into positions, in memory of their count."""

    def __init__(self, numbers: ArrayLike) -> None:
        self._order = np.argsort(numbers)
        self._sorted = np.asarray(numbers, np.int64)[self._order]
        if len(twice := self._sorted[1:][np.diff(self._sorted) == 0]):
            raise MeshError(f"The file is damaged: two nodes have the number {twice[0]}.")

    def __getitem__(self, numbers: NDArray[np.int64]) -> NDArray[np.int64]:
        if len(self._sorted) == 0:
            raise MeshError("The file has no nodes.")
        at = np.searchsorted(self._sorted[:-1], numbers)
        if len(missing := numbers[self._sorted[at] != numbers]):
            raise MeshError(f"The file is damaged: a cell's node {missing[0]} is not in the file.")
        return self._order[at]

"""From the parts of a file to a mesh that does not depend on how it was saved."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from basix_hm.io.cleanup import conversions
from basix_hm.io.cleanup.conversions import DIRECTION, TIE, Nodes, Points, simplices_of
from basix_hm.io.cleanup.defects import contact_warnings, overlap_error
from basix_hm.io.formats.contents import (
    DIMENSIONS,
    SIMPLICES,
    Block,
    Contents,
    Marks,
    MeshError,
    corners,
)
from basix_hm.reference.dofs import sub_simplices

# A cell whose volume is this part of a cube on its longest edge has none but for rounding.
_DEGENERATE = 1e-14
# The start of a warning that is void for those who go on to follow the curves.
STRAIGHTENED = "Curved cells were made straight"


def row_labels(rows: NDArray[Any]) -> NDArray[np.intp]:
    """Number the distinct rows in sorted order, like `np.unique` along an axis but faster."""
    order = np.lexsort(rows.T)
    labels = np.empty(len(rows), np.intp)
    labels[order] = np.append(0, np.diff(rows[order], axis=0).any(axis=1).cumsum())
    return labels


def _top_blocks(blocks: list[Block], points: Points) -> list[Block]:
    """The elements of the highest dimension."""
    for shape in sorted({block.shape for block in blocks} - set(DIMENSIONS)):
        raise MeshError(
            f"The mesh has {shape} cells, but the element needs triangles or tetrahedra. "
            "In Gmsh, turn recombination off."
        )
    n = max((DIMENSIONS[block.shape] for block in blocks), default=0)
    if n == 0:
        raise MeshError("The file has no lines, triangles or tetrahedra.")
    blocks = [block for block in blocks if DIMENSIONS[block.shape] == n]
    for _, nodes in blocks:
        if nodes.min() < 0 or nodes.max() >= len(points):
            raise MeshError("The file is damaged: a cell has a node that is not in the file.")
        if not np.isfinite(points[nodes]).all():
            raise MeshError("The mesh has a node whose coordinates are not finite.")
    return blocks


def _in_canonical_order(points: Points, cells: Nodes) -> Nodes:
    """Order each cell by its coordinates, with vertex 1 opposite the largest facet.

    For m > n the shape space depends on vertex 1. This choice is the paper's on its meshes.
    """
    n = points.shape[1]
    cells = np.take_along_axis(cells, np.argsort((points @ DIRECTION[:n])[cells]), axis=1)
    edges = points[cells[:, 1:]] - points[cells[:, :1]]
    if (flat := abs(np.linalg.det(edges)) <= _DEGENERATE * abs(edges).max(axis=(1, 2)) ** n).any():
        vertices = points[cells[flat.argmax()]].tolist()
        raise MeshError(f"The mesh has a degenerate cell, with vertices {vertices}.")
    # The gradient of a barycentric coordinate is as long as the opposite facet is large.
    gradients = np.linalg.inv(edges)
    sizes = np.linalg.norm(np.dstack([gradients.sum(axis=2), gradients]), axis=1)
    # The first of those that tie, so that the rounding of a file does not decide.
    chosen = (sizes >= (1 - TIE) * sizes.max(axis=1, keepdims=True)).argmax(axis=1)
    orders = np.array([np.insert(np.delete(np.arange(n + 1), i), 1, i) for i in range(n + 1)])
    return np.take_along_axis(cells, orders[chosen], axis=1)


class Simplices:
    """A checked mesh without unused nodes or stray elements.

    Args:
        contents: What the file holds.
        keeps_curves: Whether the caller goes on to use the further nodes of its cells.

    Attributes:
        contents: What the file holds, in its own numbering.
        blocks: Its elements of the highest dimension.
        numbers: For each of its nodes the position in `points`, or -1 if it is no vertex.
        dim: The dimension n.
        frame: Where the mesh lies in the file.
        points: Shape (nodes, n).
        cells: Shape (cells, n + 1).
        boundary: Whether each facet of each cell, in Basix's order, is on the boundary.
        marks: The tags, on simplices of these points. A node that no cell has is -1.
        converted: What was changed on the way, in a few words each.
        warnings: What the user should know about the mesh.
    """

    def __init__(self, contents: Contents, keeps_curves: bool = False) -> None:
        self.contents, self.converted, self.warnings = (
            contents,
            contents.converted,
            contents.warnings,
        )
        x = conversions.in_space(contents.points)
        self.blocks = blocks = _top_blocks(contents.blocks, x)
        n = self.dim = DIMENSIONS[blocks[0].shape]
        cells = np.vstack([simplices_of(x, *block)[0] for block in blocks])
        merged = self._merged_nodes(x, blocks, cells)
        # Each cell once: Gmsh 2.2 repeats it for each group, and pieces repeat their ghosts.
        cells = np.sort(merged[cells])
        cells = cells[np.unique(row_labels(cells), return_index=True)[1]]
        used = np.unique(cells)
        numbers = np.full(len(x), -1)
        numbers[used] = np.arange(len(used))
        self.numbers = numbers = numbers[merged]

        self.frame = conversions.frame_around(x[used], n)
        self.points = self.frame.to_mesh(x[used])
        self.cells = _in_canonical_order(self.points, numbers[cells])
        if not keeps_curves:
            self.note_straightening()
        self._describe(blocks, x[used])
        self.boundary = self._checked_boundary()

        self.marks: list[Marks] = []
        for source, shape, nodes, values in contents.marks:
            nodes, parents = simplices_of(x, shape, nodes)
            simplex = SIMPLICES[DIMENSIONS[shape]]
            self.marks.append(Marks(source, simplex, numbers[nodes], values[parents]))
        in_elements = np.zeros(len(x), bool)
        for block in contents.blocks:
            in_elements[block.nodes[(0 <= block.nodes) & (block.nodes < len(x))]] = True
        self._mark_node_sets(numbers, in_elements)
        if contents.ends_in_cells and not in_elements.all():
            self.warnings.append(
                f"The file may be cut short: it ends with its list of cells, and "
                f"{(~in_elements).sum()} node(s) belong to no cell. Check the shape of the mesh."
            )

    def _merged_nodes(self, x: Points, blocks: list[Block], cells: Nodes) -> Nodes:
        """For each node, the one that stands for it where the file repeats nodes by its nature."""
        nodes = np.concatenate([nodes[:, : corners(shape)].ravel() for shape, nodes in blocks])
        # Results with jumps are saved so. Two bare cells may be meant as two parts.
        is_result = len(cells) > 2 or blocks[0].nodes.shape[1] > corners(blocks[0].shape)
        is_separate, pieces = is_result and np.bincount(nodes).max() == 1, self.contents.pieces
        if not is_separate and pieces is None:
            return np.arange(len(x))
        merged = conversions.merged_nodes(x, cells, None if is_separate else pieces)
        if pieces is not None and not is_separate:
            self.converted.append(f"joined {pieces[-1] + 1} pieces")
        elif (merged != np.arange(len(x))).any():
            self.converted.append("joined cells that had separate nodes, which closes any slit")
        return merged

    def note_straightening(self) -> None:
        """Say that only the corners of the cells are used, and where that changes the shape."""
        x, frame = conversions.in_space(self.contents.points), self.frame
        if higher := [
            block for block in self.blocks if block.nodes.shape[1] > corners(block.shape)
        ]:
            self.converted.append("kept only the corners of higher-order cells")
            places = (conversions.curved_place(x, block) for block in higher)
            if (place := next((p for p in places if p is not None), None)) is not None:
                self.warnings.append(
                    f"{STRAIGHTENED}, as at {frame.near(frame.to_mesh(place))}. To keep them "
                    "curved, pass geometry_degree=, or give the command a higher --degree."
                )

    def _describe(self, blocks: list[Block], used: Points) -> None:
        """Say what else was converted, and what that may have spoiled."""
        frame, n = self.frame, self.dim
        if any(block.shape == "quadrilateral" for block in blocks):
            self.converted.append("split quadrilaterals into triangles")
        if frame.is_tilted:
            s, t = ((np.round(axis, 4) + 0.0).tolist() for axis in frame.axes)
            self.converted.append(f"took the tilted plane's axes s = {s} and t = {t}")
        elif n == 2 and frame.names != "xy":
            self.converted.append(f"took {' and '.join(frame.names)} as the plane's axes")
        noise = abs(frame.to_file(self.points) - used).max()
        if noise > _DEGENERATE * abs(used).max():
            self.converted.append(f"flattened the mesh by moving nodes up to {noise:.1g}")
        if self.contents.model_dim > n:
            self.warnings.append(
                f"The model has dimension {self.contents.model_dim}, but the file holds a mesh of "
                f"dimension {n}. Gmsh saves only what is in a physical group."
            )

    def entities(self, dim: int) -> Nodes:
        """Nodes of each cell's entities in Basix's order, with shape (cells, count, dim + 1)."""
        return self.cells[:, sub_simplices(self.dim, dim)]

    def _checked_boundary(self) -> NDArray[np.bool_]:
        n = self.dim
        facets = np.sort(self.entities(n - 1)).reshape(-1, n)
        labels = row_labels(facets)
        # Each side of a facet has room for one cell.
        opposite = np.repeat(self.cells.sum(axis=1), n + 1) - facets.sum(axis=1)
        edges = self.points[facets] - self.points[opposite, None]
        sides = 2 * labels + (np.linalg.det(edges) > 0)
        if (crowded := np.bincount(sides)[sides] > 1).any():
            raise overlap_error(self.frame, self.points[facets[crowded.argmax()]].mean(axis=0))
        boundary = (np.bincount(labels)[labels] == 1).reshape(self.cells.shape)
        # In 1D facet i is vertex i, and otherwise it lies opposite vertex i.
        by_vertex = boundary[:, ::-1] if n == 1 else boundary
        self.warnings += contact_warnings(self.points, self.cells, by_vertex, self.frame)
        return boundary

    def _mark_node_sets(self, numbers: Nodes, in_elements: NDArray[np.bool_]) -> None:
        """Mark the facets between the nodes of each set, and as points its other nodes."""
        facets, shape = self.entities(self.dim - 1), SIMPLICES[self.dim - 1]
        sets: dict[tuple[str, int], list[Nodes]] = {}
        for source, number, nodes in self.contents.node_sets:
            sets.setdefault((source, number), []).append(nodes.astype(np.int64))
        for (source, number), parts in sets.items():
            nodes = np.unique(np.concatenate(parts))
            # Elements say more exactly which facets are meant.
            given = [m.nodes[m.numbers == number] for m in self.marks if m[:2] == (source, shape)]
            if not len(chosen := np.vstack([np.empty((0, self.dim), np.int64), *given])):
                members = np.isin(np.arange(len(self.points)), numbers[nodes])
                between = members[facets].all(axis=2)
                # An inner facet between nodes of the set's boundary facets only cuts a corner.
                members[facets[between & self.boundary]] = False
                chosen = facets[between & (self.boundary | members[facets].any(axis=2))]
                self.marks.append(Marks(source, shape, chosen, np.full(len(chosen), number)))
            # The further nodes of cells of higher order are no vertices, and are not missed.
            lone = numbers[nodes[(numbers[nodes] >= 0) | ~in_elements[nodes]]]
            lone = lone[~np.isin(lone, chosen), None]
            self.marks.append(Marks(source, "point", lone, np.full(len(lone), number)))

    def locate(self, elements: Nodes) -> tuple[NDArray[np.intp], int]:
        """Find simplices among the entities of the cells.

        Returns:
            For each entity of each cell, the first of the `elements` that it is, or -1; and how
            many elements are no entity.
        """
        entities = self.entities(elements.shape[1] - 1)
        possible = np.isin(entities, elements).all(axis=2)
        labels = row_labels(np.sort(np.vstack([elements, entities[possible]])))
        given, own = np.split(labels, [len(elements)])
        first = np.full(labels.max() + 1, -1)
        distinct, positions = np.unique(given, return_index=True)
        first[distinct] = positions
        found = np.full(possible.shape, -1)
        found[possible] = first[own]
        return found, len(np.setdiff1d(distinct, own))

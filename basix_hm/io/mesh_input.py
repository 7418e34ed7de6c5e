"""`read_mesh`: rank 0 reads and checks a file, and all ranks get their part of it."""

import sys
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx.io.gmsh import MeshData, PhysicalGroup
from dolfinx.mesh import GhostMode, Mesh, MeshTags
from numpy.typing import NDArray

from basix_hm.geometry.simplices import MAX_GEOMETRY_DEGREE
from basix_hm.io.cleanup.simplices import Simplices, row_labels
from basix_hm.io.distribution import declare_true_shape, distributed, local_entities
from basix_hm.io.formats.contents import SET, conversion_note, printable
from basix_hm.io.mesh_file import Shaped, read_shaped
from basix_hm.io.projection import TrueBoundary
from basix_hm.io.tags import marks_of, names_of, tagged, tagged_cells, tagged_with_points
from basix_hm.parallel.collective import on_all_ranks, warn_inaccurate, warn_once
from basix_hm.parallel.lasting_comm import guarded
from basix_hm.reference.key import checked_integer

File = str | PathLike[str]

# MeshTags hold 32 bits, and the lowest value stands for no tag.
_UNTAGGED, _LARGEST_TAG = np.iinfo(np.int32).min, np.iinfo(np.int32).max
_MOST_NAMED = 5


class OverlapWarning(UserWarning):
    """`MeshTags` give an entity one value, but the file puts it in several groups."""


class _Groups(NamedTuple):
    """The tags of one dimension.

    Attributes:
        values: For each entity of each cell of the file, its tag or `_UNTAGGED`.
        names: The number of each group that has a name.
        incomplete: The groups that have lost entities to others.
    """

    values: NDArray[np.int32]
    names: dict[str, int]
    incomplete: list[str]


def _groups(source: Simplices, dim: int) -> _Groups | None:
    """One tag for each entity, from the first array; of several groups, the smallest."""
    marks = [m for m in marks_of(source, dim) if abs(m.numbers).max() <= _LARGEST_TAG]
    if not marks:
        return None
    array = marks[0].source
    nodes = np.vstack([m.nodes for m in marks if m.source == array])
    numbers = np.concatenate([m.numbers for m in marks if m.source == array])
    distinct, group, sizes = np.unique(numbers, return_inverse=True, return_counts=True)
    # Of equal sets the last wins, since exporters list their own before the user's.
    order = np.lexsort([-numbers if array == SET else numbers, sizes[group]])
    nodes, numbers = nodes[order], numbers[order]
    found, _ = source.locate(nodes)
    values = np.where(found >= 0, numbers[found], _UNTAGGED).astype(np.int32)

    # An element has lost if the first of its copies is in another group.
    copies = row_labels(np.sort(nodes))
    winners = numbers[np.unique(copies, return_index=True)[1]]
    losers = np.unique(numbers[numbers != winners[copies]]).tolist()
    names = names_of(source, array, dim)
    incomplete = [names.get(number, str(number)) for number in losers]
    return _Groups(values, {text: k for k, text in names.items() if k in distinct}, incomplete)


class MeshFile(MeshData):
    """The result of `read_mesh`: DOLFINx's `MeshData`, which can also find facets by name.

    Attributes:
        files: The files that were read.
        converted: One line that says how the mesh was changed in reading, or None.
        snap: A function that moves points of shape (3, count) onto the true boundary, for
            `extrapolate` and `refine_worst`. It is None if the file describes no curve.
    """

    files: list[Path]
    converted: str | None
    snap: TrueBoundary | None
    _source: Simplices | None

    def facets(self, *tags: str | int) -> NDArray[np.int32]:
        """Find this rank's facets that have one of the tags, even if groups overlap. Collective.

        Args:
            *tags: Each is a name, a number, "ARRAY:NUMBER", or "boundary" for the whole boundary.

        Raises:
            ValueError: If a tag is unknown or marks no facets. The message lists the known tags.
            TypeError: If the tags are given as a list.
        """
        if any(isinstance(tag, list | tuple) for tag in tags):
            raise TypeError('Pass the tags one by one, as in facets("left", "right").')
        table = None
        with on_all_ranks(self.mesh.comm):
            if self._source:
                table = tagged(self._source, list(map(str, tags)))
        return self._local_facets(table)

    def facets_and_points(self, tag: str | int) -> tuple[NDArray[np.int32], NDArray[np.float64]]:
        """Find the facets with a tag, and its isolated vertices, such as columns. Collective.

        Returns:
            This rank's facets, and the tagged vertices that lie on none of the tagged facets.
            These are coordinates of shape (count, n) for `point_support`, equal on all ranks.

        Raises:
            ValueError: If the tag is unknown, or marks neither facets nor vertices of the mesh.
        """
        table = points = None
        with on_all_ranks(self.mesh.comm):
            if self._source:
                table, points = tagged_with_points(self._source, str(tag))
        return self._local_facets(table), self.mesh.comm.bcast(points)

    def cells(self, tag: str | int) -> NDArray[np.int32]:
        """Find this rank's cells with a tag, ghosts included, even if groups overlap. Collective.

        Raises:
            ValueError: If the tag is unknown or marks no cells. The message lists the known tags.
        """
        table = None
        with on_all_ranks(self.mesh.comm):
            if self._source:
                table = tagged_cells(self._source, str(tag))
        cells, chosen = local_entities(self.mesh, self.mesh.topology.dim, table)
        return cells[chosen]

    def _local_facets(self, table: NDArray[np.bool_] | None) -> NDArray[np.int32]:
        _pass_on_warnings(self.mesh.comm, self._source)
        facets, chosen = local_entities(self.mesh, self.mesh.topology.dim - 1, table)
        return facets[chosen]


def _pass_on_warnings(comm: MPI.Comm, source: Simplices | None) -> None:
    messages = comm.bcast(list(source.warnings) if source else None)
    if source:
        source.warnings.clear()
    for message in messages:
        warn_inaccurate(comm, message)


def _tags(
    mesh: Mesh, source: Simplices | None, dim: int, name: str
) -> tuple[MeshTags | None, dict[str, int]]:
    """The tags of one dimension, and the numbers of those that have names."""
    comm, groups = mesh.comm, None
    with on_all_ranks(comm):
        if source and dim >= 0:
            groups = _groups(source, dim)
    if not (summary := comm.bcast(groups and (groups.names, groups.incomplete))):
        return None, {}
    names, incomplete = summary
    if incomplete:
        lacking = printable(", ".join(incomplete[:_MOST_NAMED]))
        message = (
            f"Some entities belong to several groups, but {name} can store only one number for "
            f"each and takes that of the smallest group. So these are incomplete: {lacking}."
        )
        hint = " Use the result's facets(name) to get a whole group." * (name == "facet_tags")
        warn_once(comm, message + hint, OverlapWarning)
    entities, values = local_entities(mesh, dim, groups.values if groups else None)
    tags = dolfinx.mesh.meshtags(
        mesh, dim, entities[values != _UNTAGGED], values[values != _UNTAGGED]
    )
    tags.name = name
    return tags, names


def read_mesh(
    path: File,
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    tags: File | Sequence[File] | None = None,
    size: float | None = None,
    geometry_degree: int = 1,
    ghost_mode: GhostMode = GhostMode.shared_facet,
    quiet: bool = False,
) -> MeshFile:
    """Read a mesh from a file, convert it to simplices and check it. Collective.

    Slits, hanging nodes and curved cells that are made straight give an `AccuracyWarning`. A .geo
    file is a program that Gmsh runs, so read only those that you trust.

    Args:
        path: A mesh file, or a geometry for Gmsh to mesh.
        comm: The ranks that share the mesh. Rank 0 reads the whole file.
        tags: One or more other files with tags for this mesh.
        size: For a geometry, the largest size of a cell.
        geometry_degree: From 2 to 6 for curved cells. Their nodes lie on the curves and surfaces of
            a geometry, which is meshed finely enough for that. A mesh of higher order keeps its
            shape, interpolated if this is not its order.
        ghost_mode: The default allows integrals over interior facets.
        quiet: Whether to leave out the line on stderr that says what was converted.

    Returns:
        DOLFINx's `MeshData`, with `mesh`, `cell_tags`, `facet_tags`, `ridge_tags`, `peak_tags`
        and `physical_groups`. In addition, its `facets(*tags)` finds the facets for a boundary
        condition, `facets_and_points(tag)` also finds tagged vertices, `cells(tag)` finds a region,
        and `snap` moves points onto the curves that the file describes.

    Raises:
        ValueError: If a file is missing, damaged or of an unknown format, if cells overlap, are
            tangled or cannot be made simplices, or if Gmsh is needed and is missing or fails.
        TypeError: If `comm` is not a communicator, or the degree is not a whole number.

    Example:
        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> with dolfinx.io.XDMFFile(square.comm, "square.xdmf", "w") as file:
        ...     file.write_mesh(square)
        >>> data = basix_hm.read_mesh("square.xdmf", MPI.COMM_WORLD)
        >>> V = dolfinx.fem.functionspace(data.mesh, basix_hm.element("triangle", 2, degree=4))
        >>> bc = basix_hm.clamped(V, facets=data.facets("boundary"))
        >>> data.mesh.topology.index_map(2).size_global
        32
    """
    if not isinstance(comm, MPI.Comm):
        raise TypeError("read_mesh takes a file name and then a communicator.")
    degree = checked_integer("geometry_degree", geometry_degree, 1, MAX_GEOMETRY_DEGREE)
    comm = guarded(comm)
    shaped = read_on_root(comm, path, tags, size, degree)
    if shaped and shaped.mesh.converted and not quiet:
        print(conversion_note(path, "; ".join(shaped.mesh.converted)), file=sys.stderr, flush=True)
    return shared_out(comm, shaped, degree, ghost_mode)


def read_on_root(
    comm: MPI.Comm, path: File, tags: File | Sequence[File] | None, size: float | None, degree: int
) -> Shaped | None:
    """The first half of `read_mesh`. Other ranks than the first get None. Collective."""
    if size is not None and not 0 < size < np.inf:
        raise ValueError(f"The size of a cell must be positive, not {size}.")
    others, shaped = [tags] if isinstance(tags, str | PathLike) else tags or [], None
    with on_all_ranks(comm):
        if comm.rank == 0:
            shaped = read_shaped(Path(path), list(map(Path, others)), size, degree)
    return shaped


def shared_out(
    comm: MPI.Comm,
    shaped: Shaped | None,
    degree: int,
    ghost_mode: GhostMode = GhostMode.shared_facet,
) -> MeshFile:
    """The second half. The degree is that of the first, or 1 for straight cells. Collective."""
    source = shaped.mesh if shaped else None
    _pass_on_warnings(comm, source)
    mesh = distributed(comm, shaped, degree, ghost_mode)
    n, found = mesh.topology.dim, {}
    groups: dict[str, PhysicalGroup] = {}
    for codim, name in enumerate(["cell_tags", "facet_tags", "ridge_tags", "peak_tags"]):
        found[name], names = _tags(mesh, source, n - codim, name)
        # A name that two dimensions have is the facets', which conditions need.
        named = {text: PhysicalGroup(n - codim, number) for text, number in names.items()}
        groups = groups | named if codim == 1 else named | groups
    data = MeshFile(mesh, **found, physical_groups=groups)
    about = (source.contents.files, "; ".join(source.converted) or None) if source else None
    data.files, data.converted = comm.bcast(about)
    patches = comm.bcast(shaped and shaped.patches)
    data.snap = TrueBoundary(patches) if patches else None
    data._source = source
    declare_true_shape(mesh, shaped, data.snap)
    return data

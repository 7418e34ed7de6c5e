"""Tags as arrays on which all ranks agree, and the lines and surfaces that they draw."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import NDArray

from basix_hm.mesh.cells import cell_entities, cell_indices
from basix_hm.mesh.survey import survey
from basix_hm.parallel.collective import on_all_ranks, summed_over_ranks

type Tags = MeshTags | Sequence[Tags] | Mapping[str, Tags] | None
# For each local entity of some dimension, the number of its group from 1 on, or 0.
Labels = NDArray[np.integer]


def for_each(tags: Tags, function: Callable[[MeshTags], Any]) -> Any:
    """The results of `function` for each `MeshTags`, arranged like `tags`."""
    if tags is None:
        return None
    if isinstance(tags, MeshTags):
        return function(tags)
    if isinstance(tags, Mapping):
        return {name: for_each(one, function) for name, one in tags.items()}
    if isinstance(tags, list | tuple):
        results = [for_each(one, function) for one in tags]
        return results if isinstance(tags, list) else tuple(results)
    raise TypeError(
        f"tags must be MeshTags, or a list, tuple or dict of them, not {type(tags).__name__}."
    )


def check_tags(mesh: Mesh, tags: Tags) -> None:
    """Raise unless this is a sound mesh of simplices, and these are its tags. Collective."""
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a DOLFINx mesh, not {type(mesh).__name__}.")
    if not mesh.ufl_cell().is_simplex:
        raise ValueError("The mesh must consist of intervals, triangles or tetrahedra.")
    survey(mesh)

    def check(one: MeshTags) -> None:
        if one.topology.index_map(0) is not mesh.topology.index_map(0):
            raise ValueError("The tags belong to another mesh.")

    with on_all_ranks(mesh.comm):
        for_each(tags, check)


def tag_values(mesh: Mesh, tags: MeshTags) -> NDArray[np.float64]:
    """The tag of each local entity, or NaN. Collective."""
    mesh.topology.create_entities(tags.dim)
    # Some ranks that have an entity may not know its tag.
    counts, sums = (la.vector(mesh.topology.index_map(tags.dim)) for _ in range(2))
    counts.array[tags.indices], sums.array[tags.indices] = 1, tags.values
    tagged = summed_over_ranks(counts) > 0
    return np.where(tagged, summed_over_ranks(sums) / np.maximum(counts.array, 1), np.nan)


def meeting(
    mesh: Mesh, dim: int, parts: NDArray[np.integer], labels: Labels
) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """How many entities meet in each one of dimension `dim`, and whether their labels differ.

    Collective. `parts` lists the sub-simplices of some owned entities, which have the `labels`.
    """
    sums = la.vector(mesh.topology.index_map(dim), 3)
    np.add.at(sums.array.reshape(-1, 3), parts, labels[:, None, None] ** np.arange(3.0))
    count, total, squares = summed_over_ranks(sums).reshape(-1, 3).T.copy()
    return count, count * squares != total**2


def drawn_by(mesh: Mesh, tags: Tags) -> list[tuple[int, Labels]]:
    """A dimension and labels for each `MeshTags`; for cells, their interfaces. Collective."""
    n = mesh.topology.dim
    found: list[tuple[int, Labels]] = []

    def add(one: MeshTags) -> None:
        values = tag_values(mesh, one)
        tagged = ~np.isnan(values)
        groups = np.unique(np.concatenate(mesh.comm.allgather(np.unique(values[tagged]))))
        labels = tagged * (1 + np.searchsorted(groups, values))
        if one.dim == n:
            cells = cell_indices(mesh)
            labels = meeting(mesh, n - 1, cell_entities(mesh, n - 1)[cells], labels[cells])[1] * 1
        found.append((min(one.dim, n - 1), labels))

    for_each(tags, add)
    return found

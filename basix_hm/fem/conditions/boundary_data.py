"""Keep the DOFs of a condition true to its data, when the data changes or the mesh moves."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from basix_hm.fem.interpolation.to_ufl import as_ufl, is_callable
from basix_hm.mesh.cells import Indices, cell_geometry, cell_vertices
from basix_hm.parallel.collective import anywhere, warn_inaccurate
from basix_hm.reference.functionals import weight_permutation
from basix_hm.reference.geometry import dot, normals
from basix_hm.reference.nodal import NodalBasis
from basix_hm.reference.transformation import by_coordinate


def _values(source: fem.Constant | fem.Function) -> NDArray[Any]:
    return source.value if isinstance(source, fem.Constant) else source.x.array


def _copy(source: fem.Constant | fem.Function) -> fem.Constant | fem.Function:
    if isinstance(source, fem.Constant):
        return fem.Constant(source.ufl_domain(), source.value.copy())
    if not len(source.function_space.component()):
        return source.copy()
    return source.collapse()


class ReadData:
    """Data that is turned into the DOFs of a condition. It is read at once. Collective.

    Args:
        mesh: The mesh.
        cells: The cells on which the data is read.
        data: A callable, or anything that `as_ufl` takes.
        read: Sets the condition's DOFs from such data.
        follow: Whether to read the data again when it changes, rather than warn.
    """

    def __init__(
        self, mesh: Mesh, cells: Indices, data: Any, read: Callable[[Any], None], follow: bool
    ) -> None:
        self._mesh, self._cells, self._read, self._follow = mesh, cells, read, follow
        self._data = self._first = data if is_callable(data) else as_ufl(data, mesh)
        self._sources, self._warned = [], False
        if not is_callable(data):
            kinds = ufl.Constant, ufl.Coefficient
            self._sources = list(ufl.algorithms.analysis.extract_type(self._data, kinds))
            self._sources.sort(key=lambda source: source.count())
        read(self._data)
        self._nodes = cell_geometry(mesh, cells).nodes
        self._probes = np.zeros((3, len(cells)))
        self._probes[: mesh.topology.dim] = self._nodes.mean(axis=1).T
        self._known = self._state()
        if self._sources and not follow:
            # After a move of the mesh, it is still the first values that must be read.
            self._first = ufl.replace(self._data, {s: _copy(s) for s in self._sources})

    def _state(self) -> list[NDArray[Any]]:
        """Numbers that change when the data does."""
        if is_callable(self._data) and not self._follow:
            # Some callables fail on few points or none, though they are good data.
            with suppress(Exception), np.errstate(all="ignore"):
                return [np.array(self._data(self._probes.copy()), dtype=complex)]
        return [_values(source).copy() for source in self._sources]

    def refresh(self) -> None:
        """Read the data again, or warn, if that is due. Collective."""
        comm, nodes = self._mesh.comm, cell_geometry(self._mesh, self._cells).nodes
        moved = anywhere(comm, not np.array_equal(nodes, self._nodes))
        state = self._state()
        same = (np.array_equal(*pair, True) for pair in zip(state, self._known, strict=False))
        changed = anywhere(comm, not all(same))
        if self._follow and (changed or is_callable(self._data)):
            self._read(self._data)
            self._known = state
        elif moved:
            self._read(self._first)
        self._nodes = nodes
        if changed and not (self._follow or self._warned):
            self._warned = True
            warn_inaccurate(
                comm,
                "The data of a condition has changed since the condition was made, but is read "
                "only once: this solve does not follow it. Pass follow=True to the condition.",
            )


class SharedData:
    """A function in the condition's own space, whose DOFs the condition shares.

    Those DOFs mean something else once a move of the mesh has turned a normal round, or has
    changed the order of a sub-simplex's sorted vertices.
    """

    def __init__(self, g: fem.Function, basis: NodalBasis, cells: Indices, dofs: Any) -> None:
        self._g, self._basis, self._cells, self._dofs = g, basis, cells, dofs
        self._vertices = cell_vertices(g.function_space.mesh, cells)
        self._known = g.x.array[dofs]

    def _turned(self, vertices: NDArray[np.float64]) -> bool:
        cells = by_coordinate(self._vertices), by_coordinate(vertices)
        for group in self._basis.groups:
            corners = [[x[v] for v in group.entity] for x in cells]
            if group.order:
                frames = (normals(x, np) for x in corners)
                if any(np.any(dot(old, new) <= 0) for old, new in zip(*frames, strict=True)):
                    return True
            before, after = ([match for *_, match in weight_permutation(group, x)] for x in corners)
            if not np.array_equal(before, after):
                return True
        return False

    def refresh(self) -> None:
        """Warn if the DOFs now mean something else, and were not set anew. Collective."""
        mesh, values = self._g.function_space.mesh, self._g.x.array[self._dofs]
        vertices, comm = cell_vertices(mesh, self._cells), mesh.comm
        turned = not np.array_equal(vertices, self._vertices) and self._turned(vertices)
        renewed = not np.array_equal(values, self._known)
        self._vertices, self._known = vertices, values
        if anywhere(comm, turned and values.any()) and not anywhere(comm, renewed):
            warn_inaccurate(
                comm,
                "The mesh has moved, which changed the sign of slopes, or the order of moments, "
                "that the function of a condition stores. Interpolate into that function again "
                "after the move.",
            )

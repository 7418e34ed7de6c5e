"""Give each rank its part of the mesh that rank 0 has read. All of it is collective."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx.mesh import GhostMode, Mesh
from numpy.typing import NDArray

from basix_hm.elements import CELLS
from basix_hm.io.curves import CurvedCells, corners_of, drawn_facets
from basix_hm.io.mesh_file import Shaped
from basix_hm.io.projection import TrueBoundary
from basix_hm.mesh.cells import cell_entities
from basix_hm.mesh.curving import declare_shape
from basix_hm.mesh.frame import set_frame
from basix_hm.mesh.known_shape import declare, known_shape
from basix_hm.mesh.nodes import elevated
from basix_hm.mesh.partitioning import partitioner


def local_entities[Value: np.generic](
    mesh: Mesh, dim: int, table: NDArray[Value] | None
) -> tuple[NDArray[np.int32], NDArray[Value]]:
    """This rank's entities, and their values in rank 0's table (cells, entities of a cell)."""
    comm, n = mesh.comm, mesh.topology.dim
    cells = comm.gather(mesh.topology.original_cell_index)
    values = comm.scatter(None if table is None else [table[part] for part in cells])
    mesh.topology.create_entities(dim)
    mesh.topology.create_connectivity(dim, n)
    entities, first = np.unique(cell_entities(mesh, dim), return_index=True)
    return entities, values.ravel()[first]


def _curved(straight: Mesh, degree: int, cells: CurvedCells | None) -> Mesh:
    """The same mesh with a geometry of a degree, and with the shape of rank 0's `cells`."""
    comm, n = straight.comm, straight.topology.dim
    mesh = elevated(straight, degree)
    parts = []
    for numbers in comm.gather(straight.topology.original_cell_index) or []:
        assert cells is not None
        _, local, which = np.intersect1d(numbers, cells.numbers, return_indices=True)
        parts.append((local, cells.shape.nodes[which]))
    local, nodes = comm.scatter(parts or None)
    mesh.geometry.x[mesh.geometry.dofmaps[0][local, n + 1 :], :n] = nodes[:, n + 1 :]
    return mesh


def distributed(comm: MPI.Comm, shaped: Shaped | None, degree: int, ghost_mode: GhostMode) -> Mesh:
    """The mesh, with a geometry of a degree. Intervals are always straight."""
    source = shaped.mesh if shaped else None
    n, frame = comm.bcast((source.dim, source.frame) if source else None)
    points = source.points if source else np.empty((0, n))
    cells = source.cells if source else np.empty((0, n + 1), np.int64)
    domain = ufl.Mesh(basix.ufl.element("P", CELLS[n], 1, shape=(n,)))
    cells = np.ascontiguousarray(cells)
    mesh = dolfinx.mesh.create_mesh(comm, cells, domain, points, partitioner(ghost_mode))
    if degree > 1 and n > 1:
        mesh = _curved(mesh, degree, shaped.cells if shaped else None)
    set_frame(mesh, frame)
    return mesh


def declare_true_shape(mesh: Mesh, shaped: Shaped | None, snap: TrueBoundary | None) -> None:
    """Remember the curves and corners that the file tells of, so that nothing is guessed."""
    n, drawn, corners = mesh.topology.dim, None, None
    is_polygon, has_model = mesh.comm.bcast(
        shaped and (shaped.mesh.contents.is_polygon, bool(shaped.mesh.contents.patches))
    )
    if snap is None:
        if is_polygon:
            declare_shape(mesh, None)
        return
    if shaped:
        drawn = shaped.mesh.locate(drawn_facets(shaped.mesh))[0] >= 0
    facets, is_drawn = local_entities(mesh, n - 1, drawn)
    declare_shape(mesh, snap, dolfinx.mesh.meshtags(mesh, n - 1, facets[is_drawn], 1))
    if has_model and n == 2 and (known := known_shape(mesh)):
        # The cells cannot tell a gentle corner from their own kinks, but the model can.
        if shaped and shaped.patches:
            corners = corners_of(shaped.mesh, shaped.patches)[shaped.mesh.cells]
        kinds = local_entities(mesh, 0, corners)[1]
        declare(mesh, known.curved, np.where(kinds == 0, known.creases, kinds > 0), snap)

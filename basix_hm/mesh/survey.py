"""What the element asks of a mesh."""

import zlib
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import la
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from basix_hm.geometry.simplices import MAX_GEOMETRY_DEGREE, Simplices
from basix_hm.mesh.cells import cell_geometry, cell_indices, chunks
from basix_hm.mesh.frame import frame_of
from basix_hm.mesh.seams import align_seams
from basix_hm.mesh.state import state_of
from basix_hm.parallel.collective import anywhere, on_all_ranks
from basix_hm.reference.geometry import determinant, edge_vectors, is_degenerate
from basix_hm.reference.transformation import by_coordinate

# Copies of a node that differ by less than this part of the largest coordinate differ by rounding.
_ROUNDING = 1e-12
# Round-off grows like h^-2m, so the mean of h that predicts it weights cells by such a power.
_POWER = 8


class Survey(NamedTuple):
    """Measures of a mesh that has passed the checks.

    Attributes:
        checksum: Of this rank's coordinates; it tells whether the mesh has moved.
        h: For each cell, ghosts included, the side of the cube that splits into cells like it.
        is_curved: For the same cells, whether they differ from their straight simplices.
        lower, upper: The corners of the bounding box of all nodes of the mesh.
        resolution: The box's longest side over a mean of `h` that favours small cells.
        periods: The translations that map a periodic mesh onto itself: (count, n), or none.
    """

    checksum: int
    h: NDArray[np.float64]
    is_curved: NDArray[np.bool_]
    lower: NDArray[np.float64]
    upper: NDArray[np.float64]
    resolution: float
    periods: NDArray[np.float64]


def check_domain(domain: ufl.Mesh) -> None:
    """Refuse a UFL domain whose cells are not of full dimension, or have too high a degree."""
    tdim, gdim = domain.topological_dimension, domain.geometric_dimension
    if gdim != tdim:
        raise ValueError(
            f"The Li-Wu element needs gdim = tdim, but this mesh of dimension {tdim} is embedded "
            f"in dimension {gdim}. If it is flat, create or read it with gdim={tdim}."
        )
    degree = domain.ufl_coordinate_element().degree
    if degree > (highest := MAX_GEOMETRY_DEGREE if tdim > 1 else 1):
        raise ValueError(
            f"In {tdim}D the Li-Wu element needs a geometry of degree {highest} at most, but this "
            f"mesh has one of degree {degree}."
        )


def _agree_on_ghosts(mesh: Mesh) -> None:
    """Give each ghost node its owner's bits: the sign of a normal can depend on the last one."""
    x = mesh.geometry.x
    owners = la.vector(mesh.geometry.index_map(), 3)
    owners.array[:] = x.ravel()
    owners.scatter_forward()
    extent = mesh.comm.allreduce(abs(x).max(initial=0.0), MPI.MAX)
    if anywhere(mesh.comm, abs(owners.array - x.ravel()).max(initial=0.0) > _ROUNDING * extent):
        raise ValueError(
            "Ranks disagree on the coordinates of shared mesh nodes. Move a node in the same "
            "way on every rank that has it."
        )
    x[:] = owners.array.reshape(-1, 3)


def _checked_sizes(mesh: Mesh, cells: Simplices) -> NDArray[np.float64]:
    """`Survey.h` of some cells, or an error that names one that cannot carry the element."""
    coordinates = by_coordinate(cells.vertices)
    if (flat := is_degenerate(coordinates)).any():
        raise ValueError(
            f"The mesh has a degenerate cell, with vertices {cells.vertices[flat][0].tolist()}."
        )
    if (tangled := cells.is_tangled()).any():
        place = frame_of(mesh).near(cells.vertices[tangled][0].mean(axis=0))
        raise ValueError(
            f"The mesh has a tangled cell near {place}: its curved sides cross or fold over. Make "
            "the mesh finer there, so that the cells are thicker than the bulge of their sides."
        )
    return abs(determinant(edge_vectors(coordinates))) ** (1 / cells.n)


def survey(mesh: Mesh) -> Survey:
    """Check and measure a mesh, unless it has not moved since the last call. Collective."""
    comm, n, x = mesh.comm, mesh.topology.dim, mesh.geometry.x
    known = state_of(mesh).survey
    if known and not anywhere(comm, known.checksum != zlib.crc32(x)):
        return known

    check_domain(mesh.ufl_domain())
    _agree_on_ghosts(mesh)
    periods = align_seams(mesh)
    h = np.empty(len(cell_indices(mesh, ghosts=True)))
    is_curved = np.empty(len(h), bool)
    with on_all_ranks(comm):
        for part in chunks(len(h)):
            cells = cell_geometry(mesh, part)
            h[part], is_curved[part] = _checked_sizes(mesh, cells), cells.is_curved

    extremes = np.array(
        [x[:, i].min(initial=np.inf) for i in range(n)]
        + [(-x[:, i]).min(initial=np.inf) for i in range(n)]
    )
    comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MIN)
    lower, upper = extremes[:n], -extremes[n:]
    owned = h[: len(cell_indices(mesh))] / (upper - lower).max()
    sums = comm.allreduce(np.array([(owned ** (n - _POWER)).sum(), (owned**n).sum()]))
    resolution = (sums[0] / sums[1]) ** (1 / _POWER)
    known = Survey(zlib.crc32(x), h, is_curved, lower, upper, resolution, periods)
    state_of(mesh).survey = known
    return known

"""How the meshes that we make are spread over the ranks."""

from typing import Any

from dolfinx import graph
from dolfinx.mesh import GhostMode, create_cell_partitioner


def partitioner(ghost_mode: GhostMode = GhostMode.shared_facet) -> Any:
    """SCOTCH, if DOLFINx has it, and else its default.

    That is ParMETIS in conda-forge's build. It fails on cells without neighbours, and loses a
    communicator for each mesh.
    """
    of_graphs = getattr(graph, "partitioner_scotch", graph.partitioner)
    return create_cell_partitioner(of_graphs(), ghost_mode, 2)

"""What we remember of a mesh: for as long as it lives, or during one computation on it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from basix_hm.reference.key import ElementKey

if TYPE_CHECKING:
    from dolfinx.fem import DirichletBC, FunctionSpace
    from dolfinx.mesh import Mesh

    from basix_hm.mesh.frame import Frame
    from basix_hm.mesh.known_shape import KnownShape
    from basix_hm.mesh.survey import Survey


@dataclass(slots=True)
class MeshState:
    """Facts about one mesh.

    Attributes:
        nodes: The geometry nodes of its cells, once they were asked for.
        survey: Its measures, as of the last time that it was checked.
        frame: Where it lay in the space of its file, if it came from one.
        known_shape: What a geometry or a snap has told of the true shape.
        polygon: The first straight mesh with the same boundary, if this one came from it.
        is_refined: Whether it came from a coarser mesh, so that its numbering depends on the ranks.
        is_halved: Whether it came from halving, which leaves vertices in the order for the next.
        warned_of: The topics of the warnings that come once for a mesh.
    """

    nodes: NDArray[np.int32] | None = None
    survey: "Survey | None" = None
    frame: "Frame | None" = None
    known_shape: "KnownShape | None" = None
    polygon: "Mesh | None" = None
    is_refined: bool = False
    is_halved: bool = False
    warned_of: set[str] = field(default_factory=set)


def is_known(mesh: "Mesh") -> bool:
    """Whether we have made the mesh, or worked on it."""
    return hasattr(mesh, "_basix_hm")


def state_of(mesh: "Mesh") -> MeshState:
    """The state of a mesh, which is empty at first."""
    if not is_known(mesh):
        mesh._basix_hm = MeshState()
    return mesh._basix_hm


@dataclass(slots=True)
class Observations:
    """What a computation on a mesh reveals that its result does not, and an error bound must know.

    `extrapolate` opens one for each call of its callback. In the end it is alike on all ranks.

    Attributes:
        elements: The Li-Wu elements of the spaces that were made.
        conditions: The Dirichlet conditions that were made on those, each after its space.
        cut_share: The largest share of a load's or a coefficient's integral that is in doubt,
            because it jumps inside cells.
        has_cut_load: Whether a load jumps inside cells, though it was integrated well.
        is_hinged: Whether a condition prescribes a function on facets but leaves its slope free.
        reads_constants: Whether `evaluate` has read a derivative that is constant in each cell,
            away from the vertices.
        order_at_curves: The highest order of the derivatives that were read in curved cells.
    """

    elements: set[ElementKey] = field(default_factory=set)
    conditions: list[tuple["FunctionSpace", "DirichletBC"]] = field(default_factory=list)
    cut_share: float = 0.0
    has_cut_load: bool = False
    is_hinged: bool = False
    reads_constants: bool = False
    order_at_curves: int = 0


_open: dict["Mesh", Observations] = {}


@contextmanager
def observing(mesh: "Mesh") -> Iterator[Observations]:
    """Record what is done on the mesh within the block."""
    _open[mesh] = record = Observations()
    try:
        yield record
        # A rank that assembles a vector by hand judges only its own cells.
        record.cut_share = mesh.comm.allreduce(record.cut_share, max)
    finally:
        _open.pop(mesh, None)


def observed(mesh: "Mesh") -> Observations:
    """The open record of the mesh, to write to. If there is none, one that nobody reads."""
    return _open.get(mesh) or Observations()

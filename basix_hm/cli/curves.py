"""How the command follows curves. All of it is collective.

Above the lowest degree it uses curved cells. At the lowest they would gain nothing, so cells stay
straight, and only refinement puts new vertices on the curves.
"""

import warnings
from argparse import Namespace
from pathlib import Path

from mpi4py import MPI

import basix_hm
from basix_hm.accuracy.extrapolation.meshes import is_coarse
from basix_hm.geometry.simplices import MAX_GEOMETRY_DEGREE
from basix_hm.io.cleanup.simplices import STRAIGHTENED
from basix_hm.io.formats import cad
from basix_hm.io.mesh_input import MeshFile, read_on_root, shared_out
from basix_hm.mesh.arcs import snap_to_arcs
from basix_hm.mesh.cells import cell_indices, geometry_degree
from basix_hm.mesh.known_shape import known_shape
from basix_hm.mesh.snapping import Snap
from basix_hm.mesh.survey import survey
from basix_hm.models.structure import Kind, Structure
from basix_hm.parallel.collective import anywhere, warn_inaccurate
from basix_hm.parallel.lasting_comm import guarded

# The coarsest mesh for a bound has cells of the size that would give about so many.
_FEWEST_CELLS = 25


def _wanted_degree(arguments: Namespace) -> int:
    """That of the element, or the next even one, as on a circle an odd one is no better."""
    m = arguments.m
    degree = arguments.degree or (m + 2 if arguments.rtol else m)
    return min(degree + degree % 2, MAX_GEOMETRY_DEGREE) if degree > m else 1


def _follows(arguments: Namespace) -> bool:
    """Whether refinement follows the curves."""
    return bool(arguments.rtol) or arguments.curved is not None or _wanted_degree(arguments) > 1


def _is_geometry(arguments: Namespace) -> bool:
    return Path(arguments.mesh).suffix.lower() in cad.SUFFIXES


def _read(comm: MPI.Comm, arguments: Namespace, size: float | None) -> MeshFile:
    degree = _wanted_degree(arguments)
    is_snapped = _follows(arguments) and bool(arguments.rtol or arguments.refine)
    # Where curved cells fit a geometry, refinement turns no straight cell over either.
    fitted = max(degree, 2 if is_snapped and _is_geometry(arguments) else 1)
    shaped = read_on_root(comm, arguments.mesh, arguments.tags, size, fitted)
    if not comm.bcast(bool(shaped and shaped.cells and len(shaped.cells.numbers))):
        degree = 1
        if shaped and fitted > 1 and not _is_geometry(arguments):
            shaped.mesh.note_straightening()
    with warnings.catch_warnings():
        if is_snapped:
            warnings.filterwarnings("ignore", STRAIGHTENED)
        return shared_out(comm, shaped, degree)


def read(comm: MPI.Comm, arguments: Namespace) -> MeshFile:
    """The mesh in the file, with curved cells if it describes curves and the degree wants them."""
    data = _read(comm := guarded(comm), arguments, arguments.size)
    mesh, is_ours = data.mesh, not (arguments.size or arguments.refine or arguments.tags)
    if not (arguments.rtol and is_ours and _is_geometry(arguments)):
        return data
    if geometry_degree(mesh) == 1 or not is_coarse(mesh):
        return data
    # A bound from a coarse mesh takes one mesh more. Curved cells let that be the coarsest of all.
    n, h = mesh.topology.dim, survey(mesh).h[cell_indices(mesh)]
    size = (comm.allreduce((h**n).sum()) / _FEWEST_CELLS) ** (1 / n)
    coarser = _read(comm, arguments, float(f"{size:.2g}"))
    return min(data, coarser, key=lambda one: one.mesh.topology.index_map(n).size_global)


def _arcs(structure: Structure, data: MeshFile, tags: list[str] | None) -> Snap | None:
    """The file's own curves, and arcs through the other facets of `--curved`, if there are any."""
    mesh, own = structure.mesh, data.snap
    if tags is None or (own and not tags):
        return None
    facets = data.facets(*tags or ["boundary"])
    if own and (known := known_shape(mesh)):
        facets = facets[~known.curved[facets]]
    try:
        arcs = snap_to_arcs(mesh, facets)
    except ValueError as error:
        if own:
            return None
        raise ValueError(f"--curved: {error}") from None
    return (lambda x: arcs(own(x))) if own else arcs


def _warn_of_polygons(structure: Structure, data: MeshFile) -> None:
    """Say so if refinement will keep a polygon that seems to stand for a curve."""
    comm = structure.mesh.comm
    if data.snap and not structure.snap:
        cause = "The file describes curves, but --refine keeps the polygon of the first mesh"
        remedy = "Add --curved to follow the curves."
    elif anywhere(comm, structure.unknown_curves().any()):
        cause = "The boundary or a support looks curved, but refinement keeps its polygon"
        remedy = "Name its facets with --curved TAG" if structure.n == 2 else "Give a CAD file"
        remedy += " to follow the curve."
    else:
        return
    paradox = (
        any(edge.kind in (Kind.SIMPLE, Kind.NAVIER) for edge in structure.edges) and structure.m > 1
    )
    warn_inaccurate(
        comm,
        f"{cause}, so the results and any error bounds are those of the polygon. "
        + "With simple supports, a polygon is much stiffer than the curved shape, however many "
        "sides it has (Babuška's paradox). " * paradox + remedy,
    )


def with_curves(structure: Structure, data: MeshFile, arguments: Namespace) -> Structure:
    """The structure with its true shape, as far as the file and `--curved` tell it."""
    is_refined, degree = arguments.rtol or arguments.refine, _wanted_degree(arguments)
    if _follows(arguments) or not is_refined:
        arcs = _arcs(structure, data, arguments.curved)
        if snap := arcs or data.snap:
            structure = structure.following(snap)
        if arcs and degree > 1:
            mesh = basix_hm.curved_mesh(structure.mesh, arcs, degree, tags=structure.tags)
            structure = structure.on(mesh, structure.tags)
    if is_refined:
        _warn_of_polygons(structure, data)
    return structure

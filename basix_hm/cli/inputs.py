"""From the options of a subcommand to a structure, and the summary's entries on it.

All of it is collective.
"""

import warnings
from argparse import Namespace
from dataclasses import replace

from mpi4py import MPI

import numpy as np
from dolfinx import fem

import basix_hm
from basix_hm.cli.report import Summary
from basix_hm.cli.slab import has_springs, points_of, properties_of, with_parts
from basix_hm.io.cleanup.simplices import STRAIGHTENED
from basix_hm.io.mesh_input import MeshFile
from basix_hm.mesh.arcs import snap_to_arcs
from basix_hm.models.error_bounds import affordable_degree
from basix_hm.models.plate import Material
from basix_hm.models.structure import Kind, Structure
from basix_hm.parallel.collective import anywhere, warn_inaccurate

# DOLFINx counts a rank's cells and their entities in 32 bits.
_MOST_CELLS_ON_A_RANK = 10**8
# An estimated relative error above this gets a warning.
_LARGE_ERROR = 0.05


def _tags(arguments: Namespace) -> dict[Kind, list[str]]:
    is_supported = (
        arguments.clamped
        or arguments.simply_supported
        or arguments.navier
        or arguments.point_support
        or has_springs(arguments)
    )
    is_free = getattr(arguments, "free", False)
    if is_free and is_supported:
        raise ValueError(
            "--free cannot be combined with supports. Leave it out, since the facets that you do "
            "not name are free anyway."
        )
    return {
        Kind.CLAMPED: arguments.clamped if is_supported or is_free else ["boundary"],
        Kind.SIMPLE: arguments.simply_supported,
        Kind.NAVIER: arguments.navier,
        Kind.SYMMETRY: arguments.symmetry,
    }


def _with_curves(structure: Structure, data: MeshFile, tags: list[str] | None) -> Structure:
    """With the file's own curves, and with arcs through the other facets of some tags."""
    mesh, own = structure.mesh, data.snap
    structure = structure.following(own) if own else structure
    if tags is None or (own and not tags):
        return structure
    facets = data.facets(*tags or ["boundary"])
    if own:
        facets = facets[structure.unknown_curves()[facets]]
        if not anywhere(mesh.comm, len(facets)):
            return structure
    try:
        arcs = snap_to_arcs(mesh, facets)
    except ValueError as error:
        raise ValueError(f"--curved: {error}") from None
    return structure.following((lambda x: arcs(own(x))) if own else arcs)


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


def structure_of(comm: MPI.Comm, arguments: Namespace) -> tuple[Structure, MeshFile]:
    """The structure after --refine, and its file. Cheap checks come first."""
    tags, properties, m = _tags(arguments), properties_of(arguments), arguments.m
    follows = arguments.rtol or arguments.curved is not None
    is_refined = arguments.rtol or arguments.refine
    with warnings.catch_warnings():
        if follows and is_refined:
            warnings.filterwarnings("ignore", STRAIGHTENED)
        data = basix_hm.read_mesh(
            arguments.mesh, comm, tags=arguments.tags, size=arguments.size, quiet=True
        )
    n = data.mesh.topology.dim
    columns = points_of(data.mesh, "--point-support", arguments.point_support)
    structure = Structure.of_file(data, m, tags, columns, arguments.degree)
    structure = with_parts(replace(structure, properties=properties), data, arguments)

    if follows or not is_refined:
        structure = _with_curves(structure, data, arguments.curved)
    if is_refined:
        _warn_of_polygons(structure, data)
    if m == 2 and structure.is_polygon(Kind.NAVIER):
        warn_inaccurate(
            comm,
            "On a curved boundary, --navier acts as a simple support: the bending moment vanishes "
            "there, but the Laplacian of u does not. It does on curved cells, which need a "
            "--degree above 2.",
        )
    if n * arguments.refine > np.log2(_MOST_CELLS_ON_A_RANK * comm.size / structure.cells):
        raise ValueError(
            f"--refine {arguments.refine} would make too many cells. The mesh has "
            f"{structure.cells}, and each refinement multiplies their number by {2**n}."
        )
    for _ in range(arguments.refine):
        structure = structure.refined()
    if arguments.rtol and not arguments.degree:
        structure = replace(structure, degree=affordable_degree(structure))
    return structure, data


def described(structure: Structure, data: MeshFile, V: fem.FunctionSpace) -> Summary:
    """The summary's entries on the problem and its size."""
    # The regions may cover the plate, and then it need not have a material of its own.
    whole = structure.properties.material()
    plate = whole._asdict() if whole else dict.fromkeys(Material._fields)
    regions = [
        {"tags": zone.tags, "bedding": zone.properties.bedding}
        | (zone.material._asdict() if structure.is_plate else {})
        for zone in structure.zones
        if zone.regions
    ]
    return {
        "m": structure.m,
        "degree": structure.degree or structure.m,
        "dim": structure.n,
        "ranks": structure.mesh.comm.size,
        "cells": structure.cells,
        "unknowns": V.dofmap.index_map.size_global,
        "converted": data.converted,
        "plate": plate if structure.is_plate else None,
        "regions": regions,
    }


def estimate(structure: Structure, error: float | None, what: str) -> Summary:
    """The summary's entry on the relative error of a small mesh. It warns if that is large."""
    if error is not None and error > _LARGE_ERROR:
        warn_inaccurate(
            structure.mesh.comm,
            f"The mesh is too coarse: a solution of higher degree shows an error of about "
            f"{error:.0%} in {what}. Use --rtol or a higher --degree.",
        )
    return {"estimated_error": error}

"""From the options of a subcommand to a structure, and the summary's entries on it.

All of it is collective.
"""

from argparse import Namespace
from dataclasses import replace

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from basix_hm.cli import curves
from basix_hm.cli.report import Summary
from basix_hm.cli.slab import has_springs, points_of, properties_of, with_parts
from basix_hm.io.mesh_input import MeshFile
from basix_hm.models.error_bounds import affordable_degree
from basix_hm.models.plate import Material
from basix_hm.models.structure import Kind, Structure
from basix_hm.parallel.collective import warn_inaccurate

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


def structure_of(comm: MPI.Comm, arguments: Namespace) -> tuple[Structure, MeshFile]:
    """The structure after --refine, and its file. Cheap checks come first."""
    tags, properties, m = _tags(arguments), properties_of(arguments), arguments.m
    data = curves.read(comm, arguments)
    n = data.mesh.topology.dim
    columns = points_of(data.mesh, "--point-support", arguments.point_support)
    structure = Structure.of_file(data, m, tags, columns, arguments.degree)
    structure = with_parts(replace(structure, properties=properties), data, arguments)
    structure = curves.with_curves(structure, data, arguments)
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

"""The steps of `basix-hm modes` and `buckle`, from their options to their files and summary.

All are collective.
"""

from argparse import Namespace
from collections.abc import Callable
from functools import partial

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from basix_hm.cli.inputs import described, estimate, structure_of
from basix_hm.cli.outputs import Outputs
from basix_hm.cli.report import Summary
from basix_hm.fem.extremes import extremes
from basix_hm.io.pictures.panels import peak
from basix_hm.models.buckling import compresses, lowest_factors
from basix_hm.models.error_bounds import Quantity, Tolerance, extrapolated, second_opinion
from basix_hm.models.structure import Structure
from basix_hm.models.vibration import (
    Modes,
    frequencies,
    frequency_errors,
    lowest_modes,
    zone_masses,
)

# More shapes would be too small on a page. The ParaView file has them all.
_MOST_DRAWN = 12


def _solved(
    structure: Structure, solve: Callable[[Structure], Modes], arguments: Namespace, what: str
) -> tuple[Modes, Quantity, Summary]:
    """The finest solution, its eigenvalues, and the summary's entry on their estimated error."""
    if arguments.rtol:
        tolerance, forces = (
            Tolerance(arguments.rtol, arguments.max_cells),
            structure.loaded_points(),
        )
        solution, found = extrapolated(structure, solve, Modes.quantities, tolerance, forces)
        return solution, found["eigenvalues"], {}
    solution, better = solve(structure), second_opinion(structure, solve)
    accuracy = estimate(structure, better and solution.distance(better), what)
    return solution, solution.quantities()["eigenvalues"], accuracy


def _save(
    outputs: Outputs, structure: Structure, shapes: list[fem.Function], captions: list[str]
) -> None:
    """Write and draw the shapes, with a peak of one."""
    for shape in shapes:
        shape.x.array[:] /= peak(*extremes(shape)).value
    outputs.write({f"mode_{k + 1}": shape for k, shape in enumerate(shapes)})
    drawn = enumerate(shapes[:_MOST_DRAWN])
    outputs.plot({f"mode {k + 1}, {captions[k]}": shape for k, shape in drawn}, structure)


def _mass(arguments: Namespace) -> float | None:
    """That per area where no density is given."""
    if arguments.density and arguments.mass:
        raise ValueError("Give --density or --mass, not both.")
    if arguments.density and not (arguments.thickness or arguments.region):
        raise ValueError("--density needs --thickness. To give the mass per unit area, use --mass.")
    has_density = arguments.density or any("density" in values for _, values in arguments.region)
    return arguments.mass or (None if has_density else 1.0)


def modes_of_file(comm: MPI.Comm, arguments: Namespace) -> Summary:
    """Do what the arguments of `modes` ask, and return the summary."""
    outputs, mass = Outputs(comm, arguments), _mass(arguments)
    structure, data = structure_of(comm, arguments)
    solve = partial(lowest_modes, count=arguments.count, mass=mass, solver=arguments.solver)
    with outputs.staged(data.files):
        modes, found, accuracy = _solved(structure, solve, arguments, "the frequencies")
        structure, cycles = modes.structure, frequencies(found.values)
        summary = described(structure, data, modes.shapes[0].function_space) | accuracy
        masses = zip(structure.zones, zone_masses(structure, mass), strict=True)
        own = [zone_mass for zone, zone_mass in masses if zone.regions]
        for region, zone_mass in zip(summary["regions"], own, strict=True):
            region["mass"] = zone_mass
        whole = structure.properties
        summary |= {
            "mass": mass or (whole.density and whole.thickness and whole.density * whole.thickness),
            "eigenvalues": found.values.tolist(),
            "angular_frequencies": (2 * np.pi * cycles).tolist(),
            "frequencies": cycles.tolist(),
        }
        if found.errors is not None:
            summary["eigenvalue_errors"] = found.errors.tolist()
            summary["frequency_errors"] = frequency_errors(found.values, found.errors).tolist()
        _save(outputs, structure, modes.shapes, [f"f = {f:.5g}" for f in cycles])
    return summary | {"files": outputs.written}


def buckling_of_file(comm: MPI.Comm, arguments: Namespace) -> Summary:
    """Do what the arguments of `buckle` ask, and return the summary."""
    if len(arguments.membrane_force) != 3:
        raise ValueError("--membrane-force needs three numbers: NXX NYY NXY.")
    xx, yy, xy = arguments.membrane_force
    if not compresses(N := np.array([[xx, xy], [xy, yy]])):
        raise ValueError(
            "--membrane-force: these forces compress the plate in no direction, so it cannot "
            "buckle. Compression is negative."
        )
    outputs = Outputs(comm, arguments)
    structure, data = structure_of(comm, arguments)
    solve = partial(lowest_factors, N=N, count=arguments.count, solver=arguments.solver)
    with outputs.staged(data.files):
        buckling, found, accuracy = _solved(structure, solve, arguments, "the load factors")
        structure, shapes = buckling.structure, buckling.shapes
        summary = described(structure, data, shapes[0].function_space) | accuracy
        summary |= {"membrane_force": [xx, yy, xy], "load_factors": found.values.tolist()}
        if found.errors is not None:
            summary["load_factor_errors"] = found.errors.tolist()
        _save(outputs, structure, shapes, [f"factor {factor:.5g}" for factor in found.values])
    return summary | {"files": outputs.written}

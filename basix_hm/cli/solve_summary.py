"""The steps of `basix-hm solve`, from its options to its files and summary. All are collective."""

from argparse import Namespace
from operator import attrgetter

from mpi4py import MPI

import numpy as np
from dolfinx import fem

import basix_hm
from basix_hm.cli import formula
from basix_hm.cli.inputs import described, estimate, structure_of
from basix_hm.cli.outputs import Outputs
from basix_hm.cli.report import Summary
from basix_hm.cli.slab import at_points, field_of, points_of
from basix_hm.fem.extremes import Extreme
from basix_hm.io.pictures.panels import peak
from basix_hm.mesh.frame import frame_of
from basix_hm.models.error_bounds import (
    Quantities,
    Quantity,
    Tolerance,
    extrapolated,
    second_opinion,
)
from basix_hm.models.results import Results
from basix_hm.models.statics import Deflection, Loads
from basix_hm.models.structure import Points, Structure
from basix_hm.parallel.collective import warn_inaccurate
from basix_hm.reference.key import checked_integer

# A longer formula would be wider than the picture.
_LONGEST_IN_TITLE = 30
# The summary's key for the peak of each field.
_PEAKS = {
    "M_1": "largest_moment",
    "M_2": "smallest_moment",
    "stress": "stress",
    "von_mises": "von_mises_stress",
}


def _loads(structure: Structure, arguments: Namespace) -> Loads:
    mesh, has_parts = structure.mesh, arguments.region or arguments.line or arguments.point_spring
    if arguments.exact is not None and arguments.load is None and (has_parts or arguments.gravity):
        raise ValueError(
            "With regions, lines, point springs or gravity, the load cannot be derived from "
            "--exact. Give it with --load."
        )
    if arguments.exact is not None and structure.has_natural_conditions():
        warn_inaccurate(
            mesh.comm,
            "Part of the boundary is not clamped. The errors tend to zero only if the solution "
            "given by --exact satisfies the natural boundary conditions there.",
        )
    densities = [zone.properties.density for zone in structure.zones]
    if arguments.gravity and not any(densities):
        raise ValueError("--gravity needs --density and --thickness.")
    if arguments.gravity is None and any(densities):
        warn_inaccurate(mesh.comm, "The plate's own weight is left out, as there is no --gravity.")
    return Loads(
        field_of(arguments.load, "--load", mesh),
        at_points(mesh, "--point-load", arguments.point_load, "F"),
        field_of(arguments.exact, "--exact", mesh),
        arguments.gravity or 0.0,
    )


def _ends(row: list[float]) -> list[list[float]]:
    return [row[: len(row) // 2], row[len(row) // 2 :]]


def _cuts(structure: Structure, rows: list[list[float]]) -> Points:
    """The ends of the sections, with shape (count, 2, n)."""
    ends = [end for row in rows for end in _ends(row)]
    cuts = points_of(structure.mesh, "--section", ends, "{} of both ends")
    if (cuts[::2] == cuts[1::2]).all(axis=1).any():
        raise ValueError("--section needs two different ends.")
    return cuts.reshape(len(rows), 2, structure.n)


def _entry(key: str, error_key: str, quantity: Quantity, k: int | tuple[()] = ()) -> Summary:
    """One value of a quantity, and its error bound if there is one."""
    bound = {} if quantity.errors is None else {error_key: float(quantity.errors[k])}
    return {key: float(quantity.values[k])} | bound


def _plate(results: Results, found: Quantities) -> Summary:
    """The reactions and the extremes."""
    deflection, place = results.deflection, frame_of(results.structure.mesh).place

    def located(extreme: Extreme) -> Summary:
        return {"value": extreme.value, "point": place(extreme.x)}

    top = peak(*deflection.extremes)
    largest = found["maximum" if top is deflection.extremes[1] else "minimum"]
    plate: Summary = {"deflection": located(top) | _entry("value", "error", largest)}
    plate["reactions"] = [
        {"kind": kind}
        | ({"tag": tag} if x is None else {"point": place(x)})
        | _entry("force", "error", found["reactions"], k)
        for k, (kind, _, tag, x) in enumerate(deflection.reactions)
    ]
    for name, key in _PEAKS.items():
        one = results.peaks.get(name)
        plate[key] = one and located(one.extreme) | {"singular": one.is_singular}
        plate[f"regular_{key}"] = one and one.regular and located(one.regular)
    return plate


def _probe(k: int, found: Quantities, axes: str) -> Summary:
    """The values at one probe, and their error bounds if there are any."""
    probe = _entry("u", "error", found["u"], k)
    if "moments" in found:
        s, t = list(axes)
        probe["shear"] = np.linalg.norm(found["shear"].values[k])
        for key, quantity, names in (
            ("moment", found["moments"], [f"M_{s}{s}", f"M_{t}{t}", f"M_{s}{t}"]),
            ("shear_force", found["shear"], [f"Q_{s}", f"Q_{t}"]),
        ):
            probe[f"{key}s"] = dict(zip(names, quantity.values[k], strict=True))
            if quantity.errors is not None:
                probe[f"{key}_errors"] = dict(zip(names, quantity.errors[k], strict=True))
    return probe


def _section(k: int, found: Quantities, row: list[float]) -> Summary:
    return (
        dict(zip(("start", "end"), _ends(row), strict=True))
        | _entry("moment", "moment_error", found["section_moments"], k)
        | _entry("shear_force", "shear_force_error", found["section_shear"], k)
    )


def _summary(deflection: Deflection, found: Quantities, arguments: Namespace) -> Summary:
    axes = frame_of(deflection.structure.mesh).names
    summary = {"solver": deflection.problem.method, "iterations": deflection.problem.iterations}
    for name in ("minimum", "maximum", "integral"):
        summary |= _entry(name, f"{name}_error", found[name])
    return summary | {
        "total_load": deflection.total_load(),
        "errors": deflection.errors(),
        "probes": [{"point": x} | _probe(k, found, axes) for k, x in enumerate(arguments.probe)],
        "sections": [_section(k, found, row) for k, row in enumerate(arguments.section)],
    }


def _save(outputs: Outputs, results: Results, cuts: Points, title: str, derivatives: int) -> None:
    """Write the fields and the tables, and draw the picture."""
    structure, deflection = results.structure, results.deflection
    fields, panels, singular = {"u": deflection.uh}, ["u"], {}
    if structure.is_plate:
        fields |= results.resultants.fields
        panels = list(fields)[:4]
        singular = dict.fromkeys(panels[1:], results.singularities.of_moments)
        if structure.bedding is not None:
            fields["bedding_pressure"] = structure.bedding * deflection.uh
    outputs.write(fields, [derivatives] + [0] * (len(fields) - 1))
    frame = frame_of(structure.mesh)
    for k, ends in enumerate(cuts if outputs.takes_tables else []):
        x, columns = results.sections.table(ends)
        axes = "xyz" if frame.is_tilted else frame.names
        places = dict(zip(axes, np.reshape(frame.place(x), (-1, len(axes))).T, strict=True))
        outputs.table(f"section_{k + 1}", places | columns)
    points = {"point load": deflection.loads.forces.points}
    outputs.plot({name: fields[name] for name in panels}, structure, title, points, singular)


def _title(structure: Structure, load: str | None, total: float) -> str:
    title = (
        "Deflection and moments" if structure.is_plate else f"$(-\\Delta)^{{{structure.m}}} u = f$"
    )
    if load is not None and len(load) <= _LONGEST_IN_TITLE and not structure.regions:
        title += f", f = {load}"
    return f"{title}, total load {total:.4g}"


def solve_file(comm: MPI.Comm, arguments: Namespace) -> Summary:
    """Do what the arguments ask, and return the summary. Cheap checks come first."""
    outputs = Outputs(comm, arguments)
    for name in ("load", "exact"):
        if (text := getattr(arguments, name)) is not None:
            formula.parse(text, list(np.zeros((3, 0))), f"--{name}")
    structure, data = structure_of(comm, arguments)
    V, probes = structure.space(), points_of(structure.mesh, "--probe", arguments.probe)
    checked_integer("--derivatives", arguments.derivatives, 0, V.ufl_element().embedded_superdegree)
    # Finds a point outside the mesh before anything is solved.
    basix_hm.evaluate(fem.Function(V), probes)
    loads, cuts = _loads(structure, arguments), _cuts(structure, arguments.section)

    def solve(structure: Structure) -> Results:
        return Results(Deflection(structure, loads, arguments.solver), probes, cuts)

    with outputs.staged(data.files):
        accuracy = {}
        if arguments.rtol:
            tolerance = Tolerance(arguments.rtol, arguments.max_cells)
            forces, measure = structure.loaded_points(loads.forces), attrgetter("quantities")
            results, found = extrapolated(structure, solve, measure, tolerance, forces)
        else:
            results = solve(structure)
            found = results.quantities
            if arguments.exact is None:
                better = second_opinion(structure, solve)
                error = results.distance(better) if better else None
                accuracy = estimate(structure, error, "the deflection")
                if structure.is_plate:
                    results.judge(better)
        deflection, structure = results.deflection, results.structure
        summary = described(structure, data, deflection.uh.function_space) | accuracy
        summary |= _summary(deflection, found, arguments)
        if structure.is_plate:
            summary["plate"] |= _plate(results, found)
        title = _title(structure, arguments.load, summary["total_load"])
        _save(outputs, results, cuts, title, arguments.derivatives)
    return summary | {"files": outputs.written}

"""`basix-hm solve`: from a mesh file to a ParaView file, a picture and a summary."""

import argparse
from collections.abc import Callable
from typing import Any

import basix_hm
from basix_hm.cli.option_types import number, output, positive
from basix_hm.cli.options import POINT, shared_parser
from basix_hm.cli.report import Rows, Summary, opening_rows, point, reported, value


def _add_own(add: Callable[..., Any]) -> None:
    add(
        "-m",
        type=positive,
        default=2,
        help="Set the order m: 1 is a membrane, and 2, the default, a plate.",
    )
    add(
        "--load",
        metavar="EXPR",
        help="Give the load f as a formula, such as '2*sin(pi*x)*(y<1)'. By default it is "
        "derived from --exact, or else it is zero.",
    )
    add("--point-load", **POINT, metavar="X Y F", help="Apply the force F at a point.")
    add(
        "--gravity",
        type=number,
        metavar="G",
        help="Add a plate's own weight, G times its density times its thickness, to the load.",
    )
    add(
        "--exact",
        metavar="EXPR",
        help="Give the exact solution as a formula. It sets the boundary data, and the errors "
        "are measured against it.",
    )
    add("-o", "--output", **output("the solution"))
    add(
        "--derivatives",
        type=int,
        default=0,
        metavar="K",
        help="Also write the partial derivatives up to order K.",
    )
    add(
        "--probe",
        **POINT,
        metavar="X Y",
        help="Print the solution at a point, along with a plate's moments and shear forces.",
    )
    add(
        "--section",
        **POINT,
        metavar="X0 Y0 X1 Y1",
        help="Print the total moment and shear force across a straight cut through a plate. With "
        "-o, also write the values along it as CSV.",
    )


def add_parser(commands: Any) -> argparse.ArgumentParser:
    """Declare the subcommand."""
    about = "Solve (-Laplace)^m u = f on a mesh from a file."
    return shared_parser(commands, "solve", about, _add_own)


def _extreme(extreme: Summary) -> str:
    remark = ", where it grows without bound under refinement" * extreme.get("singular", False)
    return f"{extreme['value']:.4e} at {point(extreme['point'])}{remark}"


def _support(reaction: Summary) -> str:
    where = point(reaction["point"]) if "point" in reaction else reaction.get("tag")
    if reaction["kind"] == "bedding":
        return "on the bedding" + f" of {where}" * bool(where)
    return f"on the spring at {where}" if "spring" in reaction["kind"] else f"at {where}"


def _plate_rows(plate: Summary) -> Rows:
    for reaction in plate["reactions"]:
        yield "reaction", f"{value(reaction['force'], reaction.get('error'))} {_support(reaction)}"
    peak = plate["deflection"]
    yield "deflects", f"{value(peak['value'], peak.get('error'))} at {point(peak['point'])}"
    for name, what, key in (
        ("moment", "largest", "largest_moment"),
        ("moment", "smallest", "smallest_moment"),
        ("stress", "bending", "stress"),
        ("stress", "von Mises", "von_mises_stress"),
    ):
        if plate[key]:
            yield name, f"{what} {_extreme(plate[key])}"
            if plate[key]["singular"] and (regular := plate[f"regular_{key}"]):
                yield "", f"{what} local one that is not singular: {_extreme(regular)}"


def _section_rows(section: Summary) -> Rows:
    yield "section", f"from {point(section['start'])} to {point(section['end'])}"
    for key in ("moment", "shear_force"):
        yield "", f"{key.replace('_', ' ')} = {value(section[key], section.get(f'{key}_error'))}"


def _rows(summary: Summary) -> Rows:
    yield from opening_rows(summary)
    effort = "{solver}, {iterations} iterations, {ranks} rank".format(**summary)
    yield "solver", effort + "s" * (summary["ranks"] > 1)
    for name in ("minimum", "maximum", "integral"):
        yield name, value(summary[name], summary.get(f"{name}_error"))
    yield "load", f"{summary['total_load']:.6e} in total"
    if summary["plate"]:
        yield from _plate_rows(summary["plate"])
    for probe in summary["probes"]:
        yield "probe", f"u = {value(probe['u'], probe.get('error'))} at {point(probe['point'])}"
        if "moment_errors" in probe:
            errors = probe["moment_errors"] | probe["shear_force_errors"]
            for name, size in (probe["moments"] | probe["shear_forces"]).items():
                yield "", f"{name} = {value(size, errors[name])}"
        elif "moments" in probe:
            for line in (probe["moments"] | {"|Q|": probe["shear"]}, probe["shear_forces"]):
                yield "", ", ".join(f"{name} = {size:.4e}" for name, size in line.items())
    for section in summary["sections"]:
        yield from _section_rows(section)
    for k, error in enumerate(summary["errors"] or []):
        yield f"H{k} error" if k else "L2 error", f"{error:.4e}"


def run(arguments: argparse.Namespace) -> str:
    """Solve, write and report."""
    formulas = [arguments.load, arguments.exact]
    formulas += [values.get("load") for _, values in arguments.region + arguments.line]
    if set(formulas) == {None} and not arguments.point_load and arguments.gravity is None:
        raise ValueError(
            "There is no load. Give --load, --point-load, --gravity or the load of a --region or "
            "a --line, or give a solution with --exact."
        )
    basix_hm.register()
    from basix_hm.cli.solve_summary import solve_file

    return reported(solve_file, _rows, arguments)

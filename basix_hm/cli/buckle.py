"""`basix-hm buckle`: the load factors and shapes with which a plate buckles."""

import argparse
from collections.abc import Callable
from typing import Any

import basix_hm
from basix_hm.cli.option_types import numbers, output, positive
from basix_hm.cli.options import shared_parser
from basix_hm.cli.report import Rows, Summary, opening_rows, reported, value


def _add_own(add: Callable[..., Any]) -> None:
    add(
        "--membrane-force",
        type=numbers,
        required=True,
        metavar="NXX NYY NXY",
        help="Set the forces per length in the plane of the plate. Compression is negative.",
    )
    add("-m", type=int, choices=[2], default=2, help=argparse.SUPPRESS)
    add("--count", type=positive, default=6, metavar="N", help="Find N shapes (default: 6).")
    add("-o", "--output", **output("the buckling shapes"))


def add_parser(commands: Any) -> argparse.ArgumentParser:
    """Declare the subcommand."""
    about = "Find the factors by which uniform membrane forces must grow for a plate to buckle."
    return shared_parser(commands, "buckle", about, _add_own, unused=["load", "density"])


def _rows(summary: Summary) -> Rows:
    yield from opening_rows(summary)
    factors = summary["load_factors"]
    errors = summary.get("load_factor_errors", [None] * len(factors))
    for k, (factor, error) in enumerate(zip(factors, errors, strict=True)):
        yield f"mode {k + 1}", f"load factor {value(factor, error)}"


def run(arguments: argparse.Namespace) -> str:
    """Find the load factors, write and report."""
    basix_hm.register()
    from basix_hm.cli.modes_summary import buckling_of_file

    return reported(buckling_of_file, _rows, arguments)

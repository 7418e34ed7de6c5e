"""`basix-hm modes`: the natural frequencies and mode shapes of a mesh from a file."""

import argparse
from collections.abc import Callable
from typing import Any

import basix_hm
from basix_hm.cli.option_types import between, output, positive
from basix_hm.cli.options import shared_parser
from basix_hm.cli.report import Rows, Summary, opening_rows, reported, value


def _add_own(add: Callable[..., Any]) -> None:
    add("-m", type=positive, default=2, help="Set the order m. The default, 2, is a plate.")
    add("--count", type=positive, default=6, metavar="N", help="Find N modes (default: 6).")
    add("--mass", type=between(0), metavar="MU", help="Set the mass per unit area (default: 1).")
    add("--free", action="store_true", help="Leave the whole boundary free instead of clamping it.")
    add("-o", "--output", **output("the mode shapes"))


def add_parser(commands: Any) -> argparse.ArgumentParser:
    """Declare the subcommand."""
    about = "Find the lowest natural frequencies and mode shapes on a mesh from a file."
    return shared_parser(commands, "modes", about, _add_own, unused=["load"])


def _rows(summary: Summary) -> Rows:
    yield from opening_rows(summary)
    per = f"per {('length', 'area', 'volume')[summary['dim'] - 1]}"
    if mass := summary["mass"]:
        yield "mass", f"{mass:.6g} {per}" + " (see --density and --mass)" * (mass == 1)
    for region in summary["regions"]:
        if region["mass"] != mass:
            yield "mass", f"{region['mass']:.6g} {per} in {' and '.join(region['tags'])}"
    for k, frequency in enumerate(summary["frequencies"]):
        error = summary["frequency_errors"][k] if "frequency_errors" in summary else None
        omega, eigenvalue = summary["angular_frequencies"][k], summary["eigenvalues"][k]
        row = (
            f"frequency {value(frequency, error)}, angular {omega:.6e}, eigenvalue {eigenvalue:.6e}"
        )
        yield f"mode {k + 1}", row


def run(arguments: argparse.Namespace) -> str:
    """Find the modes, write and report."""
    basix_hm.register()
    from basix_hm.cli.modes_summary import modes_of_file

    return reported(modes_of_file, _rows, arguments)

"""The `basix-hm` command: arguments in, text out. The physics is in `models`.

Each subcommand has a module that declares its options and formats its summary, and needs no
DOLFINx for that. `solve`, `modes` and `buckle` share `options`, some of which may come from an
`options_file`. `inputs` turns them into a structure, and `slab` adds regions, lines and springs.
`solve_summary` and `modes_summary` have it solved, and fill the `outputs` and the `report`.
`stopping` ends the command after a signal or a failed allocation.
"""

import argparse
import os
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

import basix_hm
from basix_hm.cli import buckle, convergence, element, modes, solve
from basix_hm.cli.stopping import Stopped, print_error, rank, stopping_cleanly
from basix_hm.io.formats.contents import printable


def is_root() -> bool:
    """Whether this process is the one that prints."""
    return rank() == 0


class _Parser(argparse.ArgumentParser):
    def _print_message(self, message: str, file: Any = None) -> None:
        if is_root():
            super()._print_message(message, file)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {printable(message)}\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a subcommand. Each has `add_parser`, and a `run` that returns the text to print."""
    parser = _Parser(
        prog="basix-hm",
        description="Solve (-Laplace)^m u = f with the Li-Wu finite elements.",
        epilog="Run basix-hm COMMAND --help to see the options of a command.",
    )
    parser.add_argument("--version", action="version", version=basix_hm.__version__)
    commands = parser.add_subparsers(title="commands", required=True)
    for command in (convergence, solve, modes, buckle, element):
        command.add_parser(commands).set_defaults(run=command.run)
    arguments = parser.parse_args(argv)
    try:
        with stopping_cleanly():
            text = arguments.run(arguments)
    except Stopped as stopped:
        return stopped.status
    except (ImportError, OSError, RuntimeError, TypeError, ValueError) as error:
        # The library raises these on all ranks at once.
        if is_root():
            print_error(str(error))
        return 1
    try:
        if is_root():
            print(text, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0

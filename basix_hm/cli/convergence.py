"""`basix-hm convergence`: errors and orders for the paper's examples."""

import argparse
import json
import sys
import time
from math import log
from pathlib import Path
from typing import Any

import basix_hm
from basix_hm.cli.option_types import DEGREE, SOLVER, picture, positive
from basix_hm.cli.report import problem
from basix_hm.elements import CELLS


def add_parser(commands: Any) -> argparse.ArgumentParser:
    """Declare the subcommand."""
    about = "Print the errors and orders of convergence for an example of Li and Wu."
    parser = commands.add_parser("convergence", help=about, description=about)
    add = parser.add_argument
    add(
        "--example",
        type=int,
        choices=(1, 2),
        default=1,
        help="Example 1, the default, has a smooth solution on the unit box. Example 2 has a "
        "singular one on an L-shaped domain.",
    )
    add("-m", type=positive, default=3, help="Solve (-Laplace)^m u = f with this m (default: 3).")
    add("--degree", **DEGREE)
    add("--dim", type=int, choices=(1, 2, 3), default=2, help="Set the dimension (default: 2).")
    add(
        "--sizes",
        type=positive,
        nargs="+",
        metavar="N",
        help="Solve on meshes with these values of 1/h (default: 4 8 16 32, or 2 4 8 in 3D).",
    )
    add("--solver", **SOLVER)
    add("--json", action="store_true", help="Print JSON instead of a table.")
    add("--plot", type=picture, metavar="FILE", help="Plot the errors in a PNG, PDF or SVG file.")
    return parser


def _orders(coarse: dict[str, Any] | None, fine: dict[str, Any]) -> list[float | None]:
    if coarse is None:
        return [None] * len(fine["errors"])
    return [
        log(a / b) / log(fine["size"] / coarse["size"]) if a and b else None
        for a, b in zip(coarse["errors"], fine["errors"], strict=True)
    ]


def _norm_names(rows: list[dict[str, Any]]) -> list[str]:
    return [f"H{k}" if k else "L2" for k in range(len(rows[0]["errors"]))]


def _table(title: str, rows: list[dict[str, Any]]) -> str:
    lines = [title, "  1/h   unknowns" + "".join(f"{name:>12} order" for name in _norm_names(rows))]
    for row in rows:
        orders = ["-" if order is None else f"{order:.2f}" for order in row["orders"]]
        cells = (f"{e:12.4e}{o:>6}" for e, o in zip(row["errors"], orders, strict=True))
        lines.append(f"{row['size']:5}{row['unknowns']:11}" + "".join(cells))
    return "\n".join(lines)


def _plot(title: str, rows: list[dict[str, Any]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.2, 4.4), layout="constrained")
    axes = figure.subplots()
    sizes = [row["size"] for row in rows]
    for k, name in enumerate(_norm_names(rows)):
        order = rows[-1]["orders"][k]
        label = name if order is None else f"{name}, order {order:.2f}"
        axes.loglog(sizes, [row["errors"][k] for row in rows], "o-", label=label)
    axes.set(title=title, xlabel="1/h", ylabel="error in the broken seminorm")
    axes.set_xticks(sizes, list(map(str, sizes)))
    axes.set_xticks([], minor=True)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center")
    figure.savefig(path, dpi=130)


def run(arguments: argparse.Namespace) -> str:
    """Solve on each mesh and report."""
    example, m, n = arguments.example, arguments.m, arguments.dim
    if example == 2 and n != 2:
        raise ValueError("Example 2 is posed on the L-shape, so it needs --dim 2.")
    degree = arguments.degree or m
    basix_hm.element(CELLS[n], m, degree=degree)
    basix_hm.register()
    from mpi4py import MPI

    from basix_hm.io.safe_replace import check_writable, staged
    from basix_hm.models.examples import errors
    from basix_hm.parallel.collective import on_all_ranks

    comm = MPI.COMM_WORLD
    title = f"Example {example}, {problem(m, degree, n)}, {comm.size} rank{'s' * (comm.size > 1)}"
    sizes = sorted(set(arguments.sizes or ([2, 4, 8] if n == 3 else [4, 8, 16, 32])))
    rows: list[dict[str, Any]] = []
    if arguments.plot:
        check_writable(comm, arguments.plot.parent)
    for size in sizes:
        start = time.perf_counter()
        row = errors(example, m, n, size, arguments.solver, degree)
        rows.append(row | {"orders": _orders(rows[-1] if rows else None, row)})
        if comm.rank == 0:
            done = "1/h={size}: {unknowns} unknowns, {solver}, {iterations} iterations"
            seconds = time.perf_counter() - start
            print(f"{done.format(**row)}, {seconds:.1f} s", file=sys.stderr, flush=True)
    if arguments.plot:
        with staged(comm, arguments.plot.parent) as stage, on_all_ranks(comm):
            if comm.rank == 0:
                _plot(title, rows, stage / arguments.plot.name)
    if arguments.json:
        about = {"example": example, "m": m, "degree": degree, "dim": n, "ranks": comm.size}
        return json.dumps(about | {"rows": rows})
    return _table(title, rows)

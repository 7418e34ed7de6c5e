"""From a summary to the text of `solve`, `modes` and `buckle`."""

import json
import math
import re
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterable
from typing import Any

from basix_hm.io.formats.contents import conversion_note, printable

Summary = dict[str, Any]
Rows = Iterable[tuple[str, str]]

_NAME_WIDTH = 9
# Of the plain warnings, which any library may give, we pass on that of a guessed curve.
_GUESS = re.compile(".*curved=")


def point(x: list[float]) -> str:
    """Coordinates in brackets. Those that are zero but for rounding print as zero."""
    size = max(map(abs, x))
    return f"({', '.join(f'{c if abs(c) > 1e-12 * size else 0:.6g}' for c in x)})"


def value(number: float, error: float | None = None) -> str:
    """A number, with its error bound if it has one."""
    from basix_hm.accuracy.extrapolation.result import with_bound

    return f"{number:.6e}" if error is None else with_bound(number, error)


def problem(m: int, degree: int, n: int) -> str:
    """The order and the dimension, and the degree unless the element is the paper's."""
    return f"m={m}{f', degree {degree}' * (degree > m)}, dimension {n}"


def opening_rows(summary: Summary) -> Rows:
    """The problem and its size."""
    yield "problem", problem(summary["m"], summary["degree"], summary["dim"])
    plate, material = summary["plate"], "rigidity {rigidity:.6g}, Poisson's ratio {poisson_ratio:g}"
    whole = plate and plate["rigidity"] and material.format(**plate)
    if whole:
        yield "plate", whole
    for region in summary["regions"] if plate else []:
        if (own := material.format(**region)) != whole:
            yield "plate", f"{own} in {' and '.join(region['tags'])}"
    yield "cells", str(summary["cells"])
    yield "unknowns", str(summary["unknowns"])
    if (error := summary.get("estimated_error")) is not None:
        keys = (key.replace("_", " ") for key in ("frequencies", "load_factors") if key in summary)
        what = next(keys, "largest deflection")
        size = f"{error:.1%}" if error >= 0.001 else f"{error:.0e}"
        yield "error", f"about {size} of the {what}, estimated from a higher degree"


def _finite(item: Any) -> Any:
    """JSON has no infinity, so an error bound that is unknown is null."""
    if isinstance(item, dict):
        return {key: _finite(entry) for key, entry in item.items()}
    if isinstance(item, list):
        return list(map(_finite, item))
    return None if isinstance(item, float) and not math.isfinite(item) else item


def reported(
    work: Callable[[Any, Namespace], Summary], rows: Callable[[Summary], Rows], arguments: Namespace
) -> str:
    """Do the work on all ranks, print each warning as a line on stderr, and return the text."""
    from mpi4py import MPI

    from basix_hm.io.mesh_input import OverlapWarning
    from basix_hm.warning import AccuracyWarning

    comm = MPI.COMM_WORLD
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        warnings.simplefilter("always", RuntimeWarning)
        warnings.filterwarnings("always", _GUESS.pattern)
        # Supports are found by `facets`, which overlaps do not harm.
        warnings.simplefilter("ignore", OverlapWarning)
        summary = work(comm, arguments)
    doubts = (
        w
        for w in caught
        if issubclass(w.category, AccuracyWarning | RuntimeWarning) or _GUESS.match(str(w.message))
    )
    summary["warnings"] = list(dict.fromkeys(" ".join(str(w.message).split()) for w in doubts))
    if comm.rank == 0:
        if summary["converted"]:
            note = printable(conversion_note(arguments.mesh, summary["converted"]))
            print(f"basix-hm: note: {note}", file=sys.stderr)
        for warning in summary["warnings"]:
            print(f"basix-hm: warning: {printable(warning)}", file=sys.stderr, flush=True)
    if arguments.json:
        return json.dumps(_finite(summary))
    written = [("written", ", ".join(summary["files"]))] * bool(summary["files"])
    lines = (f"{name:{_NAME_WIDTH}} {row}" for name, row in [*rows(summary), *written])
    return "\n".join(map(printable, lines))

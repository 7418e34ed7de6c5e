"""How honest and how quick `extrapolate` is: `python benchmarks/error_bars.py [part ...]`.

The parts are tuned, other, curved, targets and sooner. Together they take about a quarter of an
hour on one idle core.
It fails if an error is above its bound and there was no warning.
"""

import sys
import time
import warnings
from typing import NamedTuple

import curved_values
import numpy as np
import ufl
from known_values import (
    KINDS,
    corner_solution,
    laplacian,
    pick,
    plate_on_circles,
    round_plate,
    spectrum,
)
from meshes import annulus, start
from run import head, row

import basix_hm

# The kinds of the problems, which take turns, and their numbers, which seed all else. The rule was
# tuned on problems below 2000 and on curved ones below 4100, and on none of the others.
PROBLEMS = {
    "tuned": (KINDS, range(300)),
    "other": (KINDS, range(2000, 2300)),
    "curved": (curved_values.KINDS, range(4100, 4175)),
}
# By dimension, about the most unknowns. Some runs end there, which tests the bound of such a run.
UNKNOWNS = {1: 5_000, 2: 120_000, 3: 120_000}
# Errors below this share are round-off, or the solver's.
ROUND_OFF = 1e-11


class Outcome(NamedTuple):
    """Of one problem. `ratios` are bound / error, where the reference can tell the error."""

    kind: str
    is_lowest: bool
    is_warned: bool
    numbers: int
    misses: int
    ratios: list[float]


def run(kinds, number):
    """Solve a problem to a random tolerance, and print its row."""
    make = kinds[number % len(kinds)]
    case, kind = make(np.random.default_rng(number)), make.__name__.replace("_", " ")
    (m, degree), n = case.element, case.mesh.topology.dim
    rng = np.random.default_rng([number, 1])
    rtol = pick(rng, [1e-2, 1e-3, 1e-4] if degree == m else [1e-3, 1e-4, 1e-5, 1e-6])
    unknowns = laplacian(case.mesh, m, degree)[0].dofmap.index_map.size_global
    max_cells = UNKNOWNS[n] * case.mesh.topology.index_map(n).size_global // unknowns
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = basix_hm.extrapolate(
            case.quantity, case.mesh, rtol=rtol, max_cells=max_cells, **case.options
        )
    is_warned = any(w.category is basix_hm.AccuracyWarning for w in caught)
    exact, doubt = case.reference()
    errors, doubt = abs(result.value - exact), doubt + ROUND_OFF * np.max(np.abs(exact))
    ratios = (result.error[errors > doubt] / errors[errors > doubt]).tolist()
    misses = np.count_nonzero(errors - doubt > result.error)
    row(
        number,
        ", ".join(filter(None, [kind, case.name, "graded" * bool(case.options.get("grade"))])),
        f"{n}, {m}, {degree}",
        f"{rtol:.0e}",
        f"{result.steps[0].cells} to {result.steps[-1].cells}",
        "yes" if is_warned else "no",
        " ".join(f"{ratio:.3g}" for ratio in ratios) + " MISSED" * bool(misses),
    )
    return Outcome(kind, degree == m, is_warned, errors.size, misses, ratios)


def bounds(name):
    """Print a row for each problem, and a summary. Returns the number of unwarned misses."""
    head(name, "problem", "n, m, degree", "rtol", "cells", "warned", "bound / error")
    kinds, numbers = PROBLEMS[name]
    outcomes = [run(kinds, number) for number in numbers]
    groups = {kind: [o for o in outcomes if o.kind == kind] for kind, *_ in outcomes}
    groups["lowest degree"] = [o for o in outcomes if o.is_lowest]
    groups["higher degrees"] = [o for o in outcomes if not o.is_lowest]
    print()
    head(name, "problems", "unwarned", "numbers", "misses", "median bound / error", "warned misses")
    for group, members in (groups | {"all": outcomes}).items():
        quiet = [o for o in members if not o.is_warned]
        misses = sum(o.misses for o in quiet)
        median = float(np.median([ratio for o in quiet for ratio in o.ratios] or np.nan))
        warned = sum(o.misses for o in members) - misses
        row(group, len(members), len(quiet), sum(o.numbers for o in quiet), misses, median, warned)
    print()
    return misses


def targets():
    """A corner, and curved cells at several degrees, to 1e-5."""
    head("to 1e-5", "degree", "unknowns", "error", "bound")

    def report(name, degree, quantity, first, exact, **options):
        unknowns = []

        def counted(domain):
            unknowns.append(laplacian(domain, 2, degree)[0].dofmap.index_map.size_global)
            return quantity(domain)

        result = basix_hm.extrapolate(counted, first, rtol=1e-5, **options)
        row(name, degree, unknowns[-1], abs(result.value / exact - 1)[0], (result.error / exact)[0])

    for size in (1, 2):
        name, first = f"L-shape of {6 * size**2} cells, eigenvalue", start("corner", 2, size)
        report(name, 5, spectrum((2, 5), 1), first, 418.97529, grade=True)
    for hole, conditions in [
        (0, ["clamped"]),
        (0, ["simply_supported"]),
        (0.5, ["clamped", "free"]),
        (0.5, ["simply_supported", "free"]),
    ]:
        for degree in (3, 4, 5):
            (first, snap), name = annulus(hole, 2), f"{'ring' if hole else 'disc'}, {conditions[0]}"
            first = basix_hm.curved_mesh(first, snap, degree)
            quantity = plate_on_circles(degree, hole, conditions, [(hole, 0)])
            exact = round_plate(hole, conditions, [max(hole, 1e-30)])[0]
            report(name, degree, quantity, first, exact, snap=snap)
    print()


def sooner():
    """The time to a bound at the lowest degree and at higher ones, with forms compiled."""
    head("problem", "rtol", "degree", "cells", "bound", "seconds", "times sooner")
    for m, shape, rtol in (2, "box", 1e-6), (3, "box", 1e-6), (3, "corner", 1e-4):
        is_box, times = shape == "box", []
        for degree in (m, m + 2, m + 3, m + 4):

            def quantity(domain, m=m, degree=degree, is_box=is_box):
                V, v, a = laplacian(domain, m, degree)
                L, g = (v * ufl.dx, None) if is_box else (None, corner_solution(domain, 2.5))
                uh = basix_hm.LinearProblem(a, L, [basix_hm.clamped(V, g)]).solve()
                return basix_hm.evaluate(uh, (0.5, 0.5) if is_box else (-0.5, 0.5))[0]

            def timed(grade, quantity=quantity, shape=shape, rtol=rtol):
                first, begin = start(shape, 2, 2 if shape == "box" else 1), time.perf_counter()
                result = basix_hm.extrapolate(quantity, first, rtol=rtol, grade=grade)
                return time.perf_counter() - begin, result

            # The better of two runs, as the first may compile. All degrees grade at the corner.
            seconds, result = min((timed(not is_box) for _ in range(2)), key=lambda pair: pair[0])
            times.append(seconds)
            bound, cells = result.error / abs(result.value), result.steps[-1].cells
            row(f"m={m}, {shape}", rtol, degree, cells, bound, seconds, times[0] / seconds)
    print()


if __name__ == "__main__":
    parts = sys.argv[1:] or [*PROBLEMS, "targets", "sooner"]
    studies = {"targets": targets, "sooner": sooner}
    misses = [bounds(part) if part in PROBLEMS else studies[part]() for part in parts]
    if any(misses):
        sys.exit("An error is above its bound, and there was no warning.")

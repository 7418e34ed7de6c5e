"""Time ours against the mixed method at equal error, for `crystal.py` and `cahn_hilliard.py`.

For each degree a method takes the first mesh that gets within the tolerance, and its best degree
counts. `search` finds those, and `compare` times only them. Times are from the mesh to the energy,
with compiled forms. The stock mixed method has MUMPS and a new Jacobian at each iteration. The
lagged one has the best lag, with the faster of MUMPS and PETSc's own LU.
"""

import sys
import time
from functools import partial
from itertools import product
from statistics import median

from phase_fields import exact, li_wu, mixed
from run import head, row, timed

SIZES = 4, 5, 6, 7, 8, 10, 12, 14, 16, 20, 24, 28, 32, 40, 48, 64
DEGREES = {li_wu: (7, 6, 5, 4), mixed: (6, 5, 4, 3, 2)}
LAGS, PACKAGES = (2, 3, 5, 10, 20, 100), ("petsc", "mumps")
# A degree is given up once it takes this many times as long as the best one for the least error.
HOPELESS = 1.3
# Rounds go on until one more moves the median ratio by less than this part.
STABLE, LEAST_ROUNDS, MOST_ROUNDS = 0.02, 4, 12


def _trial(method, model, energy, **keywords):
    """The processor's seconds and the relative error; infinite if Newton's method fails."""
    start = time.process_time()
    try:
        error = abs(method(model, **keywords)[1] / energy - 1)
    except RuntimeError:
        error = float("inf")
    return time.process_time() - start, error


def _best(method, model, energy, tolerances):
    """For each tolerance, the keywords with which a method meets it soonest."""
    best = dict.fromkeys(tolerances, (float("inf"), None))
    for degree in DEGREES[method]:
        # This run compiles the forms.
        _trial(method, model, energy, size=2, degree=degree)
        for size in SIZES:
            seconds, error = _trial(method, model, energy, size=size, degree=degree)
            for tolerance in tolerances:
                if error < tolerance and seconds < best[tolerance][0]:
                    best[tolerance] = seconds, {"degree": degree, "size": size}
            if error < min(tolerances) or seconds > HOPELESS * best[min(tolerances)][0]:
                break
    return {tolerance: keywords for tolerance, (_, keywords) in best.items()}


def search(model, tolerances):
    """Print the choices that `compare` takes."""
    energy = exact(model)
    ours, theirs = (_best(method, model, energy, tolerances) for method in (li_wu, mixed))
    for tolerance in tolerances:
        trials = []
        for lag, package in product(LAGS, PACKAGES):
            keywords = theirs[tolerance] | {"lag": lag, "package": package}
            seconds, error = _trial(mixed, model, energy, **keywords)
            trials.append((error > tolerance, seconds, {"lag": lag, "package": package}))
        print(f"{tolerance:.0e}: {ours[tolerance], theirs[tolerance], min(trials)[2]},", flush=True)


def compare(model, choices):
    """`choices` has for each tolerance the keywords of ours, the mixed method and its lag."""
    energy = exact(model)
    head("tolerance", "method", "degree", "unknowns", "error", "seconds", "over ours", "rounds")
    for tolerance, (ours, stock, lag) in choices.items():
        runs = {
            "basix_hm": partial(li_wu, model, **ours),
            "mixed": partial(mixed, model, **stock),
            "lagged": partial(mixed, model, **stock, **lag),
        }
        # The first round compiles the forms. In the others the methods take turns.
        results, rounds, ratios = [run() for run in runs.values()], [], [0.0]
        while len(rounds) < MOST_ROUNDS:
            rounds.append([timed(run)[0] for run in runs.values()])
            ratios.append(median(seconds[1] / seconds[0] for seconds in rounds))
            if len(rounds) >= LEAST_ROUNDS and abs(ratios[-2] / ratios[-1] - 1) < STABLE:
                break
        for i, ((name, run), (unknowns, found)) in enumerate(
            zip(runs.items(), results, strict=True)
        ):
            figures = median(r[i] for r in rounds), median(r[i] / r[0] for r in rounds), len(rounds)
            error = abs(found / energy - 1)
            row(f"{tolerance:.0e}", name, run.keywords["degree"], unknowns, error, *figures)


def main(sections, usual):
    """Run the sections that the command line names, or else the usual ones."""
    if unknown := set(sys.argv[1:]) - set(sections):
        sys.exit(f"Unknown section {unknown.pop()}. There are: {', '.join(sections)}.")
    for title in sys.argv[1:] or usual:
        print(f"\n## {title}\n")
        sections[title]()

"""The limit of a sequence of values on meshes that halve h, and a bound on its error.

The error of the last value is the sum of the changes to come. If they shrink by a ratio r, that is
the last change over r - 1. The rule takes r from the last three changes, whatever the degree:

1. One change can be small by chance. So the last one counts at least as much as each of the two
   before it, shrunk at the mean ratio. That ratio is at most the best that the element can give.
2. If the two ratios agree, the bound is `SAFETY` times the changes to come.
3. Otherwise, as at a point that lies elsewhere in its cell on each mesh, the bound is also at least
   `ERRATIC` times the last change.
4. Richardson's step removes c h^2, which leads at the lowest degree and on a curve's chords. Its
   results are bounded in the same way. If the ratios are 4, they are taken where their bound is
   smaller. If they converge slowly, h^2 has hidden a slower term, and their bound counts too.
5. If the ratios are small and steady, as at a corner, the changes to come are added to the value.
   That halves the bound, which still covers their sudden end, as at a point just off a vertex.

No higher power is extrapolated, as little is left to gain. The numbers below were tuned with
`benchmarks/error_bars.py`.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

# Two changes are the least that can show convergence.
FEWEST_TERMS = 3
# The ratio may still fall, when a slower term comes to the fore.
SAFETY = 3
# Two terms of opposite sign change little just where their sum turns.
ERRATIC = 4
# Changes that shrink by less, an order of 0.2, do not settle. No order above 5 is relied on.
SLOWEST, FASTEST = 1.15, 32
# Ratios within this factor agree. Steady ones, and those that count as 4, are within the second.
AGREE, STEADY = 2, 1.07
# On a simply supported curve a term in h^3 keeps the ratios this far from 4 for many meshes.
ON_CURVES = 1.5
# A smaller ratio is slower than that of h^2 beyond doubt.
SLOW = 3
# An erratic error can hide below this share of Richardson's step: after three meshes, and more.
HIDDEN = 1 / 5, 1 / 50
# There is none if the changes of Richardson's results shrink this much, three times running.
SMOOTH = 8
# Changes below this share of the value may be round-off or the solver's error, which do not shrink.
NOISE = 1e-6
# Round-off, or the error of an iterative solver, may end a fast convergence at this share, unless
# the changes have already passed it. No bound is below the second.
LIKELY_ROUNDING, ROUNDING = 2e-9, 1e-12


class Limit(NamedTuple):
    """An estimate of a limit, the bound on its error, and the observed order of the sequence."""

    value: complex
    error: float
    order: float


@np.errstate(all="ignore")
def limit_of(
    terms: Floats,
    noise: float = 0,
    fastest: float = FASTEST,
    slowest: float = np.inf,
    is_curved: bool = False,
) -> Limit:
    """Extrapolate a sequence. The bound is infinite if it does not settle.

    Args:
        terms: The values on all meshes, from the coarsest.
        noise: The size below which a value may be all round-off.
        fastest: The largest ratio that can last.
        slowest: The ratio of a term that is known to be there, though others may hide it.
        is_curved: Whether straight cells approach a curve, so that c h^2 is sure to lead.
    """
    if len(terms) < FEWEST_TERMS:
        return Limit(terms[-1], np.inf, np.nan)
    changes = np.diff(terms)
    ratios, steps = _ratios(changes)[-2:], changes / 3
    improved = terms[1:] + steps
    improved_ratios = _ratios(np.diff(improved))
    bound = _bound(changes, slowest, min(fastest, FASTEST))
    improved_bound = _bound(np.diff(improved), slowest, FASTEST)
    if len(terms) > FEWEST_TERMS and 1 < improved_ratios[-1] < SLOW:
        bound = max(bound, improved_bound)
    candidates = [(bound, terms[-1])]
    near = ON_CURVES if is_curved and len(terms) > FEWEST_TERMS else STEADY
    # For an element that is known to be faster, one ratio of 4 may well be chance.
    is_sure = len(ratios) > 1 or is_curved or not 4 < fastest < np.inf
    if is_sure and all((4 / near < ratios) & (ratios < 4 * near)):
        is_smooth = np.count_nonzero(improved_ratios[-3:] > SMOOTH) == 3
        hidden = 0 if is_smooth else HIDDEN[len(ratios) - 1] * abs(steps[-1])
        candidates.append((max(improved_bound, hidden), improved[-1]))
    elif len(ratios) == 2 and SLOWEST < ratios.max() < min(SLOW, STEADY * ratios.min()):
        candidates.append((bound / 2, terms[-1] + changes[-1] / (ratios[-1] - 1)))

    # Noise need not shrink. It may be all that changes, or all that there is.
    change, size = abs(changes[-2:]).max(), abs(terms[-FEWEST_TERMS:]).max()
    if change <= NOISE * size:
        candidates.append((max(ERRATIC, SAFETY / (slowest - 1)) * change, terms[-1]))
    elif (size < ERRATIC * change or size <= NOISE * noise) and ERRATIC * size <= noise:
        candidates.append((ERRATIC * size, terms[-1]))

    error, value = min(candidates)
    error = max(error, min(LIKELY_ROUNDING * size, change))
    order = np.log2(ratios[-1]) if 1 < ratios[-1] < np.inf else np.nan
    return Limit(value, error + ROUNDING * abs(value), order)


def _ratios(changes: Floats) -> Floats:
    """How many times smaller each change is than the one before."""
    return changes[:-1] / changes[1:]


def _bound(changes: Floats, slowest: float, fastest: float) -> float:
    """A bound on the sum of all changes that follow these: points 1 to 3 of the rule."""
    changes = changes[-3:]
    sizes, ratios = abs(changes), np.minimum(_ratios(changes), FASTEST)
    if len(ratios) == 0:
        return max(ERRATIC, SAFETY / (slowest - 1)) * sizes[0]
    mean = min((sizes[0] / sizes[-1]) ** (1 / len(ratios)), fastest)
    ratio = min(mean, ratios[-1]) if ratios[-1] > 1 else mean
    if not ratio > SLOWEST:
        return np.inf
    last = max(sizes[::-1] / mean ** np.arange(len(sizes)))
    agree = len(ratios) == 2 and 0 < ratios.max() < AGREE * ratios.min()
    return last * max(SAFETY / (min(ratio, slowest) - 1), 0 if agree else ERRATIC)

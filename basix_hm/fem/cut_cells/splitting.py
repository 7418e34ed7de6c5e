"""Divide pieces until a formula is smooth in each, and integrate it over the parts.

A piece is cut along a jump once that is nearly flat in it, and is halved until then. So a patch
with straight sides is integrated exactly, however narrow it is.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from basix_hm.fem.cut_cells.formula import INSET, Formula, probes, ranges
from basix_hm.fem.cut_cells.pieces import Integrands, Pieces

# This many halvings resolve a round patch of a ten-thousandth of a cell's width.
_HALVINGS = 18
# The chords of a circle miss its area by about this many times the square of their bulge over the
# range of its level. About so many pieces around a peak share its error.
_SAFETY = 10
# Most parts are below this share of their cell's width, and there a rule of this degree will do.
_SMALL, _LOW = 0.3, 5


class Effort(NamedTuple):
    """The relative error to aim at, and how many pieces all halving may make for it."""

    tolerance: float
    pieces: int


class Split(NamedTuple):
    """The parts of some pieces, and in each origin the volume that may be on the wrong side."""

    parts: Pieces
    slack: NDArray[np.float64]

    @np.errstate(all="ignore")
    def integrals(self, integrands: Integrands, degree: int) -> tuple[NDArray[Any], NDArray[Any]]:
        """For each origin the integrals, and how far apart their means are in its parts."""
        is_small = np.ptp(self.parts.corners, axis=1).max(axis=1) < _SMALL
        large, small = self.parts[~is_small], self.parts[is_small]
        found = large.integrals(integrands, degree), small.integrals(integrands, min(degree, _LOW))
        integrals, volumes = map(np.concatenate, zip(*found, strict=True))
        origins = np.append(large.origins, small.origins)
        # A point may hit a singularity.
        integrals[~np.isfinite(integrals)] = 0
        shape = len(self.slack), integrals.shape[1]
        means, sums = integrals / volumes[:, None], np.zeros_like(integrals, shape=shape)
        np.add.at(sums, origins, integrals)
        one_mean, steps = np.zeros_like(sums), np.zeros(shape)
        one_mean[origins[volumes > 0]] = means[volumes > 0]
        np.fmax.at(steps, origins, abs(means - one_mean[origins]))
        return sums, steps


@np.errstate(all="ignore")
def split(
    formula: Formula,
    pieces: Pieces,
    origins: int,
    effort: Effort,
    of_interest: Callable[[NDArray[Any]], NDArray[Any]] = np.asarray,
) -> Split:
    """Resolve the formula in some pieces, whose origins are below that number.

    `of_interest` turns its values (..., 1) into the integrands (..., kinds) that will be wanted.
    """
    d, points = pieces.d, probes(pieces.d)
    done: list[Pieces] = []
    slack, settled, left = np.zeros(origins), 0.0, effort.pieces
    # The switches before this one need no more cut in a piece.
    next_switch = np.zeros(len(pieces), int)
    while len(pieces):
        X, volumes = pieces.reference_points(points), pieces.volumes(points[-1:])
        is_cut, switch, levels, bends = _first_jump(formula.levels(pieces.cells, X), next_switch, d)
        values = of_interest(formula.values(pieces.cells, X))
        at_worst = of_interest(formula.at_worst(pieces.cells, X))
        # What a steep function may hide in each piece, as a share of the whole integral.
        sizes = np.nan_to_num(abs(values[:, -1]) * volumes, posinf=0)
        hidden = np.fmax.reduce(abs(at_worst - values), axis=1) * volumes
        shares = np.fmax.reduce(hidden / (settled + sizes.sum(axis=0)), axis=1)
        errors = np.nan_to_num(_SAFETY * np.where(is_cut, bends**2, shares))

        is_halved = np.zeros(len(pieces), bool)
        if len(done) < _HALVINGS + len(formula.switches):
            worst = np.argsort(-errors)[: left // 2**d]
            is_halved[worst] = errors[worst] > effort.tolerance
            left -= 2**d * is_halved.sum()
        # What is not halved is cut or done, whether it is resolved or not.
        unsure = np.where(is_cut, bends, errors > effort.tolerance) * ~is_halved
        np.add.at(slack, pieces.origins, unsure * volumes[:, 0])
        is_done, is_cut = ~(is_cut | is_halved), is_cut & ~is_halved
        done.append(pieces[is_done])
        settled += sizes[is_done].sum(axis=0)
        sides, parents = pieces[is_cut].cut(levels[is_cut])
        next_switch = np.append(switch[is_cut][parents] + 1, next_switch[is_halved].repeat(2**d))
        pieces = sides.joined([pieces[is_halved].halved()])
    return Split(pieces.joined(done), slack)


def _first_jump(levels: NDArray[Any], next_switch: NDArray[Any], d: int) -> tuple[Any, ...]:
    """From the levels (pieces, probes, switches), the first switch that acts in each piece.

    Returns:
        Whether there is one, its number, its level at the corners, and its bulge over its range.
    """
    low, high, bulges = ranges(levels.swapaxes(0, 1), d)
    acts = (low < 0) & (high > 0) & (np.arange(levels.shape[2]) >= next_switch[:, None])
    rows, switch = np.arange(len(levels)), acts.argmax(axis=1)
    near_corners, centre = levels[rows, : d + 1, switch].real, levels[rows, -1:, switch].real
    mean = near_corners.mean(axis=1, keepdims=True)
    # With the mean of a parabola added, the cuts fall on both sides of a curve, and errors cancel.
    at_corners = near_corners - INSET * mean + (centre - mean) * (d + 1) / (d + 2)
    return acts.any(axis=1), switch, at_corners, (bulges / (high - low))[rows, switch]

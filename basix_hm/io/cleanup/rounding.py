"""How many digits a file gives its coordinates."""

import numpy as np
from numpy.typing import NDArray

# Numbers of fewer digits were typed, and are exact. More digits are as good as all.
_FEWEST_DIGITS, _MOST_DIGITS = 4, 12
# Text may spell out a number of single precision with so many digits.
_SINGLE_DIGITS = 9
# A mesher's arithmetic errs by this part of the largest coordinate.
_ARITHMETIC = 1e-11
_SAMPLE = 10_000


def _last_place(values: NDArray[np.float64]) -> float:
    """The unit of the last digit of some positive numbers, or 0 if they seem to be exact."""
    exponents = np.floor(np.log10(values))
    digits = np.full(len(values), _MOST_DIGITS + 1)
    for count in range(_MOST_DIGITS, 0, -1):
        scaled = values * 10 ** (count - 1 - exponents)
        digits[abs(scaled - scaled.round()) <= 4 * np.spacing(scaled)] = count
    most = digits.max(initial=0)
    if not _FEWEST_DIGITS <= most <= _MOST_DIGITS:
        return 0.0
    single = np.finfo(np.float32).eps * values.max() * (most <= _SINGLE_DIGITS)
    return max(10 ** (exponents[digits == most].max() + 1 - most), single)


def rounding_of(points: NDArray[np.float64]) -> float:
    """How far the coordinates of a file may be from those that were meant."""
    largest = abs(points).max()
    x = points[:: 1 + len(points) // _SAMPLE].ravel()
    x = x[abs(x) > _ARITHMETIC * largest]
    single = np.finfo(np.float32).eps * largest * (x.astype(np.float32) == x).all()
    # In fields of a fixed width, a minus sign takes the place of a digit.
    return max(_last_place(x[x > 0]), _last_place(-x[x < 0]), single, _ARITHMETIC * largest)

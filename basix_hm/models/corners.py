"""How a plate's deflection behaves at a corner: as r^(1 + s) F(angle) (Williams, 1952).

The moments then go as r^(s - 1), and the shear as r^(s - 2). Edges, supports and steps in the
stiffness divide the plate round the corner into wedges. In each, F is a sum of the sines and
cosines of (s + 1) and (s - 1) times the angle. The exponents s are those for which some F meets the
conditions on all rays, so they are the zeros of a determinant. They may be complex.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from basix_hm.models.structure import Kind

Complex = NDArray[np.complexfloating]

# The imaginary parts of the exponents that matter are well below this.
_HEIGHT = 1.5
# The heights along the sides of the contour. They crowd where real exponents may lie close to it.
_SIDE = np.append(0, np.geomspace(1e-4, _HEIGHT, 100))


class Ray(NamedTuple):
    """The condition on a line that starts at the corner, and whether it is the plate's edge."""

    kind: Kind = Kind.FREE
    is_outer: bool = False


class Wedge(NamedTuple):
    """The plate between two rays, anticlockwise. The angle is in radians."""

    first: Ray
    last: Ray
    angle: float
    rigidity: float
    poisson_ratio: float

    def traces(self, s: Complex, angle: float) -> Complex:
        """F, F', the effective shear force and the bending moment: (4, exponents, 4 parts of F)."""
        s, nu = s[:, None], self.poisson_ratio
        waves, phases = s + [1, 1, -1, -1], np.pi / 2 * np.array([0, 1, 0, 1])
        F = [waves**k * np.sin(waves * angle + phases + k * np.pi / 2) for k in range(4)]
        shear = F[3] + ((s + 1) ** 2 + (1 - nu) * s * (s - 1)) * F[1]
        moment = F[2] + (s + 1) * (1 + nu * s) * F[0]
        return np.array([F[0], F[1], self.rigidity * shear, self.rigidity * moment])


def _conditions(fan: tuple[Wedge, ...], s: Complex) -> Complex:
    """Their matrix for each s. The last wedge borders on the first, unless it ends at an edge."""

    def traces(k: int, angle: float) -> Complex:
        values = np.zeros((4, len(s), len(fan), 4), complex)
        values[:, :, k] = fan[k].traces(s, angle)
        return values.reshape(4, len(s), -1)

    rows = []
    for k, wedge in enumerate(fan):
        after, before = traces(k, 0), traces(k - 1, fan[k - 1].angle)
        for order in (0, 1):
            # Either the deflection or the slope is held, or the force that works on it balances.
            if wedge.first.is_outer:
                for side, ray in ((after, wedge.first), (before, fan[k - 1].last)):
                    rows.append(side[order if order in ray.kind.orders(2) else order + 2])
            elif order in wedge.first.kind.orders(2):
                rows += [after[order], before[order]]
            else:
                rows += [(after - before)[order], (after - before)[order + 2]]
    return np.stack(rows, axis=1)


@cache
def count_exponents(fan: tuple[Wedge, ...], low: float, high: float) -> int:
    """How many have a real part in a range, which must not hold 0 or 1.

    By the argument principle. The exponents come in conjugate pairs, so half the contour will do.
    """
    top = np.linspace(high, low, len(_SIDE)) + 1j * _HEIGHT
    contour = np.concatenate([high + 1j * _SIDE, top, low + 1j * _SIDE[::-1]])
    phases = np.linalg.slogdet(_conditions(fan, contour)).sign
    return round(np.angle(phases[1:] / phases[:-1]).sum() / np.pi)

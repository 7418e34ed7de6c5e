"""The choices that trade iterations against their cost. Each is the fastest that was measured."""

from typing import NamedTuple

from basix_hm.reference.key import ElementKey

# The coarsest level is nearly dense, and one rank factorises it.
_MOST_COARSEST = 1000
# With more boxes along an axis, the coarsest solve of a high order would lose too many digits.
_MOST_BOXES = 11


class Tiles(NamedTuple):
    """Patches of (stride + overlap)^n splines, one every `stride` along each axis."""

    stride: int
    overlap: int


class Tuning(NamedTuple):
    """The choices for one problem.

    Attributes:
        degree: That of the splines.
        spacing: That of the finest splines, in cells.
        coarsest: The most splines on the level that is factorised.
        star: The patch at each vertex: "closed" has all DOFs of the cells round it, "open" only
            those on entities that touch it. None sweeps single unknowns.
        stars: How many of those, at neighbouring vertices, make one patch.
        sweeps: On the Li-Wu level, before and again after the coarse correction.
        tiles: The patches of splines, or None for single ones.
        spline_sweeps: As `sweeps`, on the spline levels.
    """

    degree: int
    spacing: float
    coarsest: int
    star: str | None = None
    stars: int = 1
    sweeps: int = 1
    tiles: Tiles | None = None
    spline_sweeps: int = 1


def tuning(key: ElementKey, has_penalty: bool) -> Tuning:
    """The choices for an element.

    Several layers (m > n), a penalty on jumps or at points, and a higher degree all make some
    combinations of DOFs far stiffer than others. Only patches can move the soft ones.
    """
    m, n = key.m, key.n
    has_stiff_layers = m > n or has_penalty
    if key.is_lowest and not has_stiff_layers:
        if n < 3:
            return Tuning(m, spacing=2.0, coarsest=20**n, sweeps=2, spline_sweeps=2)
        return Tuning(m, spacing=1.25, coarsest=_MOST_COARSEST, sweeps=3)

    # The higher the element's degree, the more energy it finds in the seams of the splines.
    # In 3D each further degree doubles the splines on a box.
    p = max(m, min(key.subdegree - 1, m + (1 if n == 3 else 2)))
    coarsest = min((_MOST_BOXES + p) ** n, _MOST_COARSEST)
    if n == 3:
        # A closed star has several hundred DOFs here, and above the lowest degree an open one has.
        stars = 4 if key.is_lowest else 1
        return Tuning(p, 1.0, coarsest, star="open", stars=stars, tiles=Tiles(4, 1))
    star = "closed" if has_stiff_layers else "open"
    return Tuning(p, 1.0, coarsest, star, stars=4 if m <= 4 else 19, tiles=Tiles(8, 2))

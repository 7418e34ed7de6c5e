"""Pictures of functions. Ranks fill in pixels, so the mesh is never gathered."""

from collections.abc import Mapping
from itertools import combinations
from math import prod
from os import PathLike
from pathlib import Path

import numpy as np
from dolfinx.mesh import Mesh
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from basix_hm.fem.extremes import extremes, shown, within
from basix_hm.fem.pointwise.admission import converging
from basix_hm.fem.pointwise.sampler import Sampler
from basix_hm.io.fields import KINDS, Fields, named
from basix_hm.io.pictures.outlines import bounding_box, facet_lines, outline
from basix_hm.io.pictures.panels import Field, Points, Scene, View, draw, peak
from basix_hm.io.safe_replace import staged
from basix_hm.mesh.frame import frame_of
from basix_hm.mesh.locating import Located, owned_cells_at
from basix_hm.parallel.collective import on_all_ranks

# Samples along the longest side, by dimension; the shorter side gets at least a quarter.
_PIXELS = {1: 2000, 2: 400, 3: 160}
_DOTS_PER_INCH = 160
# A slice this near to a side of the box, in parts of the box, would show only the boundary data.
_SKIN = 0.02
# The colours leave out the flanks of a singular peak, up to this part of the box's longest side.
_FLANKS = 0.05


def _views(mesh: Mesh, box: Points, through: Points) -> list[View]:
    """What to show: in 3D, slices through a point, or through the middle if it lies on a side."""
    n, sides, views = mesh.topology.dim, box[1] - box[0], []
    is_inside = abs(through - box.mean(axis=0)) < (0.5 - _SKIN) * sides
    centre = np.where(is_inside, through, box.mean(axis=0))
    for axes in combinations(range(n), min(n, 2)):
        lengths = sides[list(axes)]
        counts = np.rint(_PIXELS[n] * np.maximum(lengths / lengths.max(), 0.25)).astype(int)
        x = np.zeros((*counts[::-1], 3))
        x[..., :n] = centre
        for i, t in zip(
            axes, np.meshgrid(*[(np.arange(k) + 0.5) / k for k in counts]), strict=True
        ):
            x[..., i] = box[0, i] + t * sides[i]
        cut = (3 - sum(axes), float(centre[3 - sum(axes)])) if n == 3 else None
        views.append(View(axes, cut, x, outline(mesh, cut) if n > 1 else None))
    return views


def _pixels(u: Sampler, view: View, found: Located) -> Points:
    """What is shown of u in a view, whose pixels were `found` in cells; else NaN. Collective."""
    values, pixels = shown(u, found.cells, found.X[:, None])[:, 0], view.x.shape[:-1]
    sums = [np.bincount(found.points, weights, prod(pixels)) for weights in (values, None)]
    total, count = u.mesh.comm.allreduce(np.array(sums, dtype=float))
    return (total / np.where(count > 0, count, np.nan)).reshape(pixels)


def _without_peaks(field: Field, singular: Points, box: Points) -> Field:
    """The field with the ends of its scale moved in from singular peaks, to cover the rest."""
    n, radius = box.shape[1], _FLANKS * np.ptp(box, axis=0).max()
    pairs = zip(field.views, field.values, strict=True)
    values = np.concatenate([v[~within(radius, view.x[..., :n], singular)] for view, v in pairs])
    if len(values := values[np.isfinite(values)]) == 0:
        return field
    ends = zip((field.low, field.high), (values.min(), values.max()), strict=True)
    low, high = (other if within(radius, x, singular) else own for (own, x), other in ends)
    return field._replace(scale=(low, high), singular=singular)


def _fields(
    mesh: Mesh, box: Points, functions: dict[str, Expr], singular: Mapping[str, ArrayLike]
) -> list[Field]:
    fields: list[Field] = []
    n = mesh.topology.dim
    for name, expression in functions.items():
        low, high = extremes(u := converging(expression, mesh))
        if not fields or n == 3:
            views = _views(mesh, box, peak(low, high).x)
            found = [owned_cells_at(mesh, view.x.reshape(-1, 3)) for view in views]
        values = [_pixels(u, *pair) for pair in zip(views, found, strict=True)]
        label, scale = f"|{name}|" if u.shape else name, (low.value, high.value)
        field = Field(label, views, values, low, high, scale, np.zeros((0, n)))
        if np.size(points := singular.get(name, ())):
            field = _without_peaks(field, _marked_points(points, n), box)
        fields.append(field)
    return fields


def _labelled(name: str, marks: Mapping[str, ArrayLike] | None) -> Mapping[str, ArrayLike]:
    if marks is not None and not isinstance(marks, Mapping):
        raise TypeError(f'{name} needs a label for the legend, as in {name}={{"label": ...}}.')
    return marks or {}


def _marked_points(x: ArrayLike, n: int) -> Points:
    if n > 1 and np.atleast_1d(x).shape[-1] < n:
        raise ValueError(f"Each point to mark needs {n} coordinates.")
    return np.reshape(x, (-1, n if n == 1 else np.shape(x)[-1]))[:, :n]


def save(mesh: Mesh, figure: Figure | None, path: Path) -> None:
    """Save rank 0's figure, in the format of the suffix. Collective."""
    with staged(mesh.comm, path.parent) as stage, on_all_ranks(mesh.comm):
        if figure:
            figure.savefig(stage / path.name, dpi=_DOTS_PER_INCH, bbox_inches="tight")


def plot(
    uh: Fields,
    filename: str | PathLike[str] | None = None,
    *,
    title: str = "",
    edges: Mapping[str, ArrayLike] | None = None,
    points: Mapping[str, ArrayLike] | None = None,
    singular: ArrayLike | Mapping[str, ArrayLike] = (),
) -> Figure | None:
    """Draw fields as a curve in 1D, a colour map in 2D or three slices in 3D. Collective.

    Each field gets a panel, in which its extreme value is circled. In 3D the slices pass through
    that point, unless it lies on a side of the bounding box. Colours diverge from zero if both
    signs matter. A slender domain is stretched to a fifth of its length, and the axis says so.

    Args:
        uh: A function of any element or a UFL expression, or a list of them on one mesh, or a dict
            of them by their names. The picture shows the real part of a scalar, and the norm of a
            vector or a tensor.
        filename: The file to save, in any format of Matplotlib. By default the picture is shown.
        title: The heading of the picture.
        edges: For each label in the legend, the facets to mark in 1D or 2D.
        points: For each label in the legend, the points to mark, with shape (count, n).
        singular: The points (count, n) where the fields are infinite, or a dict of those for some
            names. They are marked, and the colours are scaled to the rest.

    Returns:
        The figure on rank 0, and None on the others.

    Raises:
        TypeError: If `uh` is none of these, or if marks have no labels.
        ValueError: If a function is mixed or on another mesh, if `evaluate` would refuse an
            expression, if a point has too few coordinates, or if the suffix or a name in
            `singular` is unknown.
        OSError: If the file cannot be written.

    Example:
        >>> mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> V = dolfinx.fem.functionspace(mesh, basix_hm.element("triangle", 2, degree=4))
        >>> w = dolfinx.fem.Function(V, name="w")
        >>> w.interpolate(lambda x: x[0] ** 2 * x[1])
        >>> figure = basix_hm.plot(w, "w.png", points={"gauge": [(0.5, 0.5)]})
        >>> figure = basix_hm.plot({"w": w, "M_xx": -w.dx(0, 0)}, "moment.png")
    """
    mesh, functions = named(uh, f"plot takes {KINDS}, and then a file name")
    n = mesh.topology.dim
    if not isinstance(singular, Mapping):
        singular = dict.fromkeys(functions, singular)
    if unknown := [name for name in singular if name not in functions]:
        raise ValueError(f"singular names {unknown[0]!r}, but the fields are {list(functions)}.")
    edges, points = _labelled("edges", edges), _labelled("points", points)
    scene = Scene(
        bounding_box(mesh),
        frame_of(mesh),
        {label: facet_lines(mesh, np.asarray(f)) for label, f in edges.items() if n < 3},
        {label: _marked_points(x, n) for label, x in points.items() if np.size(x)},
    )
    fields, figure = _fields(mesh, scene.box, functions, singular), None
    with on_all_ranks(mesh.comm):
        if mesh.comm.rank == 0:
            if filename is None:
                from matplotlib import pyplot

            figure = (Figure if filename else pyplot.figure)(layout="compressed")
            draw(figure, scene, fields, title)
            if filename is None:
                pyplot.show()
    if filename is not None:
        save(mesh, figure, Path(filename))
    return figure

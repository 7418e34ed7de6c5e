"""Draw sampled functions with Matplotlib, in one process."""

import re
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import TwoSlopeNorm
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.lines import Line2D
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator, ScalarFormatter
from numpy.typing import NDArray
from scipy import ndimage

from basix_hm.fem.extremes import PEAK_RADIUS, Extreme, within
from basix_hm.mesh.frame import Frame

Points = NDArray[np.float64]

# Sizes in inches: the long side of one map, and of one among several; and what surrounds a map.
_LARGE, _SMALL, _MARGINS = 4.6, 3.5, np.array([1.9, 1.05])
_LEGEND_ENTRY = 1.6
# Maps that are lower than this part of their width go below each other.
_WIDE = 0.4
# A map that is longer than this many widths is stretched across.
_SLENDER = 5
# Colours diverge from zero if both signs reach this part of the largest value.
_BOTH_SIGNS = 0.05
# A function that varies by less than this part of its size is constant but for rounding.
_CONSTANT = 1e-9
# An extreme is placed to about this part of the mesh's size, so a coordinate below it prints as 0.
_PLACED = 1e-6
# Values are continued so many pixels past the outline, which then cuts them sharply.
_BLEED = 3
_CONTOURS = 10
# The two peaks of a symmetric mode differ by less than this, relatively.
_TIE = 1e-6

# By label: the colour, the dashes and the width of a line, and the colour and the shape of a point.
_EDGE_STYLES: dict[str, Any] = {
    "clamped": ("black", "-", 2.5),
    "simply supported": ("C3", "-", 2.5),
    "symmetry": ("C1", ":", 2.5),
    "region": ("dimgrey", "-", 0.6),
}
_POINT_STYLES = {"point support": ("black", "^"), "point load": ("white", "X")}


class View(NamedTuple):
    """A curve, a map or a slice.

    Attributes:
        axes: The one or two axes of the mesh that it shows.
        cut: In 3D, the other axis and the level of the slice.
        x: The centres of the pixels, with shape (rows, columns, 3) or (pixels, 3).
        outline: The boundary, in 2D and 3D.
    """

    axes: tuple[int, ...]
    cut: tuple[int, float] | None
    x: Points
    outline: Path | None


class Field(NamedTuple):
    """What one function or expression shows.

    Attributes:
        label: Its name.
        views, values: Its values in each view, which are NaN outside the mesh.
        low, high: Its extremes.
        scale: The range of values that the colours cover.
        singular: The points (count, n) whose peaks lie beyond that.
    """

    label: str
    views: list[View]
    values: list[NDArray[np.float64]]
    low: Extreme
    high: Extreme
    scale: tuple[float, float]
    singular: Points


class Scene(NamedTuple):
    """What all panels share: the mesh's box (2, n), and marks by their labels."""

    box: Points
    frame: Frame
    edges: dict[str, Points]
    points: dict[str, Points]


def peak(low: Extreme, high: Extreme) -> Extreme:
    """The extreme of the larger magnitude; of a mode's two, the positive one."""
    return low if -low.value > (1 + _TIE) * high.value else high


def _colours(field: Field) -> dict[str, Any]:
    low, high = field.scale
    size = max(abs(low), abs(high))
    if not np.isfinite(size):
        return {}
    if min(-low, high) > _BOTH_SIGNS * size:
        if len(field.singular):
            # The flanks of peaks of one sign would still leave the other sign pale.
            return {"cmap": "coolwarm", "norm": TwoSlopeNorm(0, low, high)}
        return {"cmap": "coolwarm", "vmin": -size, "vmax": size}
    room = (0.1 * size or 1) * (high - low <= _CONSTANT * size)
    return {"cmap": "viridis", "vmin": low - room, "vmax": high + room}


def _shape(scene: Scene, view: View) -> tuple[float, bool]:
    """The height of a map over its width, and whether that stretches it."""
    width, height = np.ptp(scene.box, axis=0)[list(view.axes)]
    ratio = float(np.clip(height / width, 1 / _SLENDER, _SLENDER))
    return ratio, bool(ratio != height / width)


def _map(panel: Axes, scene: Scene, field: Field, view: View, values: Points) -> AxesImage:
    (i, j), names = view.axes, scene.frame.names
    if (outside := np.isnan(values)).any() and not outside.all():
        distance, nearest = ndimage.distance_transform_edt(outside, return_indices=True)
        values = np.where(distance <= _BLEED, values[tuple(nearest)], np.nan)
    extent = (*scene.box[:, i], *scene.box[:, j])
    image = panel.imshow(
        values,
        origin="lower",
        extent=extent,
        aspect="auto",
        interpolation="bilinear",
        **_colours(field),
    )
    border = panel.add_patch(
        PathPatch(view.outline or Path(np.zeros((1, 2))), fill=False, linewidth=0.8, zorder=3)
    )
    image.set_clip_path(border)
    low, high = field.scale
    if high - low > _CONSTANT * max(abs(low), abs(high)) and not outside.all():
        # Levels at the extremes, as zero on a clamped edge is, would draw noise.
        levels = np.array(MaxNLocator(_CONTOURS).tick_values(low, high))
        levels = levels[abs(levels - (low + high) / 2) < 0.48 * (high - low)]
        levels = levels[abs(levels) > _CONSTANT * (high - low)]
        style: dict[str, Any] = {"colors": "white", "linewidths": 0.4, "linestyles": "solid"}
        panel.contour(view.x[..., i], view.x[..., j], values, levels, **style).set_clip_path(border)

    ratio, is_stretched = _shape(scene, view)
    panel.set_box_aspect(ratio)
    stretched = " (stretched)" * is_stretched
    panel.set(
        xlabel=names[i] + stretched * (ratio > 1),
        ylabel=names[j] + stretched.replace(" ", "\n") * (ratio < 1),
    )
    for axis, k, length in ((panel.xaxis, i, min(1, 1 / ratio)), (panel.yaxis, j, min(1, ratio))):
        axis.set_major_locator(
            MaxNLocator(max(1, round(5 * length + 0.1)), steps=[1, 2, 2.5, 5, 10])
        )
        room = 0.03 * np.ptp(scene.box[:, k]) * np.array([-1, 1])
        panel.set(**{f"{axis.axis_name}lim": scene.box[:, k] + room})
    panel.spines[["top", "right"]].set_visible(False)
    return image


def _mark(panel: Axes, scene: Scene, field: Field, view: View) -> dict[str, Line2D]:
    """Draw the supports, the loads and the extreme, and return the legend's entries."""
    axes, entries = list(view.axes), {}

    def dots(x: Points, **style: Any) -> Line2D:
        if view.cut:
            x = x[np.isclose(x[:, view.cut[0]], view.cut[1], 0, _CONSTANT * np.ptp(scene.box))]
        coordinates = x[:, [axes[0], axes[-1]]].T
        if len(axes) == 1 and (is_inside := np.isfinite(curve := field.values[0])).any():
            coordinates[1] = np.interp(x[:, 0], view.x[is_inside, 0], curve[is_inside])
        style = {"markersize": 10, "markeredgecolor": "white", "zorder": 5, **style}
        return panel.plot(*coordinates, linestyle="", clip_on=False, in_layout=False, **style)[0]

    for k, (label, facets) in enumerate(scene.edges.items()):
        colour, dashes, width = _EDGE_STYLES.get(label, (f"C{4 + k}", "-", 2.5))
        if len(axes) == 1:
            entries[label] = dots(facets[:, 0], color=colour, marker="s")
        elif not view.cut:
            lines = LineCollection(
                list(facets), colors=colour, linestyles=dashes, linewidths=width, zorder=4
            )
            lines.set_capstyle("round" if dashes == "-" else "butt")
            panel.add_collection(lines, autolim=False)
            entries[label] = Line2D([], [], color=colour, linestyle=dashes, linewidth=width)
    for k, (label, x) in enumerate(scene.points.items()):
        colour, marker = _POINT_STYLES.get(label, (f"C{4 + k}", "D"))
        entries[label] = dots(
            x,
            color=colour,
            marker=marker,
            markeredgecolor="black" if colour == "white" else "white",
        )
    if len(field.singular):
        # A slab may have dozens.
        small = {"marker": "o", "markersize": 4, "color": "gold", "markeredgecolor": "black"}
        entries["singular peak"] = dots(field.singular, **small, markeredgewidth=0.5)
    if not _is_singular(field, scene):
        top = peak(field.low, field.high)
        ring = {"marker": "o", "markersize": 14, "fillstyle": "none"}
        entries["extreme"] = dots(top.x[None], **ring, markeredgecolor="magenta")
    return entries


def _is_singular(field: Field, scene: Scene) -> bool:
    """Whether the field's `peak` is, so that its value depends on the mesh."""
    radius = PEAK_RADIUS * np.ptp(scene.box, axis=0).max()
    return bool(within(radius, peak(field.low, field.high).x, field.singular))


def _coordinate(value: float, scene: Scene) -> str:
    return f"{value:.4g}" if abs(value) > _PLACED * np.ptp(scene.box, axis=0).max() else "0"


def _caption(field: Field, scene: Scene) -> str:
    top = peak(field.low, field.high)
    place = ", ".join(_coordinate(c, scene) for c in scene.frame.place(top.x))
    if _is_singular(field, scene):
        return f"singular at ({place})"
    return f"{'max' if top is field.high else 'min'} {top.value:.4g} at ({place})"


def _panels(figure: Figure, scene: Scene, fields: list[Field]) -> list[list[Axes]]:
    """Size the figure, and make a panel for each view of each field."""
    views, count = fields[0].views, len(fields)
    if len(views[0].axes) == 1:
        figure.set_size_inches(_LARGE + _MARGINS[0], 2 * (count + 1))
        return figure.subplots(count, squeeze=False).tolist()
    ratios = np.array([_shape(scene, view)[0] for view in views])
    is_wide = np.median(ratios) < _WIDE
    if len(views) == 1:
        columns = 1 if is_wide else min(count, 4 if ratios[0] > 2 else 2 if count == 4 else 3)
        side = (_LARGE if columns == 1 else _SMALL) / max(1, ratios[0])
        widths, heights = np.full(columns, side), np.full(-(-count // columns), side * ratios[0])
    elif is_wide:
        # A field's slices go below each other, and otherwise beside each other.
        widths, heights = np.full(count, _LARGE), _LARGE * np.minimum(ratios, 1)
    else:
        height = _SMALL * min(1, 1 / np.mean(1 / ratios))
        widths, heights = height / ratios, np.full(count, height)
    size = np.array([widths.sum(), heights.sum()]) + _MARGINS * [len(widths), len(heights) + 0.7]
    figure.set_size_inches(*size)
    grid = figure.subplots(
        len(heights),
        len(widths),
        squeeze=False,
        width_ratios=list(widths),
        height_ratios=list(heights),
    )
    panels = (grid.T if len(views) > 1 and is_wide else grid).ravel()
    for spare in panels[count * len(views) :]:
        spare.remove()
    return panels[: count * len(views)].reshape(count, -1).tolist()


def draw(figure: Figure, scene: Scene, fields: list[Field], title: str) -> None:
    """Fill an empty figure with the fields."""
    entries: dict[str, Line2D] = {}
    for field, panels in zip(fields, _panels(figure, scene, fields), strict=True):
        label, images = re.sub(r"^([A-Za-z])_([xyzst]+)$", r"$\1_{\2}$", field.label), []
        for panel, view, values in zip(panels, field.views, field.values, strict=True):
            if len(view.axes) == 1:
                panel.plot(view.x[:, 0], values)
                panel.set(xlabel="x", ylabel=label)
                panel.grid(alpha=0.3)
                if len(field.singular) and (room := 0.1 * np.ptp(field.scale)):
                    panel.set_ylim(field.scale[0] - room, field.scale[1] + room)
            else:
                images.append(_map(panel, scene, field, view, values))
            entries |= _mark(panel, scene, field, view)
            heading = [f"{label}: {_caption(field, scene)}"] * (panel is panels[0])
            if view.cut:
                heading.append(f"{'xyz'[view.cut[0]]} = {_coordinate(view.cut[1], scene)}")
            panel.set_title("\n".join(heading), fontsize="medium", pad=9)
        if images:
            # The bar of a low map would be a hair.
            height = min(1, sum(_shape(scene, view)[0] for view in field.views))
            is_cut = (field.low.value < field.scale[0]) + 2 * (field.high.value > field.scale[1])
            extend = ("neither", "min", "max", "both")[is_cut]
            bar = figure.colorbar(images[-1], ax=panels, aspect=20 * height**0.8, extend=extend)
            bar.formatter = ticks = ScalarFormatter(useMathText=True)
            ticks.set_powerlimits((-3, 4))
            bar.ax.yaxis.set_offset_position("left")
    figure.suptitle(title)
    if set(entries) != {"extreme"}:
        columns = int(figure.get_figwidth() / _LEGEND_ENTRY)
        figure.legend(
            entries.values(), entries, loc="outside lower center", ncols=columns, frameon=False
        )

"""The program that `gmsh_process` runs. To start quickly, it imports nothing from the package."""

import math
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import gmsh
import numpy as np
from numpy.typing import NDArray

Entities = list[tuple[int, int]]
Points = NDArray[np.float64]

# Meshing more cells takes hours, and comes from a size in the wrong unit.
_MOST_CELLS = 5e7
# Patches have this order, and the boundary is halved so often for them, which splines need. Both
# are lowered if the patches would have more than so many nodes.
_PATCH_ORDER, _MOST_HALVINGS, _ENOUGH_NODES = 6, 5, 25_000
# What each round of meshing asks of a curved cell: its least Jacobian, over the straight cell's,
# and the largest bulge of an edge, over its length. A quarter circle has 0.21. The margins keep
# refined cells from folding, but no size gives them in a cusp or at the tip of a cone.
_DEMANDS = [(0.1, 0.22)] * 4 + [(-0.002, math.inf)] * 4
# A curve is tight if its curvature times an edge's length is above the first number. The second
# stands for any more, since a kink would ask for cells of no size.
_LARGEST_TURN, _KINK = 2.0, 20.0
# By dimension, the order of those cells. In 3D the Jacobians of higher ones take long.
_TRIAL_ORDER = {2: 6, 3: 3}
# Two faces of a cell may lie on one smooth surface if their normals have a cosine above this.
_SMOOTH = 0.5
# Where a cell does not fit, the next mesh has this part of its size, which grows at this slope.
_SHRINK, _SLOPE = 0.6, 0.5
# If Gmsh fails, as where the chords of a thin wall cross, it tries so many edges to a full turn.
_EDGES_PER_TURN = (24, 96)

model = gmsh.model


def _set(**options: float) -> None:
    for name, value in options.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)


def _is_curved(entities: Entities) -> bool:
    return bool({model.getType(*e) for e in entities if e[0] in (1, 2)} - {"Line", "Plane"})


def _set_order(order: int) -> None:
    """Give the mesh complete elements, with their further nodes on the geometry."""
    _set(SecondOrderLinear=0, SecondOrderIncomplete=0, HighOrderOptimize=0)
    model.mesh.setOrder(1)
    model.mesh.setOrder(order)


def _coordinates(nodes: NDArray[np.uint64]) -> Points:
    numbers, x, _ = model.mesh.getNodes(returnParametricCoord=False)
    ranks = np.argsort(numbers)
    return x.reshape(-1, 3)[ranks[np.searchsorted(numbers[ranks], nodes)]]


def _limit_size(size: float, dim: int) -> None:
    box = model.getBoundingBox(-1, -1)
    sides = sorted(high - low for low, high in zip(box[:3], box[3:], strict=True))[-dim:]
    if math.factorial(dim) * math.prod(max(side / size, 1) for side in sides) > _MOST_CELLS:
        sys.exit(f"the size {size:g} is too small for a model of length {sides[-1]:g}")
    # At a point without a size of its own, Gmsh would take a tenth of the model's.
    points = model.getEntities(0)
    own = model.mesh.getSizes(points)
    model.mesh.setSize([point for point, h in zip(points, own, strict=True) if not h], size)
    model.mesh.clear()
    _set(MeshSizeMax=size, MeshSizeMin=0, MeshSizeFactor=1)


def _remesh(dim: int) -> None:
    # By default Gmsh integrates the sizes along a curve to nine digits, which takes long.
    _set(MeshSizeMin=0, LcIntegrationPrecision=1e-3, ElementOrder=1, HighOrderOptimize=0)
    for count in (0, *_EDGES_PER_TURN):
        own = gmsh.option.getNumber("Mesh.MeshSizeFromCurvature")
        _set(MeshSizeFromCurvature=max(own, count))
        try:
            model.mesh.clear()
            model.mesh.generate(dim)
            return
        except Exception:
            if count == _EDGES_PER_TURN[-1]:
                raise


def _split_caps() -> None:
    """Split at its centroid each tetrahedron that has two faces on one smooth surface.

    However small it is, its Jacobian would vanish along the edge between them.
    """
    _set_order(1)
    triangle, tetrahedron = (model.mesh.getElementType(k, 1) for k in ("Triangle", "Tetrahedron"))
    on_surfaces = np.sort(model.mesh.getElementsByType(triangle)[1].reshape(-1, 3))
    opposite = ~np.eye(4, dtype=bool)
    for _, volume in model.getEntities(3):
        cells, nodes = model.mesh.getElementsByType(tetrahedron, volume)
        nodes = nodes.reshape(-1, 4)
        faces = np.sort(nodes[:, opposite.nonzero()[1]].reshape(-1, 3))
        labels = np.unique(np.vstack([faces, on_surfaces]), axis=0, return_inverse=True)[1].ravel()
        is_on = np.isin(labels[: len(faces)], labels[len(faces) :]).reshape(-1, 4, 1)
        x = _coordinates(nodes)
        normals = np.linalg.inv(x[:, 1:] - x[:, :1]).swapaxes(1, 2)
        normals = np.hstack([-normals.sum(axis=1, keepdims=True), normals])
        normals *= is_on / np.linalg.norm(normals, axis=2, keepdims=True)
        is_cap = ((normals @ normals.swapaxes(1, 2))[:, opposite] > _SMOOTH).any(axis=1)
        if is_cap.any():
            middles = model.mesh.getMaxNodeTag() + 1 + np.arange(is_cap.sum(), dtype=np.uint64)
            model.mesh.addNodes(3, volume, middles, x[is_cap].mean(axis=1).ravel())
            model.mesh.removeElements(3, volume, cells[is_cap])
            children = np.where(opposite, nodes[is_cap, None], middles[:, None, None])
            model.mesh.addElementsByType(volume, tetrahedron, [], children.ravel())


def _tight_bends(order: int) -> Iterator[Points]:
    """Rows of a place and a length where a curve turns within a small part of an edge."""
    for _, curve in model.getEntities(1):
        _, x, t = model.mesh.getNodes(1, curve, includeBoundary=True)
        if _is_curved([(1, curve)]) and len(t) > 2 and len(x) == 3 * len(t):
            x, t = x.reshape(-1, 3)[np.argsort(t)], np.sort(t)
            edges = order * np.linalg.norm(np.gradient(x, axis=0), axis=1)
            turns = edges * model.getCurvature(1, curve, t)
            tight = (turns > _LARGEST_TURN) & (edges > 0)
            lengths = edges[tight] * _LARGEST_TURN / turns[tight].clip(max=_KINK)
            yield np.column_stack([x[tight], lengths])


def _misfits(dim: int, order: int, least_jacobian: float, largest_bulge: float) -> Points:
    """Rows of the middle and the length of the most bulging edge of each cell that does not fit."""
    if dim == 3:
        _split_caps()
    _set_order(order)
    rows = list(_tight_bends(order)) if largest_bulge < math.inf else []
    for code, cells, _ in zip(*model.mesh.getElements(dim), strict=True):
        edges = _coordinates(model.mesh.getElementEdgeNodes(code))
        edges = edges.reshape(len(cells), -1, order + 1, 3)
        chords = edges[:, :, 1:2] - edges[:, :, :1]
        lengths = np.linalg.norm(chords[:, :, 0], axis=2)
        areas = np.linalg.norm(np.cross(edges - edges[:, :, :1], chords), axis=3).max(axis=2)
        is_misfit = (areas > largest_bulge * lengths**2).any(axis=1)
        is_misfit |= model.mesh.getElementQualities(cells, "minSJ") < least_jacobian
        worst = np.flatnonzero(is_misfit), (areas / lengths).argmax(axis=1)[is_misfit]
        rows.append(np.column_stack([edges[worst][:, 2:].mean(axis=1), lengths[worst]]))
    return np.vstack(rows)


def _fit_to_curves(dim: int, order: int) -> None:
    """Mesh again and again, more finely wherever a curved cell would fold or bulge too much."""
    spots, factor = np.empty((0, 4)), gmsh.option.getNumber("Mesh.MeshSizeFactor")

    def size_at(dim: int, tag: int, x: float, y: float, z: float, size: float) -> float:
        beyond = np.linalg.norm(spots[:, :3] - (x, y, z), axis=1) - spots[:, 3] / 2
        return min(size, (_SHRINK * spots[:, 3] + _SLOPE * beyond.clip(0)).min() / factor)

    for demands in _DEMANDS:
        if not len(misfits := _misfits(dim, _TRIAL_ORDER[dim], *demands)):
            break
        spots = np.unique(np.vstack([spots, misfits]), axis=0)
        model.mesh.setSizeCallback(size_at)
        _remesh(dim)
    _set_order(order)


def _generate(size: float, order: int) -> None:
    if not model.getEntities():
        sys.exit("the file has no geometry")
    dim = model.getDimension()
    if size:
        _limit_size(size, dim)
    for d in (dim, dim - 1):
        if not model.getPhysicalGroups(d):
            for _, entity in model.getEntities(d):
                model.addPhysicalGroup(d, [entity], entity)
    curves = order > 1 and _is_curved([entity for entity in model.getEntities() if entity[0] < dim])
    # A script that meshes, and perhaps refines, has had its say unless a size is given.
    if not len(model.mesh.getElementTypes(dim)):
        try:
            model.mesh.generate(dim)
        except Exception:
            if not curves:
                raise
            _remesh(dim)
    if curves:
        _fit_to_curves(dim, order)


def _simplices(entities: Entities, kind: str, order: int) -> Points:
    """The nodes (count, nodes, 3) of the elements on some entities, as the saved mesh has them."""
    code = model.mesh.getElementType(kind, order)
    nodes = [model.mesh.getElementsByType(code, tag)[1] for _, tag in entities]
    x = _coordinates(np.concatenate([np.empty(0, np.uint64), *nodes]))
    x = x.reshape(-1, model.mesh.getElementProperties(code)[3], 3)
    return x * gmsh.option.getNumber("Mesh.ScalingFactor")


def _save_patches(path: Path, least_order: int) -> None:
    """Mesh the boundary finely and to a high order, unless it is straight. This spoils the mesh."""
    n = model.getDimension()
    groups = model.getPhysicalGroups(n)
    cells = [(n, tag) for group in groups for tag in model.getEntitiesForPhysicalGroup(*group)]
    embedded = [part for cell in cells for part in model.mesh.getEmbedded(*cell)]
    near = {*model.getBoundary(cells, combined=False, oriented=False), *embedded}
    faces = sorted(face for face in near if face[0] == n - 1)
    lines = sorted(set(model.getBoundary(faces, False, False))) if n == 3 else []
    if n == 1 or not _is_curved(faces + lines):
        np.savez(path)
        return
    model.mesh.clear(model.getEntities(n))
    _set_order(1)
    kind = "Line" if n == 2 else "Triangle"
    chords = _simplices([line for line in lines if _is_curved([line])], "Line", 1)

    def is_affordable(order: int) -> bool:
        return len(_simplices(faces, kind, 1)) * order ** (n - 1) / (n - 1) <= _ENOUGH_NODES

    for _ in range(_MOST_HALVINGS):
        if is_affordable(2 * _PATCH_ORDER):
            model.mesh.refine()
    order = max(2, least_order, *filter(is_affordable, range(_PATCH_ORDER + 1)))
    _set_order(order)
    facets, ridges = _simplices(faces, kind, order), _simplices(lines, "Line", order)
    np.savez(path, facets=facets, ridges=ridges, chords=chords)


def _main(given: str, made: str, size: str, order: str) -> None:
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.open(given)
    is_mesh = given.endswith(".msh")
    if not is_mesh:
        _generate(float(size), int(order))
    if model.getNumberOfPartitions():
        model.mesh.unpartition()
    _set(MshFileVersion=4.1, Binary=1, SaveAll=is_mesh, SaveParametric=0)
    gmsh.write(made)
    if not is_mesh:
        # Without them the mesh is still good, and a boundary that looks curved gets a warning.
        with suppress(Exception):
            _save_patches(Path(made).with_suffix(".npz"), int(order))


if __name__ == "__main__":
    _main(*sys.argv[1:])

"""Find the entities that a user means by a name or a number."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from basix_hm.io.cleanup.simplices import Simplices
from basix_hm.io.formats.contents import SIMPLICES, Marks, MeshError, Name

_WHOLE = "boundary"
_MOST_LISTED = 40


def marks_of(mesh: Simplices, dim: int) -> list[Marks]:
    """The tags on simplices of one dimension."""
    return [marks for marks in mesh.marks if marks.shape == SIMPLICES[dim] and len(marks.nodes)]


def names_of(mesh: Simplices, source: str, dim: int) -> dict[int, str]:
    """The names of the numbers in one array."""
    names = mesh.contents.names
    return {n.number: n.text for n in names if n.dim in (None, dim) and n.source in (None, source)}


def _named(mesh: Simplices, dim: int, tag: str) -> list[Name]:
    def plain(text: str, name: Name) -> str:
        # Systems differ in whether an accent is a character of its own. Decks ignore case.
        return unicodedata.normalize("NFC", text.upper() if name.source else text)

    names = [name for name in mesh.contents.names if name.dim in (None, dim)]
    exact = [name for name in names if name.text == tag]
    return exact or [name for name in names if plain(name.text, name) == plain(tag, name)]


def _matches(mesh: Simplices, dim: int, tag: str) -> list[Marks]:
    """The simplices of one dimension that have a name, a number, or an ARRAY:NUMBER."""
    names = _named(mesh, dim, tag)
    if not names and (match := re.fullmatch(r"(?:(.*):)?(-?[0-9]{1,18})", tag)):
        names = [Name(tag, int(match[2]), dim, match[1])]
    return [
        marks._replace(nodes=marks.nodes[chosen], numbers=marks.numbers[chosen])
        for marks in marks_of(mesh, dim)
        for name in names
        if name.source in (None, marks.source) and (chosen := marks.numbers == name.number).any()
    ]


def _entities(mesh: Simplices, dim: int) -> str:
    return "cells" if dim == mesh.dim else "facets"


def _known(mesh: Simplices, dim: int) -> str:
    marks = marks_of(mesh, dim)
    tags = sorted({(m.source, n) for m in marks for n in np.unique(m.numbers).tolist()})
    if not tags:
        only = f", so the only tag is {_WHOLE!r}" * (dim < mesh.dim)
        return f"The file has no tags on {_entities(mesh, dim)}{only}."
    several = len({source for source, _ in tags}) > 1
    words = []
    for source, number in tags[:_MOST_LISTED]:
        word, name = f"{source}:" * several + str(number), names_of(mesh, source, dim).get(number)
        words.append(f"{name} ({word})" if name else word)
    if len(tags) > _MOST_LISTED:
        words.append(f"{len(tags) - _MOST_LISTED} more")
    if dim < mesh.dim and not _named(mesh, dim, _WHOLE):
        words.append(_WHOLE)
    return f"The known tags are: {', '.join(words)}."


def _unknown(mesh: Simplices, dim: int, tag: str) -> MeshError:
    if any(name.dim == dim for name in _named(mesh, dim, tag)):
        cause = f"The group {tag!r} has no elements in the file."
    elif others := [shape for d, shape in enumerate(SIMPLICES) if _matches(mesh, d, tag)]:
        cause = f"The tag {tag!r} marks {others[0]} elements, not {_entities(mesh, dim)}."
    else:
        cause = f"The tag {tag!r} is unknown."
    return MeshError(f"{cause} {_known(mesh, dim)}")


def _of_one_array(mesh: Simplices, dim: int, tag: str) -> list[Marks]:
    matches = _matches(mesh, dim, tag)
    if len({marks.source for marks in matches}) > 1:
        raise MeshError(
            f"The tag {tag!r} is in several arrays, so write ARRAY:NUMBER. {_known(mesh, dim)}"
        )
    return matches


def _facets(mesh: Simplices, tag: str) -> NDArray[np.bool_]:
    dim = mesh.dim - 1
    if not (matches := _of_one_array(mesh, dim, tag)):
        if tag == _WHOLE and not any(name.dim == dim for name in _named(mesh, dim, tag)):
            return mesh.boundary
        raise _unknown(mesh, dim, tag)
    found, strays = mesh.locate(np.vstack([marks.nodes for marks in matches]))
    if (found < 0).all():
        raise MeshError(f"No element with the tag {tag!r} is a facet of a cell of the mesh.")
    if strays:
        mesh.warnings.append(
            f"{strays} element(s) of the tag {tag!r} are not facets of the mesh, and were ignored."
        )
    return found >= 0


def _lone_nodes(mesh: Simplices, tag: str, facets: NDArray[np.bool_]) -> NDArray[np.int64]:
    """The nodes with a tag that lie on none of its facets. One that no cell has is -1."""
    if not facets.any():
        matches = _of_one_array(mesh, 0, tag)
    elif _named(mesh, mesh.dim - 1, tag):
        matches = _matches(mesh, 0, tag) if _named(mesh, 0, tag) else []
    else:
        # Points with the number of a group of facets are another group, unless both are one set.
        sets = {(nodes.source, nodes.number) for nodes in mesh.contents.node_sets}
        sets &= {(m.source, m.numbers[0]) for m in _matches(mesh, mesh.dim - 1, tag)}
        matches = [m for m in _matches(mesh, 0, tag) if (m.source, m.numbers[0]) in sets]
    nodes = np.concatenate([np.empty(0, np.int64), *(marks.nodes.ravel() for marks in matches)])
    return nodes[~np.isin(nodes, mesh.entities(mesh.dim - 1)[facets])]


def tagged(mesh: Simplices, tags: Sequence[str]) -> NDArray[np.bool_]:
    """Whether each facet of each cell has one of the tags."""
    found = np.zeros_like(mesh.boundary)
    for tag in tags:
        found |= (facets := _facets(mesh, tag))
        if mesh.dim > 1 and (lone := len(_lone_nodes(mesh, tag, facets))):
            mesh.warnings.append(
                f"{lone} node(s) of the tag {tag!r} lie on none of its facets, and were ignored."
            )
    return found


def tagged_cells(mesh: Simplices, tag: str) -> NDArray[np.bool_]:
    """Whether each cell has a tag, with shape (cells, 1)."""
    if not (matches := _of_one_array(mesh, mesh.dim, tag)):
        raise _unknown(mesh, mesh.dim, tag)
    return mesh.locate(np.vstack([marks.nodes for marks in matches]))[0] >= 0


def tagged_with_points(mesh: Simplices, tag: str) -> tuple[NDArray[np.bool_], NDArray[np.float64]]:
    """The facets with one tag, which may be none, and its vertices (count, n) apart from those."""
    has_facets = tag == _WHOLE or _matches(mesh, mesh.dim - 1, tag) or not _matches(mesh, 0, tag)
    facets = _facets(mesh, tag) if has_facets else np.zeros_like(mesh.boundary)
    nodes = _lone_nodes(mesh, tag, facets) if mesh.dim > 1 else np.empty(0, np.int64)
    if strays := (nodes < 0).sum():
        cause = f"{strays} point(s) of the tag {tag!r} are not vertices of the mesh"
        remedy = "In Gmsh, embed a point with Point{...} In Surface{...}."
        if strays == len(nodes) and not has_facets:
            raise MeshError(f"{cause}. {remedy}")
        mesh.warnings.append(f"{cause}, and were ignored. {remedy}")
    return facets, mesh.points[np.unique(nodes[nodes >= 0])]

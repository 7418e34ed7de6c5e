"""Read users' mesh files, in one process and without DOLFINx.

A reader for each format fills a `Contents` with what the file holds. `Simplices` turns that into
straight simplices in n dimensions (`conversions`), and looks for meshing mistakes (`defects`).
`curves` then gives them their true shape, and `tags` finds the entities that a user names.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from basix_hm.io.cleanup.bulges import Bulges
from basix_hm.io.cleanup.conversions import add_tags
from basix_hm.io.cleanup.simplices import Simplices
from basix_hm.io.curves import CurvedCells, curved_cells, patches_of
from basix_hm.io.formats import abaqus, cad, meshio_formats, msh, nastran, vtu, xdmf
from basix_hm.io.formats.contents import Contents, MeshError, Patches

_READERS: dict[str, Callable[[Path], Contents]] = {
    ".msh": msh.read,
    **dict.fromkeys([".xdmf", ".xmf"], xdmf.read),
    **dict.fromkeys([".vtu", ".pvtu", ".pvd"], vtu.read),
    ".inp": abaqus.read,
    **dict.fromkeys([".bdf", ".nas", ".fem", ".dat"], nastran.read),
    **dict.fromkeys(meshio_formats.FORMATS, meshio_formats.read),
}
_LONGEST_DETAIL = 200


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    """Turn any fault into a `MeshError` that names the file."""
    try:
        yield
    except MemoryError:
        raise
    except (MeshError, ImportError, PermissionError) as error:
        raise MeshError(f"{path}: {error}") from None
    except Exception as error:
        # On a damaged file, a parser fails with whatever its next line happens to raise.
        detail = f"{type(error).__name__}: {error}"[:_LONGEST_DETAIL].rstrip(": ")
        raise MeshError(f"{path}: The file is truncated or damaged ({detail}).") from error


def _contents(path: Path, size: float | None = None, degree: int = 1) -> Contents:
    suffix, suffixes = path.suffix.lower(), [*_READERS, *cad.SUFFIXES]
    if not path.is_file():
        raise MeshError("This is a folder." if path.is_dir() else "There is no such file.")
    if suffix not in suffixes:
        raise MeshError(f"The name of a mesh file must end in one of {', '.join(suffixes)}.")
    if path.stat().st_size == 0:
        raise MeshError("The file is empty.")
    if suffix in cad.SUFFIXES:
        return cad.read(path, size, degree)
    if size is not None:
        raise MeshError(
            "The file is a mesh already, so a cell size does not apply. Refine it instead."
        )
    return _READERS[suffix](path)


def read(
    path: Path, tags: Sequence[Path] = (), size: float | None = None, degree: int = 1
) -> Simplices:
    """The checked mesh in a file, with the tags in other files. Any fault is a `MeshError`.

    Above degree 1, the caller goes on to make curved cells of that degree.
    """
    with _blaming(path):
        contents = _contents(path, size, degree)
        if len(contents.points) == 0:
            raise MeshError("The file has no nodes.")
    for other in tags:
        with _blaming(other):
            add_tags(contents, _contents(other))
    with _blaming(path):
        return Simplices(contents, keeps_curves=degree > 1)


class Shaped(NamedTuple):
    """A mesh, and what its file says of the true shape.

    Attributes:
        mesh: The straight simplices.
        cells: The curved ones among them, if a degree above 1 was asked for.
        patches: The true boundary, if it is curved.
    """

    mesh: Simplices
    cells: CurvedCells | None
    patches: Patches | None


def read_shaped(path: Path, tags: Sequence[Path], size: float | None, degree: int) -> Shaped:
    """`read`, with the curves."""
    mesh = read(path, tags, size, degree)
    with _blaming(path):
        try:
            bulges = Bulges(mesh)
        except MeshError:
            if degree > 1:
                raise
            # Straight cells need only the corners, whatever the other nodes mean.
            return Shaped(mesh, None, None)
        cells = curved_cells(mesh, bulges, degree) if degree > 1 else None
        return Shaped(mesh, cells, patches_of(mesh, bulges))

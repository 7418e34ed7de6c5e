"""Geometry, which Gmsh meshes: its own scripts, and CAD files.

A script is a program: it can start others and write files. So Gmsh runs a copy in a scratch
folder, without the statements that save or draw, and only if the copy has none of the words that we
know to reach outside. That guards against accidents, and is no sandbox.
"""

import re
import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from basix_hm.io.formats import msh
from basix_hm.io.formats.contents import Contents, MeshError, Patches
from basix_hm.io.formats.gmsh_process import run_gmsh
from basix_hm.io.formats.node_order import from_gmsh
from basix_hm.io.formats.text import included, text_of

_CAD = (".step", ".stp", ".iges", ".igs", ".brep")
SUFFIXES = (".geo", *_CAD)

_STRING = r"\"[^\"]*\"|'[^']*'"
_COMMENT = re.compile(rf"({_STRING})|//[^\n]*|/\*.*?\*/", re.DOTALL)
_FILE = re.compile(
    rf"{_STRING}|\b(Include|Merge|ShapeFromFile)\s*\(?\s*({_STRING})\s*\)?(?=\s*;)|\b(Exit)\s*;"
)
_OUTPUT = re.compile(
    rf"({_STRING})|\b(?:(?:Save|Print|Printf|Draw)\b|(?:General|Solver)\s*\.)(?:{_STRING}|[^;\"'])*;"
)
# Sought in strings too, since Gmsh can lose count of the quotes where it skips a branch. The last
# two make a command of any string.
_OUTSIDE = re.compile(
    r"(?<![A-Za-z_])(?:(?:SystemCall|NonBlockingSystemCall|System|ExternalProcess|OnelabRun|Plugin"
    r"|Include|Merge|MergeWithBoundingBox|ShapeFromFile|Save|Print|Printf|CreateDir|RenameFile"
    r"|SendToServer|StringToName|S2N)(?![A-Za-z0-9_])|(?:General|Solver)(?=\s*(?:[.\[]|/[*/])))"
)
_CHECKED_FILE = re.compile(r'(?:Merge |ShapeFromFile\()"part[0-9]+\.[a-z]+"')


def _blanked(match: re.Match[str]) -> str:
    """A string as it is, and else a blank that keeps Gmsh's line numbers right."""
    return match[1] or " " + "\n" * match[0].count("\n")


def _in_pieces(match: re.Match[str]) -> str:
    """A string as an expression with the same value, in which no word of `_OUTSIDE` is whole."""
    string, quote = match[0], match[0][0]
    pieces = _OUTSIDE.sub(lambda word: f"{word[0][0]}{quote}, {quote}{word[0][1:]}", string)
    return string if pieces == string else f"StrCat({pieces})"


def _copied(path: Path, scratch: Path, files: list[Path]) -> str:
    """Copy a CAD file. Gmsh would also run a script of options that lay beside the original."""
    name = f"part{len(files)}{path.suffix.lower()}"
    shutil.copyfile(path, scratch / name)
    return name


def _script(path: Path, scratch: Path, files: list[Path]) -> str:
    """The script with those that it includes, and with copies of its CAD files."""

    def resolved(match: re.Match[str]) -> str:
        if not match[1]:
            # Abort ends the script but not the program.
            return "Abort;" if match[3] else match[0]
        other = included(match[2][1:-1], path, files)
        if other.suffix.lower() in _CAD and match[1] != "Include":
            name = _copied(other, scratch, files)
            return f'Merge "{name}"' if match[1] == "Merge" else f'ShapeFromFile("{name}")'
        if match[1] == "Include" or other.suffix.lower() == ".geo":
            # An assignment takes up the semicolon that follows.
            return f"{_script(other, scratch, files)}\nincluded_ = 1"
        return match[0]

    text = _OUTPUT.sub(_blanked, _COMMENT.sub(_blanked, text_of(path)))
    return _FILE.sub(resolved, text)


def _patches(path: Path) -> Patches | None:
    with np.load(path) as arrays:
        if not arrays:
            return None
        facets, ridges, chords = (arrays[name] for name in Patches._fields)
    order = ridges.shape[1] - 1
    dim = 1 if facets.shape[1] == order + 1 else 2
    return Patches(facets[:, from_gmsh(dim, order)], ridges, chords)


def read(path: Path, size: float | None = None, order: int = 1) -> Contents:
    """Mesh the geometry, with no cell larger than `size`, and with cells of an order on curves."""
    files = [path]
    with TemporaryDirectory() as folder:
        scratch = Path(folder)
        if path.suffix.lower() in _CAD:
            given = scratch / _copied(path, scratch, files)
        else:
            script = re.sub(_STRING, _in_pieces, _script(path, scratch, files))
            if word := _OUTSIDE.search(_CHECKED_FILE.sub(" ", script)):
                raise MeshError(
                    f"The script uses {word[0]}, which can start programs or use other files, so "
                    "it was not run. Remove that word, or run Gmsh yourself and read the .msh file."
                )
            (given := scratch / "script.geo").write_text(script + "\n", "utf-8")
        made = run_gmsh(given, "Meshing a geometry", size, order)
        contents = msh.read(made)
        if made.with_suffix(".npz").exists():
            contents.patches = _patches(made.with_suffix(".npz"))
            contents.is_polygon = contents.patches is None
    contents.files, contents.is_geometry = files, True
    contents.converted.append(
        "meshed the geometry with Gmsh" + (f" at size {size:g}" if size else "")
    )
    return contents

"""Gmsh, in a process of its own: a damaged file can crash it, and the caller may be using it."""

import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

from basix_hm.io.formats.contents import MeshError
from basix_hm.io.formats.text import decoded

_SCRIPT = Path(__file__).with_name("gmsh_script.py")


def run_gmsh(given: Path, kind: str, size: float | None = None, order: int = 1) -> Path:
    """Have Gmsh convert or mesh a file in a scratch folder, and return the 4.1 file that it made.

    Beside the mesh of a geometry is a .npz file, with the arrays of `Patches` if it is curved.

    Args:
        given: A mesh, or a script that `cad` has checked.
        kind: What to call the file if Gmsh is missing.
        size: The largest size of a cell.
        order: That of the cells, if the geometry is curved.
    """
    if find_spec("gmsh") is None:
        raise MeshError(f"{kind} needs the gmsh module. Run pip install gmsh.")
    made = given.with_name("made.msh")
    arguments = [given.name, made.name, str(size or 0.0), str(order)]
    with subprocess.Popen(
        [sys.executable, "-P", _SCRIPT, *arguments],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        cwd=given.parent,
    ) as process:
        try:
            errors = process.communicate()[1]
        finally:
            # If we are interrupted, it must have ended before its folder is removed.
            process.kill()
            process.wait()
    if process.returncode or not made.exists():
        reason = (decoded(errors).strip().splitlines() or ["it stopped early"])[-1]
        reason = reason.removeprefix("Exception: ").replace(f"'{given.name}', ", "")
        raise MeshError(f"Gmsh could not mesh the file: {reason.rstrip('.')}.")
    return made

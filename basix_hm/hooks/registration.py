"""Check the versions that we rely on, and set the hooks.

The other files of this folder are imported only after the check, since another version may lack
the names that they import.
"""

import os
import re
from functools import cache
from importlib import import_module

from mpi4py import MPI  # noqa: F401

import dolfinx

# We use the internals of these, so they must be of the release that we have tested.
TESTED = {"DOLFINx": "0.11", "FFCx": "0.11", "Basix": "0.11", "UFL": "2026.1"}
# Of this we use only the public calls, but some of them are recent.
OLDEST_PETSC4PY = "3.24"
OPT_IN = "BASIX_HM_ALLOW_UNTESTED_DOLFINX"


def _release(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", version)[:2]]


def _mismatch() -> str:
    """What is wrong with the installed versions, if anything."""
    for name, tested in TESTED.items():
        if _release(version := import_module(name.lower()).__version__) != _release(tested):
            return (
                f"basix_hm is tested with {name} {tested} only, and this is {version}. It relies "
                f"on {name}'s internals, so another version could give wrong results."
            )
    # DOLFINx's own assembly and solvers work without PETSc, and so does the element.
    if dolfinx.has_petsc4py:
        if _release(version := import_module("petsc4py").__version__) < _release(OLDEST_PETSC4PY):
            return f"basix_hm needs petsc4py {OLDEST_PETSC4PY} or newer, and this is {version}."
    return ""


def install() -> None:
    """Check the versions, and set the hooks unless they are set."""
    if not (mismatch := _mismatch()):
        import_module("basix_hm.hooks.table").set_hooks()
    elif os.environ.get(OPT_IN, "0") in ("", "0"):
        raise ImportError(f"{mismatch} To try it after a quick self-check, set {OPT_IN}=1.")
    else:
        _try_untested(mismatch)


@cache
def _try_untested(mismatch: str) -> None:
    try:
        import_module("basix_hm.hooks.table").set_hooks()
        import_module("basix_hm.hooks.self_check").run()
    except Exception as error:
        raise ImportError(
            f"{mismatch} The self-check failed with {type(error).__name__}: {error}"
        ) from error

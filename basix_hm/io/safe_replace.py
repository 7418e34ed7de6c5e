"""Replace files only once their successors are complete."""

import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

from basix_hm.parallel.collective import on_all_ranks

# The only folders that we write are those of ADIOS2, which hold these files.
_ADIOS2_FILE = re.compile(r"(data|md|mmd)\.(\d+|idx)|profiling\.json")


@contextmanager
def staged(comm: MPI.Comm, folder: Path) -> Iterator[Path]:
    """A scratch directory whose contents move to `folder` if the block succeeds. Collective."""
    stage = None
    with on_all_ranks(comm):
        if comm.rank == 0:
            folder.mkdir(parents=True, exist_ok=True)
            stage = Path(tempfile.mkdtemp(prefix=".basix_hm-", dir=folder))
    stage = Path(comm.bcast(stage))
    try:
        yield stage
        comm.barrier()
        with on_all_ranks(comm):
            if comm.rank == 0:
                _move_contents(stage, folder)
    finally:
        # After a signal or a failed allocation, any one rank may be the only one to get here.
        shutil.rmtree(stage, ignore_errors=True)


def check_writable(comm: MPI.Comm, folder: Path) -> None:
    """Fail now if `staged` would fail after the work. Collective."""
    with staged(comm, folder):
        pass


def _move_contents(stage: Path, folder: Path) -> None:
    entries = sorted(stage.iterdir())
    for entry in entries:
        target = folder / entry.name
        if target.exists() and target.is_dir() != entry.is_dir():
            kind = "folder" if target.is_dir() else "file"
            raise FileExistsError(f"The {kind} {target} is in the way. Choose another name.")
    for entry in entries:
        target = folder / entry.name
        if target.is_dir():
            _replace_dataset(entry, target)
        else:
            entry.replace(target)


def _replace_dataset(new: Path, old: Path) -> None:
    """Exchange the files of ADIOS2 in a folder, and keep whatever else is in it."""
    names = [file.name for file in new.iterdir()]
    for name in names:
        (new / name).replace(old / name)
    for file in list(old.iterdir()):
        if file.name not in names and _ADIOS2_FILE.fullmatch(file.name):
            file.unlink()

"""The files that `solve`, `modes` and `buckle` write."""

from argparse import Namespace
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from ufl.core.expr import Expr

import basix_hm
from basix_hm.io.pictures.plot import save
from basix_hm.io.safe_replace import check_writable, staged
from basix_hm.io.writers.paraview import WRITERS
from basix_hm.mesh.labels import drawn_by
from basix_hm.models.structure import Points, Structure
from basix_hm.parallel.collective import on_all_ranks


def _paraview_path(name: str) -> Path:
    path = Path(name)
    if name.endswith("/") or path.name in ("", ".."):
        raise ValueError(f"-o needs the name of a file, such as {path / 'u.vtu'}.")
    path = path if path.suffix else path.with_suffix(".vtu")
    if path.suffix not in WRITERS:
        hint = " To save a picture, use --plot."
        raise ValueError(f"The output {path.name} must end in one of {', '.join(WRITERS)}.{hint}")
    return path


def _check_replaceable(targets: Iterable[Path], inputs: list[Path]) -> None:
    """Refuse to write over the mesh, or over a folder."""
    for target in filter(Path.exists, targets):
        for source in inputs:
            if target.samefile(source) or target.resolve() in source.resolve().parents:
                raise ValueError(
                    f"The output would overwrite the input {source}. Choose another name."
                )
        if target.is_dir() and target.suffix != ".bp":
            raise ValueError(f"The output {target} is a folder. Choose another name.")


class Outputs:
    """A ParaView file, tables and pictures, which appear together or not at all. Collective.

    Attributes:
        written: Their names once they are in place, the ParaView file's first.
    """

    def __init__(self, comm: MPI.Comm, arguments: Namespace) -> None:
        self._comm, self._options, name = comm, arguments.options, arguments.output
        self._paraview = [] if name is None else [_paraview_path(name)]
        self._pictures = arguments.plot or [path.with_suffix(".png") for path in self._paraview]
        self._stages: dict[Path, Path] = {}
        self._stack = ExitStack()
        self.written: list[str] = []

    @contextmanager
    def staged(self, inputs: list[Path]) -> Iterator[None]:
        """Enter before the work, so that a name that cannot be written fails early."""
        comm, paths = self._comm, self._paraview + self._pictures
        inputs = inputs + list(filter(Path.exists, self._options))
        data = [path.with_suffix(".h5") for path in paths if path.suffix == ".xdmf"]
        with on_all_ranks(comm):
            _check_replaceable(paths + data, inputs)
        for folder in dict.fromkeys(path.parent for path in paths):
            check_writable(comm, folder)
        with self._stack:
            yield
            # Some formats add files, so check again.
            with on_all_ranks(comm):
                stages = self._stages.items()
                targets = [folder / new.name for folder, stage in stages for new in stage.iterdir()]
                _check_replaceable(targets, inputs)
        self.written = list(map(str, sorted(targets, key=lambda p: (p not in self._paraview, p))))

    def _staged(self, path: Path) -> Path:
        """Where to write a file. The folder is made late, as a killed run could not remove it."""
        if path.parent not in self._stages:
            self._stages[path.parent] = self._stack.enter_context(staged(self._comm, path.parent))
        return self._stages[path.parent] / path.name

    def write(self, fields: dict[str, Expr], derivatives: int | list[int] = 0) -> None:
        """Write the ParaView file."""
        for path in self._paraview:
            basix_hm.write(self._staged(path), fields, derivatives)

    @property
    def takes_tables(self) -> bool:
        """Whether there is a ParaView file, beside which they go."""
        return bool(self._paraview)

    def table(self, name: str, columns: dict[str, NDArray[np.float64]]) -> None:
        """Write a CSV file, whose name is that of the ParaView file followed by `name`."""
        (path,), rows = self._paraview, np.column_stack(list(columns.values()))
        file = self._staged(path.with_name(f"{path.stem}_{name}.csv"))
        with on_all_ranks(self._comm):
            if self._comm.rank == 0:
                np.savetxt(file, rows, "%.10g", ",", header=",".join(columns), comments="")

    def plot(
        self,
        fields: dict[str, Expr],
        structure: Structure,
        title: str = "",
        points: dict[str, Points] | None = None,
        singular: dict[str, Points] | None = None,
    ) -> None:
        """Draw one picture with the supports and other points, and save it under each name."""
        paths = [self._staged(path) for path in self._pictures]
        if paths:
            supports = {
                "point support": structure.columns,
                "point spring": structure.springs.points,
            }
            figure = basix_hm.plot(
                fields,
                paths[0],
                title=title,
                edges=_marked_facets(structure),
                points=supports | (points or {}),
                singular=singular or {},
            )
            for path in paths[1:]:
                save(structure.mesh, figure, path)


def _marked_facets(structure: Structure) -> dict[str, NDArray[np.integer]]:
    """Those of the regions' borders, the lines and the supports, by their label in the legend."""
    parts: dict[str, list[NDArray[np.integer]]] = {}
    for _, borders in drawn_by(structure.mesh, [region.cells for region in structure.regions]):
        parts.setdefault("region", []).append(np.flatnonzero(borders))
    for line in structure.lines:
        label = "line spring" if line.spring or line.rotational_spring else "line load"
        parts.setdefault(label, []).append(line.facets.indices)
    for edge in structure.edges:
        parts.setdefault(edge.kind.value, []).append(edge.facets.indices)
    return {label: np.unique(np.concatenate(facets)) for label, facets in parts.items()}

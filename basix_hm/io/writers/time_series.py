"""Time series: a complete file for each step, and an index that ParaView opens.

A step is written first, and the index is then replaced in one move. So whenever a run stops, the
index lists complete steps only.
"""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from mpi4py import MPI

from basix_hm.io.safe_replace import staged
from basix_hm.parallel.collective import on_all_ranks, warn_once

# Times that differ by less, relatively, are one time reached by different sums.
_SAME_TIME = 1e-12


class _Step(NamedTuple):
    """A step's time, and for the name of each field in it, a number that tells it from others."""

    t: float
    functions: dict[str, int]


# The last step that this process has added to each series.
_last: dict[Path, _Step] = {}


def _pvd_entry(step: Path, folder: str, t: float) -> Element:
    return Element("DataSet", timestep=repr(t), part="0", file=f"{folder}/{step.name}")


def _xdmf_entry(step: Path, folder: str, t: float) -> Element:
    """One grid with the mesh and all fields of the step's own XML, which it replaces."""
    root, grid = ElementTree.parse(step), Element("Grid", Name="mesh", GridType="Uniform")
    grid.append(Element("Time", Value=repr(t)))
    grid.extend(part for tag in ("Topology", "Geometry", "Attribute") for part in root.iter(tag))
    for item in grid.iter("DataItem"):
        item.text = f"{folder}/{item.text}"
    step.unlink()
    return grid


class _Format(NamedTuple):
    """The suffix of a step, an index without steps, the path to its list, and a new entry."""

    suffix: str
    empty: str
    steps: str
    entry: Callable[[Path, str, float], Element]


FORMATS = {
    ".pvd": _Format(
        ".vtu",
        '<VTKFile type="Collection" version="1.0"><Collection/></VTKFile>',
        "Collection",
        _pvd_entry,
    ),
    ".xdmf": _Format(
        ".xdmf",
        '<Xdmf Version="3.0"><Domain><Grid Name="steps" GridType="Collection" '
        'CollectionType="Temporal"/></Domain></Xdmf>',
        "Domain/Grid[@Name='steps']",
        _xdmf_entry,
    ),
}


def _time(entry: Element) -> float:
    return float(entry.get("timestep") or entry.findall("Time")[0].attrib["Value"])


def _data_file(entry: Element) -> str:
    return entry.get("file") or entry.findtext(".//DataItem", "").rpartition(":")[0]


def _entries(path: Path, folder: Path) -> list[Element]:
    """The steps in an index that lie in its own folder."""
    if not path.exists() or path.stat().st_size == 0:
        return []
    try:
        entries = ElementTree.parse(path).findall(f"{FORMATS[path.suffix].steps}/*")
    except ElementTree.ParseError:
        raise ValueError(
            f"{path} is not a time series. Remove it, or choose another name."
        ) from None
    return [entry for entry in entries if Path(_data_file(entry)).parent == Path(folder.name)]


def _check_repeated_time(comm: MPI.Comm, path: Path, old: _Step, new: _Step) -> None:
    """A second call for one time replaces the step, though it may be meant to add to it."""
    step = f"the step at t = {new.t:g} of {path}"
    remedy = "To write several functions at one time, pass them in one call, as a list or a dict."
    if lost := [name for name in old.functions if name not in new.functions]:
        raise ValueError(f"This would replace {step}, and {lost[0]} would be lost. {remedy}")
    if comm.bcast(not old.functions.items() <= new.functions.items()):
        warn_once(comm, f"This call replaces {step} by other functions. {remedy}")


def add_step(
    comm: MPI.Comm, path: Path, t: float, functions: dict[str, int], write: Callable[[Path], None]
) -> None:
    """Add the file that `write` makes, in place of all steps from t on. Collective."""
    form, folder = FORMATS[path.suffix], path.with_name(f"{path.stem}_{path.suffix[1:]}")
    entries, number = [], 0
    with on_all_ranks(comm):
        if comm.rank == 0:
            entries = _entries(path, folder)
            # A new name, since the old index must stay valid until it is replaced.
            taken = [int(file.stem) for file in folder.glob("*") if file.stem.isdecimal()]
            number = max(taken, default=-1) + 1
    name, slack = f"{comm.bcast(number):06}{form.suffix}", _SAME_TIME * abs(t)
    kept = [entry for entry in entries if _time(entry) < t - slack]
    later = sum(_time(entry) > t + slack for entry in entries)
    last = comm.bcast(_last.get(path.resolve()) if len(kept) < len(entries) else None)
    if last and abs(last.t - t) <= slack:
        _check_repeated_time(comm, path, last, _Step(t, functions))
    elif last and comm.bcast(later):
        warn_once(comm, f"t = {t:g} goes back in time, so it replaces {later} step(s) of {path}.")

    with staged(comm, folder) as stage:
        write(stage / name)
        with on_all_ranks(comm):
            new = [form.entry(stage / name, folder.name, t)] if comm.rank == 0 else []
    with staged(comm, path.parent) as stage, on_all_ranks(comm):
        if comm.rank == 0:
            index = ElementTree.ElementTree(ElementTree.fromstring(form.empty))
            index.findall(form.steps)[0].extend(kept + new)
            ElementTree.indent(index)
            index.write(stage / path.name, "utf-8", xml_declaration=True)
    with on_all_ranks(comm):
        for entry in entries[len(kept) :]:
            (path.parent / _data_file(entry)).unlink(missing_ok=True)
    _last[path.resolve()] = _Step(t, functions)

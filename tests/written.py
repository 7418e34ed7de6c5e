"""Read back what `write` and `plot` have made, without the package."""

import xml.etree.ElementTree as ET
from base64 import b64decode

import h5py
import numpy as np
from helpers import COMM


def numbers(array):
    if array.get("format") == "binary":
        return np.frombuffer(b64decode(array.text)[8:], array.get("type").lower())
    return np.array((array.text or "").split(), float)


def vtu_arrays(path):
    """The arrays of all pieces of a file."""
    arrays = {}
    for array in ET.parse(path).iter("DataArray"):
        values = numbers(array).reshape(-1, int(array.get("NumberOfComponents", 1)))
        arrays.setdefault(array.get("Name", "Points"), []).append(values)
    return {name: np.vstack(parts) for name, parts in arrays.items()}


def steps(path):
    """The time and the mean of u for each step of a series."""
    found = []
    for entry in ET.parse(path).iter("DataSet"):
        values = vtu_arrays(path.parent / entry.get("file"))["u"]
        found.append((float(entry.get("timestep")), values.mean()))
    for grid in ET.parse(path).findall(".//Grid/Grid"):
        name, key = grid.findtext("Attribute/DataItem").split(":")
        with h5py.File(path.parent / name, locking=False) as file:
            found.append((float(grid.find("Time").get("Value")), file[key][:].mean()))
    COMM.barrier()
    return np.array(found)


def area(path):
    """That which closed loops of opposite senses enclose."""
    loops = path.to_polygons()
    return abs(sum(p[:-1, 0] @ p[1:, 1] - p[1:, 0] @ p[:-1, 1] for p in loops)) / 2

"""The natural frequencies and mode shapes of a structure. All of it is collective."""

from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

import basix_hm
from basix_hm.models.error_bounds import Quantities, Quantity
from basix_hm.models.structure import Structure

Array = NDArray[np.float64]

# An eigenvalue is that of a rigid motion if it is below this part of `Modes.scale`.
_RIGID = 0.1


class Modes(NamedTuple):
    """The squares of the angular frequencies, a shape for each, and their natural unit."""

    structure: Structure
    eigenvalues: Array
    shapes: list[fem.Function]
    scale: float

    def quantities(self) -> Quantities:
        """The eigenvalues."""
        return {"eigenvalues": Quantity(self.eigenvalues, self.scale)}

    def distance(self, other: "Modes") -> float:
        """The largest relative difference from the other's frequencies."""
        elastic = other.eigenvalues > _RIGID * self.scale
        ratios = frequencies(self.eigenvalues[elastic]) / frequencies(other.eigenvalues[elastic])
        return float(abs(ratios - 1).max(initial=0))


def lowest_modes(
    structure: Structure, count: int, mass: float | None = None, solver: str = "auto"
) -> Modes:
    """The modes. `mass` is that per length, area or volume where there is no density."""
    V, masses = structure.space(), zone_masses(structure, mass)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    values, shapes = basix_hm.EigenProblem(
        structure.stiffness(V),
        structure.zones.coefficient(masses) * ufl.inner(u, v) * ufl.dx,
        structure.conditions(V),
        matrix=structure.point_springs(V),
        count=count,
        solver=solver,
    ).solve()
    scale = structure.scale(2 * structure.m) / max(masses)
    return Modes(structure, np.real(values), list(shapes), scale)


def zone_masses(structure: Structure, mass: float | None) -> list[float]:
    """The mass per length, area or volume in each zone."""
    return [zone.mass if zone.properties.density or not mass else mass for zone in structure.zones]


def frequencies(eigenvalues: Array) -> Array:
    """In cycles per time. Rounding may leave the eigenvalue of a rigid motion below zero."""
    return np.sqrt(np.maximum(eigenvalues, 0)) / (2 * np.pi)


def frequency_errors(eigenvalues: Array, errors: Array) -> Array:
    """The error bounds of the frequencies, from those of the eigenvalues."""
    middle = frequencies(eigenvalues)
    below, above = frequencies(eigenvalues - errors), frequencies(eigenvalues + errors)
    return np.maximum(middle - below, above - middle)

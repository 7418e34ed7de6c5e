"""What is read off a deflection, and how far a better solution bears it out. All is collective."""

import warnings
from functools import cached_property
from typing import NamedTuple

import numpy as np
import ufl

import basix_hm
from basix_hm.fem.extremes import Extreme, extremes, local_extremes
from basix_hm.mesh.frame import frame_of
from basix_hm.models.error_bounds import Quantities, Quantity
from basix_hm.models.resultants import Resultants, differ_notably
from basix_hm.models.sections import LEAST_ERROR, Sections
from basix_hm.models.singularities import Singularities
from basix_hm.models.statics import Deflection, integral
from basix_hm.models.structure import Points
from basix_hm.parallel.collective import warn_inaccurate

# For each field with a peak to report: 0 for its minimum, or 1 for its maximum.
_PEAKS = {"M_1": 1, "M_2": 0, "stress": 1, "von_mises": 1}
# Within so many cells of a singular point, moments and shear are seldom right to a tenth.
_TOO_NEAR = 3
# A warning names no more results than this.
_MOST_NAMED = 4


class Peak(NamedTuple):
    """The extreme of a field, whether it is infinite in truth, and the local one that is not."""

    extreme: Extreme
    is_singular: bool
    regular: Extreme | None


class Results:
    """Those of a deflection, with probes (count, n) and, in a plate, cuts (count, 2, 2)."""

    def __init__(self, deflection: Deflection, probes: Points, cuts: Points) -> None:
        self.deflection, self.structure = deflection, deflection.structure
        self._probes, self._cuts = probes, cuts

    @cached_property
    def resultants(self) -> Resultants:
        """The moments, shear and stress of a plate."""
        return Resultants(self.deflection)

    @cached_property
    def singularities(self) -> Singularities:
        """Where those are infinite."""
        forces = self.structure.loaded_points(self.deflection.loads.forces)
        return Singularities(self.structure, forces)

    @cached_property
    def sections(self) -> Sections:
        """Their totals across cuts."""
        pressure = self.deflection.pressure
        return Sections(self.structure, self.resultants, self.singularities, pressure)

    @cached_property
    def peaks(self) -> dict[str, Peak]:
        """Those of the principal moments and of the stresses, by the name of the field."""
        peaks, singularities = {}, self.singularities
        for name, field in self.resultants.fields.items():
            if (end := _PEAKS.get(name)) is not None:
                extreme = extremes(field)[end]
                regular: Extreme | None = extreme
                if is_singular := bool(singularities.are_near(extreme.x[None])[0]):
                    regular = local_extremes(field, singularities.surroundings())[end]
                peaks[name] = Peak(extreme, is_singular, regular)
        return peaks

    @cached_property
    def quantities(self) -> Quantities:
        """The extremes, the integral and u at the probes, and a plate's forces and moments.

        Those of a plate need not converge, since they may be infinite or jump at a support.
        """
        structure, mesh, uh = self.structure, self.structure.mesh, self.deflection.uh
        low, high = (np.array(extreme.value) for extreme in self.deflection.extremes)
        peak, volume = float(max(-low, high)), integral(mesh, 1 * ufl.dx(mesh))
        # Those of the paper's element are only sampled, so they converge erratically.
        are_exact = (structure.degree or 0) > structure.m
        found = {
            "minimum": Quantity(low, peak, are_exact and bool(-low > high)),
            "maximum": Quantity(high, peak, are_exact and bool(-low <= high)),
            "integral": Quantity(np.array(integral(mesh, uh * ufl.dx)), peak * volume),
            "u": Quantity(basix_hm.evaluate(uh, self._probes).real, peak),
        }
        if structure.is_plate:
            forces = np.array([reaction.force for reaction in self.deflection.reactions])
            found["reactions"] = Quantity(forces, peak * structure.scale(2), False)
            found |= self._inner_forces(peak)
        return found

    def _inner_forces(self, peak: float) -> Quantities:
        """The moments and shear at the probes, and their totals across the cuts."""
        found, scale = {}, self.structure.scale
        if len(self._probes):
            moments, shear = self.resultants.at(self._probes)
            clear = ~self.singularities.are_near(self._probes, _TOO_NEAR)[:, None]
            found["moments"] = Quantity(moments, peak * scale(2), False, clear)
            found["shear"] = Quantity(shear, peak * scale(3), False, clear)
        if len(self._cuts):
            totals = [self.sections.totals(ends) for ends in self._cuts]
            moments, shear = np.transpose([one[:2] for one in totals])
            are_spoiled = [one.spoiled_at is not None for one in totals]
            least = np.where(are_spoiled, np.inf, LEAST_ERROR * abs(shear))
            found["section_shear"] = Quantity(shear, peak * scale(2), False, True, least)
            least = LEAST_ERROR * abs(moments)
            found["section_moments"] = Quantity(moments, peak * scale(1), False, True, least)
        return found

    def distance(self, other: "Results") -> float:
        """The largest difference in the extremes and at the probes, over the other's peak."""
        ours, theirs = (
            np.append(
                basix_hm.evaluate(each.uh, self._probes).real, [e.value for e in each.extremes]
            )
            for each in (self.deflection, other.deflection)
        )
        return float(abs(ours - theirs).max() / (abs(theirs).max() or 1))

    def judge(self, better: "Results | None") -> None:
        """Warn of moments and shear that a better solution refutes, or without one, may refute."""
        if better is None:
            faults = self._near_singular_points()
            cause = (
                f"These lie within {_TOO_NEAR} cells of a point where the moments are infinite, so "
                "their moments and shear may be far off:"
            )
        else:
            faults = self._refuted_by(better)
            cause = (
                "The mesh is too coarse for some moments or shear forces: a solution of higher "
                "degree changes"
            )
        if faults:
            more = f"; and {len(faults) - _MOST_NAMED} more" * (len(faults) > _MOST_NAMED)
            warn_inaccurate(
                self.structure.mesh.comm,
                f"{cause} {'; '.join(faults[:_MOST_NAMED])}{more}. Use --rtol, a higher --degree "
                "or a finer mesh.",
            )

    def _near_singular_points(self) -> list[str]:
        """Words on each probe that is, and at the lowest degree on each cut."""
        near, singularities = frame_of(self.structure.mesh).near, self.singularities
        probes = self._probes[singularities.are_near(self._probes, _TOO_NEAR)]
        found = [f"the probe at {near(x)}" for x in probes]
        for k, (start, end) in enumerate(self._cuts if self.structure.degree in (None, 2) else []):
            shares = (singularities.of_moments - start) @ (end - start) / sum((end - start) ** 2)
            nearest = start + np.outer(shares.clip(0, 1), end - start)
            found += [f"section {k + 1}"] * bool(singularities.are_near(nearest, _TOO_NEAR).any())
        return found

    def _refuted_by(self, better: "Results") -> list[str]:
        """Words on each result that differs notably. Singular peaks are marked as such already."""
        near, ours = frame_of(self.structure.mesh).near, self.quantities
        # What the better solution warns of says nothing new.
        with warnings.catch_warnings(action="ignore"):
            theirs, (moment, shear) = better._inner_forces(1), better.resultants.typical
        pairs = []
        for k, x in enumerate(self._probes):
            pairs.append((f"the moments at {near(x)}", "moments", k, moment))
            pairs.append((f"the shear at {near(x)}", "shear", k, shear))
        for k, (start, end) in enumerate(self._cuts):
            length = np.linalg.norm(end - start)
            pairs.append((f"the moment of section {k + 1}", "section_moments", k, moment * length))
            pairs.append((f"the shear of section {k + 1}", "section_shear", k, shear * length))
        compared = [
            (what, ours[q].values[k], theirs[q].values[k], size) for what, q, k, size in pairs
        ]
        for name, what in (("M_1", "largest"), ("M_2", "smallest")):
            if peak := self.peaks[name].regular:
                (value,) = basix_hm.evaluate(better.resultants.fields[name], peak.x).real
                what = f"the {what} moment, at {near(peak.x)},"
                compared.append((what, np.array(peak.value), value, moment))
        return [
            f"{what} by {abs(a - b).max() / max(abs(a).max(), abs(b).max()):.0%}"
            for what, a, b, typical in compared
            if differ_notably(a, b, typical)
        ]

"""The deflection of a structure under its loads, and the reactions. All of it is collective."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from ufl.core.expr import Expr

import basix_hm
from basix_hm.checks.data import check_data
from basix_hm.fem.cut_cells.projection import projected
from basix_hm.fem.extremes import Extreme, extremes
from basix_hm.models.regions import Field, Region, constant
from basix_hm.models.structure import AtPoints, Kind, Points, Structure

# The load's quadrature is exact for twice the element's degree and so much more.
EXTRA_DEGREE = 4


class Loads(NamedTuple):
    """The right-hand side, but for the loads of the structure's regions and lines.

    Attributes:
        f: The distributed load. Default: that of `exact`, or zero.
        forces: The point loads.
        exact: The solution, for the boundary data and the errors.
        gravity: The acceleration that gives the structure its weight.
    """

    f: Field | None = None
    forces: AtPoints = AtPoints()
    exact: Field | None = None
    gravity: float = 0.0


class Reaction(NamedTuple):
    """The force on a support of some kind, which has a tag, a point (n,) or neither."""

    kind: str
    force: float
    tag: str | None = None
    point: Points | None = None


def polyharmonic(u: Expr, m: int) -> Expr:
    """(-Laplace)^m u."""
    for _ in range(m):
        u = -ufl.div(ufl.grad(u))
    return u


def integral(mesh: Mesh, form: ufl.Form) -> float:
    """The value of a functional."""
    return mesh.comm.allreduce(float(fem.assemble_scalar(fem.form(form)).real))


def _product(f: Expr, v: Expr, normal: Expr) -> Expr:
    return ufl.inner(f, v)


class Deflection:
    """Solves on construction.

    Attributes:
        structure, loads: As given.
        problem, uh: The linear problem and its solution.
    """

    def __init__(self, structure: Structure, loads: Loads, solver: str = "auto") -> None:
        self.structure, self.loads, m, n = structure, loads, structure.m, structure.n
        if len(loads.forces.values) and 2 * m <= n:
            raise ValueError(f"A point load makes u infinite for m = {m} in {n}D.")
        V, self._x = structure.space(), ufl.SpatialCoordinate(structure.mesh)
        self._degree = V.ufl_element().embedded_superdegree
        self._exact = loads.exact(self._x) if loads.exact else None
        self._f = self._load_per_area()
        at_columns = loads.exact(structure.columns.T) if loads.exact else 0.0
        self._bcs = structure.conditions(V, self._exact, at_columns)
        v = ufl.TestFunction(V)
        self.problem = basix_hm.LinearProblem(
            structure.stiffness(V),
            self._work(v) + self._wall_data(v),
            self._bcs,
            solver=solver,
            load=basix_hm.point_load(V, *loads.forces) if len(loads.forces.values) else None,
            matrix=structure.point_springs(V),
        )
        self.uh: fem.Function = self.problem.solve()

    def _in_ufl(self, load: Field) -> Expr:
        f = load(self._x)
        return constant(self.structure.mesh, f) if isinstance(f, float) else f

    def _load_per_area(self) -> Expr:
        """The sum of the distributed load, the weight and the loads of the regions."""
        loads, zones = self.loads, self.structure.zones
        # All that is constant in each zone makes one coefficient, so one kernel serves.
        uniform = np.array([loads.gravity and loads.gravity * zone.mass for zone in zones], float)
        varying: list[Expr] = []
        parts: list[tuple[Field, NDArray[np.bool_]]]
        parts = [(loads.f or self._load_of_exact, np.full(len(zones), True))]
        parts += [(r.load, zones.inside(r)) for r in self.structure.regions if r.load]
        for load, inside in parts:
            if isinstance(f := load(self._x), float):
                uniform += f * inside
            else:
                varying.append(f if inside.all() else f * zones.coefficient(inside))
        f = sum(varying, zones.coefficient(uniform))
        if (rule := self._rule_for(f)) is None or (loads.exact and not loads.f):
            return f
        # Quadrature would miss a patch that the mesh does not follow.
        return projected(f, self.structure.mesh, self._degree, rule)

    def _load_of_exact(self, x: Expr) -> Expr | float:
        structure, u = self.structure, self._exact
        if u is None:
            return 0.0
        rigidity, bedding = structure.zones[0].material.rigidity, structure.properties.bedding
        f = 0.0 if isinstance(u, float) else rigidity * polyharmonic(u, structure.m)
        return f + bedding * u if bedding else f

    def _rule_for(self, f: Expr) -> int | None:
        """The degree of quadrature for a load, or None if the default one is exact."""
        is_constant = isinstance(f, fem.Constant) or ufl.checks.is_cellwise_constant(f)
        return None if is_constant else 2 * self._degree + EXTRA_DEGREE

    def _work(self, v: Expr) -> ufl.Form:
        """That of the loads per area and per length on a deflection v."""
        structure = self.structure
        L = ufl.inner(self._f, v) * ufl.dx(structure.mesh, degree=self._rule_for(self._f))
        for line in structure.lines:
            if line.load:
                p = self._in_ufl(line.load)
                L += structure.along(line, _product, p, v, degree=self._rule_for(p))
        return L

    def _wall_data(self, v: Expr) -> ufl.Form:
        """What Navier edges add to the load, so that their conditions are those of `exact`."""
        structure, g, m = self.structure, self._exact, self.structure.m
        if g is None or (L := -structure.wall_terms(0, v, g)).empty():
            return ufl.Form([])
        ds = structure.measure("ds", *(e for e in structure.edges if e.kind == Kind.NAVIER))
        D, normal = structure.zones[0].material.rigidity, ufl.FacetNormal(structure.mesh)
        for i in range(m // 2):
            slope = ufl.dot(ufl.grad(polyharmonic(v, i)), normal)
            L -= D * ufl.inner(polyharmonic(g, m - 1 - i), slope) * ds
        return L

    @cached_property
    def extremes(self) -> tuple[Extreme, Extreme]:
        """The minimum and the maximum."""
        return extremes(self.uh)

    @property
    def pressure(self) -> Expr:
        """The load per area, less what the bedding takes."""
        bedding = self.structure.bedding
        return self._f if bedding is None else self._f - bedding * self.uh

    def total_load(self) -> float:
        """The sum of all loads."""
        check_data(self.problem.L, waves=True)
        distributed = integral(self.structure.mesh, self._work(constant(self.structure.mesh, 1)))
        return distributed + float(self.loads.forces.values.sum())

    def errors(self) -> list[float] | None:
        """In the seminorms of order 0 to m, if the solution is known."""
        if self._exact is None:
            return None
        return [basix_hm.errornorm(self.uh, self._exact, k) for k in range(self.structure.m + 1)]

    @cached_property
    def reactions(self) -> list[Reaction]:
        """Those of the edges that prescribe u, the columns, the springs and the bedding."""
        structure, mesh, uh, found = self.structure, self.structure.mesh, self.uh, []
        for edge, bc in zip(structure.edges, self._bcs, strict=False):
            if edge.kind != Kind.SYMMETRY:
                force = float(self.problem.reaction(bc).real)
                found.append(Reaction(edge.kind.value, force, edge.tag))
        if len(structure.columns):
            forces = np.asarray(self.problem.reaction(self._bcs[-1], each=True)).real
            found += _at_points("point", structure.columns, forces)
        points, stiffnesses = structure.springs
        if len(points):
            forces = stiffnesses * basix_hm.evaluate(uh, points).real
            found += _at_points("point spring", points, forces)
        for line in structure.lines:
            if line.spring:
                form = structure.along(line, _product, uh, constant(mesh, line.spring))
                found.append(Reaction("spring", integral(mesh, form), line.tag))
        for tag, moduli in self._beddings().items():
            form = structure.zones.coefficient(moduli) * uh * ufl.dx
            found.append(Reaction("bedding", integral(mesh, form), tag))
        return found

    def _beddings(self) -> dict[str | None, NDArray[np.float64]]:
        """For each region with a bedding, and None for the rest: its modulus in each zone."""
        zones = self.structure.zones
        moduli: dict[str | None, NDArray[np.float64]] = {}
        for k, zone in enumerate(zones):
            if zone.properties.bedding:
                tag = next((region.tag for region in zone.regions if _has_bedding(region)), None)
                moduli.setdefault(tag, np.zeros(len(zones)))[k] = zone.properties.bedding
        return moduli


def _has_bedding(region: Region) -> bool:
    return region.properties.bedding is not None


def _at_points(kind: str, points: Points, forces: NDArray[np.float64]) -> list[Reaction]:
    return [Reaction(kind, force, point=x) for x, force in zip(points, forces, strict=True)]

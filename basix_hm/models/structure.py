"""A mesh with its supports, its springs and its material. All of it is collective."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property
from typing import NamedTuple

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import ArrayLike, NDArray
from petsc4py import PETSc
from ufl.core.expr import Expr

import basix_hm
from basix_hm.elements import checked_key
from basix_hm.fem.conditions.combined import Condition
from basix_hm.io.mesh_input import MeshFile
from basix_hm.mesh.boundary_shape import boundary_shape
from basix_hm.mesh.cells import Indices, geometry_degree
from basix_hm.mesh.curving import declare_curves
from basix_hm.mesh.facets import on_boundary, times_listed
from basix_hm.mesh.refinement import refine_uniformly
from basix_hm.mesh.snapping import Snap
from basix_hm.mesh.survey import survey
from basix_hm.models.plate import Material
from basix_hm.models.regions import Line, Overlay, Properties, Region, Zones, constant
from basix_hm.parallel.collective import anywhere, warn_inaccurate
from basix_hm.reference.dofs import list_dofs

Points = NDArray[np.float64]


class Kind(StrEnum):
    """What holds on a facet."""

    FREE = "free"
    SYMMETRY = "symmetry"
    SIMPLE = "simply supported"
    NAVIER = "Navier"
    CLAMPED = "clamped"

    def orders(self, m: int) -> range:
        """Those of the normal derivatives that it prescribes."""
        return {
            Kind.FREE: range(0),
            Kind.SYMMETRY: range(1, m, 2),
            Kind.SIMPLE: range(1),
            Kind.NAVIER: range(0, m, 2),
            Kind.CLAMPED: range(m),
        }[self]


class Edge(NamedTuple):
    """A kind of condition, the tag of its facets, and those facets."""

    kind: Kind
    tag: str
    facets: MeshTags


class AtPoints(NamedTuple):
    """Points (count, n), and a number for each, such as a force or a stiffness."""

    points: Points = np.empty((0, 0))
    values: NDArray[np.float64] = np.empty(0)


@dataclass(frozen=True)
class Structure:
    """The left-hand side of (-Laplace)^m u = f, or that of a plate.

    Attributes:
        mesh: The mesh.
        m: The order.
        edges: The conditions on facets.
        columns: The point supports, with shape (count, n).
        is_plate: Whether it is Kirchhoff's plate, and not the plain operator.
        properties: The material and the bedding, outside the regions.
        regions, lines: The parts with properties, springs or loads of their own.
        springs: The point springs.
        degree: That of the element, or None for the paper's.
        snap: The map onto the true boundary, if it is curved and the mesh's vertices lie on it.
    """

    mesh: Mesh
    m: int
    edges: tuple[Edge, ...]
    columns: Points
    is_plate: bool = False
    properties: Properties = Properties()
    regions: tuple[Region, ...] = ()
    lines: tuple[Line, ...] = ()
    springs: AtPoints = AtPoints()
    degree: int | None = None
    snap: Snap | None = None

    @classmethod
    def of_file(
        cls,
        data: MeshFile,
        m: int,
        tags: Mapping[Kind, Sequence[str]],
        columns: ArrayLike = (),
        degree: int | None = None,
    ) -> "Structure":
        """Find the supports by their tags. Tagged points join the `columns`."""
        mesh, n, edges = data.mesh, data.mesh.topology.dim, []
        dofs = list_dofs(checked_key(mesh.basix_cell(), m, 1, degree))
        takes_points = any(len(dof.entity) == 1 and dof.order == 0 for dof in dofs)
        points, mirrored = [np.reshape(columns, (-1, n))], data.facets(*tags.get(Kind.SYMMETRY, ()))
        for kind, tag in dict.fromkeys((k, name) for k in tags for name in tags[k]):
            if kind != Kind.SYMMETRY and takes_points:
                facets, lone = data.facets_and_points(tag)
                points.append(lone)
                if len(lone) and kind == Kind.CLAMPED and tag not in tags.get(Kind.SIMPLE, ()):
                    warn_inaccurate(
                        mesh.comm,
                        f"A point cannot be clamped, so {len(lone)} lone point(s) of the tag "
                        f"{tag!r} are columns, about which the plate is free to turn.",
                    )
            else:
                facets = data.facets(tag)
            # A symmetry edge is cut out of the supports, so that "boundary" can name the rest.
            facets = facets if kind == Kind.SYMMETRY else np.setdiff1d(facets, mirrored)
            if anywhere(mesh.comm, len(facets)):
                edges.append(Edge(kind, tag, dolfinx.mesh.meshtags(mesh, n - 1, facets, 1)))
        x = np.vstack(points)
        distinct = x[np.sort(np.unique(x, axis=0, return_index=True)[1])]
        return cls(mesh, m, tuple(edges), distinct, degree=degree)

    @property
    def n(self) -> int:
        return self.mesh.topology.dim

    @property
    def cells(self) -> int:
        return self.mesh.topology.index_map(self.n).size_global

    @property
    def tags(self) -> list[MeshTags]:
        """The facets of each of `edges` and `lines`, and the cells of each of `regions`."""
        return self._facet_sets + [region.cells for region in self.regions]

    def on(self, mesh: Mesh, tags: Sequence[MeshTags]) -> "Structure":
        """The same on a finer mesh, to which `self.tags` were carried."""
        new = iter(tags)
        return replace(
            self,
            mesh=mesh,
            edges=tuple(edge._replace(facets=next(new)) for edge in self.edges),
            lines=tuple(line._replace(facets=next(new)) for line in self.lines),
            regions=tuple(region._replace(cells=next(new)) for region in self.regions),
        )

    @cached_property
    def zones(self) -> Zones:
        """The parts of the mesh in which the properties are constant."""
        return Zones(self.mesh, self.properties, self.regions)

    @cached_property
    def material(self) -> Material | None:
        """That of a plate, or None for the plain operator."""
        return self.zones.material() if self.is_plate else None

    @cached_property
    def bedding(self) -> Expr | None:
        """The soil's pressure per deflection, or None if there is no soil."""
        values = [zone.properties.bedding or 0.0 for zone in self.zones]
        return self.zones.coefficient(values) if any(values) else None

    @property
    def _facet_sets(self) -> list[MeshTags]:
        return [edge.facets for edge in self.edges] + [line.facets for line in self.lines]

    @cached_property
    def _facet_groups(self) -> Overlay:
        return Overlay(self.mesh, self.n - 1, self._facet_sets)

    def measure(self, kind: str, *parts: Edge | Line, degree: int | None = None) -> ufl.Measure:
        """The measure "ds" or "dS" on some of `edges` and `lines`.

        Those may overlap, but the integrals of a form must all have the same tags.
        """
        groups, sets = self._facet_groups, self._facet_sets
        chosen = {k for k, tags in enumerate(sets) if any(tags is part.facets for part in parts)}
        numbers = tuple(i for i, members in enumerate(groups.members) if chosen & set(members))
        metadata = {} if degree is None else {"quadrature_degree": degree}
        return ufl.Measure(kind, self.mesh, numbers, metadata, groups.tags)

    def along(
        self, line: Line, integrand: Callable[..., Expr], *fields: Expr, degree: int | None = None
    ) -> ufl.Form:
        """The integral over a line of a function of some fields and of the normal.

        Between two cells, the fields are the means of both sides.
        """
        normal, is_outer = ufl.FacetNormal(self.mesh), on_boundary(self.mesh)[line.facets.indices]
        form = 0
        if anywhere(self.mesh.comm, is_outer.any()):
            form += integrand(*fields, normal) * self.measure("ds", line, degree=degree)
        if anywhere(self.mesh.comm, not is_outer.all()):
            means = map(ufl.avg, fields)
            form += integrand(*means, normal("+")) * self.measure("dS", line, degree=degree)
        return form

    def following(self, snap: Snap) -> "Structure":
        """The same with its true boundary. Supports then treat the mesh's polygon as that curve."""
        declare_curves(self.mesh, snap, self.tags)
        return replace(self, snap=snap)

    def is_polygon(self, *kinds: Kind) -> bool:
        """Whether the cells are straight, but boundary facets of these kinds stand for a curve."""
        curved = boundary_shape(self.mesh).curved[self.facets(*kinds)]
        return geometry_degree(self.mesh) == 1 and anywhere(self.mesh.comm, curved.any())

    def unknown_curves(self) -> NDArray[np.bool_]:
        """Which facets of the boundary or of a support look curved, but are not bent by `snap`."""
        inner = times_listed(self.mesh, self.n - 1, self.facets(*Kind)) > 0
        inner &= ~on_boundary(self.mesh)
        shapes = [boundary_shape(self.mesh), boundary_shape(self.mesh, inner)]
        unknown = [(shape.curved & ~shape.declared) | shape.subdivided for shape in shapes]
        return unknown[0] | unknown[1]

    def refined(self) -> "Structure":
        """The same with all edges halved."""
        return self.on(*refine_uniformly(self.mesh, self.tags, self.snap))

    def facets(self, *kinds: Kind) -> Indices:
        """This rank's facets with some kinds of condition."""
        parts = [edge.facets.indices for edge in self.edges if edge.kind in kinds]
        return np.unique(np.concatenate([np.empty(0, np.int32), *parts]))

    def boundary(self) -> Indices:
        """The facets on the boundary that this rank owns."""
        self.mesh.topology.create_connectivity(self.n - 1, self.n)
        return dolfinx.mesh.exterior_facet_indices(self.mesh.topology)

    def has_natural_conditions(self) -> bool:
        """Whether some facet of the boundary lacks a condition on all the traces."""
        kinds = [kind for kind in Kind if len(kind.orders(self.m)) == self.m]
        return anywhere(self.mesh.comm, len(np.setdiff1d(self.boundary(), self.facets(*kinds))))

    def loaded_points(self, *forces: AtPoints) -> Points:
        """The points (count, n) at which some point loads, the columns and the springs act."""
        points = [x[values != 0] for x, values in (*forces, self.springs)]
        return np.vstack([self.columns, *filter(len, points)])

    def scale(self, order: int) -> float:
        """The least rigidity over the extent to that order: it turns a deflection into a force."""
        measures = survey(self.mesh)
        extent = float(np.linalg.norm(measures.upper - measures.lower))
        return min(zone.material.rigidity for zone in self.zones) / extent**order

    def space(self) -> fem.FunctionSpace:
        """A new space of the deflection."""
        element = basix_hm.element(self.mesh.basix_cell(), self.m, degree=self.degree)
        return fem.functionspace(self.mesh, element)

    def conditions(
        self, V: fem.FunctionSpace, g: Expr | float | None = None, at_columns: ArrayLike = 0.0
    ) -> list[Condition]:
        """One for each of `edges`, with the data g, and then one for all columns."""
        bcs = [
            basix_hm.prescribed(
                V, kind.orders(self.m), None if kind == Kind.SYMMETRY else g, tags.indices
            )
            for kind, _, tags in self.edges
        ]
        if len(self.columns):
            bcs.append(basix_hm.point_support(V, self.columns, at_columns))
        return bcs

    def stiffness(self, V: fem.FunctionSpace) -> ufl.Form:
        """The bilinear form, which lacks only the `point_springs`."""
        u, v, material = ufl.TrialFunction(V), ufl.TestFunction(V), self.material
        a = (material.energy(u, v) if material else basix_hm.inner_grad(u, v, self.m)) * ufl.dx
        if self.bedding is not None:
            a += self.bedding * ufl.inner(u, v) * ufl.dx
        a += self.wall_terms(u, v)
        for line in self.lines:
            if line.spring:
                a += self.along(line, _spring, constant(self.mesh, line.spring), u, v)
            if line.rotational_spring:
                k = constant(self.mesh, line.rotational_spring)
                a += self.along(line, _rotational_spring, k, ufl.grad(u), ufl.grad(v))
        return a

    def wall_terms(self, u: Expr | float, v: Expr, g: Expr | float | None = None) -> ufl.Form:
        """Those that give Navier and symmetry edges the natural conditions of the Laplacians.

        A plate's symmetry edge is a guided one, and needs none. Where the terms are not known,
        they are left out, and the solve warns.
        """
        terms, material = ufl.Form([]), self.material
        v = material.rigidity * (1 - material.poisson_ratio) * v if material else v
        for kind, data in [(Kind.NAVIER, g)] + [(Kind.SYMMETRY, None)] * (not material):
            edges = [edge for edge in self.edges if edge.kind == kind]
            if edges and not self.is_polygon(kind):
                with suppress(NotImplementedError):
                    ds = self.measure("ds", *edges)
                    terms += basix_hm.wall_terms(u, v, self.m, kind.orders(self.m), data, ds=ds)
        return terms

    def point_springs(self, V: fem.FunctionSpace) -> PETSc.Mat | None:
        """Their matrix P^T diag(k) P, if there are any."""
        points, k = self.springs
        if not len(k):
            return None
        if 2 * self.m <= self.n:
            raise ValueError(f"A point spring carries nothing for m = {self.m} in {self.n}D.")
        P = basix_hm.point_matrix(V, points)
        roots = P.createVecLeft()
        roots.array[:] = np.sqrt(k)[slice(*roots.owner_range)]
        P.diagonalScale(roots)
        return P.transposeMatMult(P)


def _spring(k: Expr, u: Expr, v: Expr, n: Expr) -> Expr:
    return k * ufl.inner(u, v)


def _rotational_spring(k: Expr, grad_u: Expr, grad_v: Expr, n: Expr) -> Expr:
    return k * ufl.inner(ufl.dot(grad_u, n), ufl.dot(grad_v, n))

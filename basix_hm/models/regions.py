"""Parts of a structure with properties of their own: regions of cells, and lines of facets.

Regions may overlap. They then divide the mesh into zones, in each of which the same regions hold.
All that takes a mesh is collective.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import dolfinx
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from numpy.typing import ArrayLike, NDArray
from ufl.core.expr import Expr

from basix_hm.mesh.labels import tag_values
from basix_hm.models.plate import Material

# From coordinates, as UFL or as an array (n, ...), to a value of the same kind or a float.
Field = Callable[[Any], Any]


class Properties(NamedTuple):
    """Those that were given for a whole structure or a part of it. The others are None."""

    thickness: float | None = None
    youngs_modulus: float | None = None
    rigidity: float | None = None
    poisson_ratio: float | None = None
    density: float | None = None
    bedding: float | None = None

    def given(self) -> dict[str, float]:
        """By name."""
        return {name: value for name, value in self._asdict().items() if value is not None}

    def material(self) -> Material | None:
        """That of a plate, or None if half of what makes its rigidity is missing."""
        E, t, nu = self.youngs_modulus, self.thickness, self.poisson_ratio or 0.0
        if E:
            return Material.elastic(E, nu, t) if t else None
        return Material(self.rigidity or 1.0, nu, t) if self.rigidity or not t else None


class Region(NamedTuple):
    """Cells whose properties replace the structure's, and whose load per area adds to its load."""

    tag: str
    cells: MeshTags
    properties: Properties = Properties()
    load: Field | None = None


class Line(NamedTuple):
    """Facets with springs against the deflection and the slope across, and a load, per length."""

    tag: str
    facets: MeshTags
    spring: float = 0.0
    rotational_spring: float = 0.0
    load: Field | None = None


class Overlay:
    """The groups into which several sets divide the entities of one dimension.

    Attributes:
        tags: The group of each entity.
        members: For each group, the numbers of the sets that it lies in.
    """

    def __init__(self, mesh: Mesh, dim: int, sets: Sequence[MeshTags]) -> None:
        mesh.topology.create_entities(dim)
        entities = mesh.topology.index_map(dim)
        groups = np.zeros(entities.size_local + entities.num_ghosts, np.int32)
        self.members: list[tuple[int, ...]] = [()]
        for k, tags in enumerate(sets):
            # Each group splits into a half outside the set, and a half inside.
            halves = 2 * groups + ~np.isnan(tag_values(mesh, tags))
            sizes = mesh.comm.allreduce(np.bincount(halves, minlength=2 * len(self.members)))
            present = np.flatnonzero(sizes)
            groups = np.searchsorted(present, halves).astype(np.int32)
            self.members = [self.members[half // 2] + (k,) * (half % 2) for half in present]
        self.tags = dolfinx.mesh.meshtags(mesh, dim, np.arange(len(groups), dtype=np.int32), groups)


class Zone(NamedTuple):
    """The cells that lie in just these regions, and the properties that hold there."""

    regions: tuple[Region, ...]
    properties: Properties

    @classmethod
    def of(cls, whole: Properties, regions: Sequence[Region]) -> "Zone":
        """Put the regions' properties in place of the whole structure's."""
        own: dict[str, float] = {}
        setters: dict[str, str] = {}
        for region in regions:
            for name, value in region.properties.given().items():
                if own.setdefault(name, value) != value:
                    raise ValueError(
                        f"The regions {setters[name]!r} and {region.tag!r} overlap, and set "
                        f"{name.replace('_', '-')} differently: to {own[name]:g} and to {value:g}."
                    )
                setters[name] = region.tag
        if own.keys() & {"rigidity", "youngs_modulus"}:
            whole = whole._replace(rigidity=None, youngs_modulus=None)
        zone = cls(tuple(regions), whole._replace(**own))
        if "rigidity" in own and "youngs_modulus" in own:
            raise ValueError(f"Give a rigidity or Young's modulus for {zone.name}, not both.")
        if whole.rigidity and own.get("thickness", whole.thickness) != whole.thickness:
            raise ValueError(
                f"The thickness of {zone.name} would not change its rigidity, which is given as a "
                "number. Give the region its own rigidity too, or give Young's modulus instead."
            )
        return zone

    @property
    def tags(self) -> list[str]:
        return list(dict.fromkeys(region.tag for region in self.regions))

    @property
    def name(self) -> str:
        """For messages."""
        if len(self.tags) > 1:
            return f"the overlap of the regions {' and '.join(map(repr, self.tags))}"
        return f"the region {self.tags[0]!r}" if self.tags else "the plate outside the regions"

    @property
    def material(self) -> Material:
        if material := self.properties.material():
            return material
        if self.properties.thickness:
            raise ValueError(f"The thickness of {self.name} needs Young's modulus or a rigidity.")
        raise ValueError(f"Young's modulus of {self.name} needs a thickness.")

    @property
    def mass(self) -> float:
        """Per area."""
        density, thickness = self.properties.density, self.properties.thickness
        if density is None or thickness is None:
            raise ValueError(f"The mass of {self.name} needs both a density and a thickness.")
        return density * thickness


def constant(mesh: Mesh, value: float) -> fem.Constant:
    """A number for a form. Another value then needs no new kernel."""
    return fem.Constant(mesh, dolfinx.default_scalar_type(value))


class Zones(list[Zone]):
    """All zones of a mesh.

    Attributes:
        numbers: The zone of each of this rank's cells.
    """

    def __init__(self, mesh: Mesh, whole: Properties, regions: Sequence[Region]) -> None:
        overlay = Overlay(mesh, mesh.topology.dim, [region.cells for region in regions])
        super().__init__(Zone.of(whole, [regions[k] for k in group]) for group in overlay.members)
        self._mesh, self.numbers = mesh, overlay.tags.values

    def coefficient(self, values: ArrayLike) -> Expr:
        """What has one of the values in each zone."""
        values = np.asarray(values, float)
        if np.ptp(values) == 0:
            return constant(self._mesh, values[0])
        f = fem.Function(fem.functionspace(self._mesh, ("DG", 0)))
        f.x.array[f.function_space.dofmap.list[:, 0]] = values[self.numbers]
        return f

    def inside(self, region: Region) -> NDArray[np.bool_]:
        """Whether each zone lies in a region."""
        return np.array([any(r is region for r in zone.regions) for zone in self])

    def material(self) -> Material:
        """That of the whole plate."""
        D, nu, t = zip(*(zone.material for zone in self), strict=True)
        thickness = None if None in t else self.coefficient(t)
        return Material(self.coefficient(D), self.coefficient(nu), thickness)

    def material_tags(self) -> MeshTags | None:
        """Tags that differ where the stiffness does, or None if it is the same everywhere."""
        kinds = [(zone.material.rigidity, zone.material.poisson_ratio) for zone in self]
        if len(set(kinds)) == 1:
            return None
        values = np.array([kinds.index(kind) for kind in kinds], np.int32)[self.numbers]
        cells = np.arange(len(values), dtype=np.int32)
        return dolfinx.mesh.meshtags(self._mesh, self._mesh.topology.dim, cells, values)

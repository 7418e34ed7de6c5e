"""The element in exact arithmetic, for any order and dimension. Imports no FEniCS."""

from basix_hm.reference.element import ReferenceElement

__all__ = ["ReferenceElement"]

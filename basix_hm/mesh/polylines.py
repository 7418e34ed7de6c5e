"""The former home of `SHARP`."""

from basix_hm.mesh.joints import SHARP

__all__ = ["SHARP"]

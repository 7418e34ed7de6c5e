"""Physics: the problems that the command solves, with typed arguments and no text.

A `structure` is a mesh with its supports and springs, the material of a `plate`, and `regions` and
lines with their own properties. `statics` gives its deflection and reactions, `vibration` its modes
and `buckling` its load factors. `results` reads a deflection: `resultants` are a plate's moments
and shear, `sections` their totals across a cut, and `singularities` says where they are infinite,
from the exponents of `corners`. `error_bounds` solves again to measure the error. `examples` are
those of the paper.
"""

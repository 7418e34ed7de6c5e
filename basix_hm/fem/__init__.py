"""Mathematics on Li-Wu functions.

`dofmaps` says where the DOFs are in the cells, and `sites` groups them by mesh entity. Data comes
in through `interpolation/`, on which the boundary `conditions/` build, or at points as `loads` and
matrices. Values go out through `evaluation`, `derivatives` and `norms`, and those of any UFL
expression through `pointwise/` and `extremes`. `cut_cells/` integrates formulas that jump in cells.
"""

"""Cells, straight or curved, and the element on them. Imports no DOLFINx.

`simplices` is the one description of the cells' shape. `quadrature` has the rules for means over
their sub-simplices. With both, `curved_dofs` says what the DOFs are on a curved cell, and which
polynomial they stand for.
"""

"""How far a form's quadrature misses a load or a coefficient that jumps or peaks inside cells.

`extraction` finds that data in the form, and `quadrature` integrates it again by `fem.cut_cells`.
"""

"""Numbers from a solution, and how right they are.

`probes` reads functions and expressions at points. `recovery/` makes derivatives smooth.
`extrapolation/` takes a quantity to its limit under refinement. `indicator` says where the error
is, and `adaptivity` refines there. `curves` warns if either refines a polygon for a curve.
"""

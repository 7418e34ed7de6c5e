"""Essential conditions.

`on_facets` and `at_points` make them. `wall` finds what a condition on facets fixes: whole DOFs,
or combinations of them in the `tensors` at its vertices and edges, which `combined` imposes.
`slopes` reads a slope into DOFs, `boundary_data` keeps the values true to the data, and
`constrained` tells a solver which DOFs are fixed. `wall_terms` gives the boundary integrals that
no-flux and Navier walls need where they are curved or their data varies, with the help of
`curvature`.
"""

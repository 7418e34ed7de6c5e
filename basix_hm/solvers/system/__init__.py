"""Accurate solves with one bilinear form.

`system` has the matrix `assembled`, checks it (`matrix_checks`, `rigid_motions`) and has
`solver_choice` make a preconditioner of it. `corrections` then improves the solution with residuals
from the form's action (`matrix_free`), until it meets the tolerance or the limits of `precision`.
`drift` says whether a set-up still serves a changed form, and `diagnosis` why a solve fails.

`crossings` says where multigrid pays. `with_multigrid` sets it up for one field and `field_split`
for several; a direct solve imports neither. `projection` constrains combinations of DOFs,
`free_constants` solves up to a constant, `added_matrix` is the user's term beside the form, and
`vectors` fills and reads vectors.
"""

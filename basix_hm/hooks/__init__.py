"""All that replaces a DOLFINx call. "Stock" means DOLFINx's own version of something.

`registration` checks the versions, and runs a `self_check` on untested ones. `table` lists each
hook with its reason, and sets it by `replacing`. `jit` sends forms to `kernels`, and `layout` tells
DOLFINx's C++ side where the DOFs are. `stock_calls` and `conditions` hand the calls that bypass
FFCx to `fem`, or refuse them. `meshes` does the same for the calls that know nothing of periodic
sides, and `checkpoints` guards io4dolfinx.

`solves` runs the `checks` in each assembly and solve, unless the `assembly_mode` says that our
solvers run them. Through `own_matrices`, those solvers create the matrix of a stock problem.
"""

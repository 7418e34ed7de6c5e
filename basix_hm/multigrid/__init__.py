"""The multigrid preconditioner, on B-splines behind the mesh.

From the space alone, `splines/` makes the levels. From each matrix, `coarse/` makes their operators
and `smoothers/` their sweeps. `cycle` hands all that to PETSc's PCMG, with the choices of `tuning`.
The loops that take the time are in the C files, which `routines` compiles. They all share the
declarations in types.c and the SIMD types in vectors.c. `algebraic` is for fields that have other
elements.
"""

"""The C of the kernels.

`inputs` gives the leaves of an integrand their values at the points of a rule. From those,
`pointwise` computes the factor of each derivative of the arguments. `kernel` sums the factors into
a number, a vector or the values of an expression, and `matrix` into a matrix, with a shorter way
for a `constant_matrix`. `ufcx` presents the kernels to DOLFINx.
"""

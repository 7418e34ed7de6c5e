"""Compile forms and expressions that use the element into UFCx kernels.

Every kernel has three steps. It takes derivatives of functions at points, computes the integrand's
factors there, and sums those against the derivatives of the arguments. Only the middle step
depends on the form.

- `symbolic/` reduces a form to scalar operations on partial derivatives of single functions.
- `bases/` has the maps from DOFs to such derivatives, on straight and on curved cells.
- `writing/` makes C of the two.

`compiler` runs them, and `library` compiles and caches the result. Its `description` tells the
checks which derivatives the form takes. `tracer` records arithmetic as C, and `source` collects it.
"""

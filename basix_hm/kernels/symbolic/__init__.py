"""From UFL's tensors to scalar operations on single derivatives, the leaves.

`lowering` takes a form apart into integrands, each with one of the `rules`, by default that of
`default_rule`. `scalarize` and `differentiate` find their leaves. Those of stock functions and of
the geometry go on through `pullback`, which leaves derivatives on the reference cell.
"""

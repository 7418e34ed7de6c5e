"""The nonlinear `problem`: SNES takes the steps of `newton` towards a zero of the `residual`.

While old factors serve, a step is `simplified` and needs no Jacobian. `obstacles` keeps a step
within bounds, and `interior_point` gives it a guess of the contact zone.
"""

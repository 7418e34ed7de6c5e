"""Smooth derivatives.

`recover` chooses the method, and `creases` finds the facets that nothing may be smoothed across.
`beams` corrects derivatives in 1D. `fitting` serves the paper's element in 2D and 3D, with
polynomials on the `patches` of a mesh that is cut along those facets.
"""

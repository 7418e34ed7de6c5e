"""Integrate a formula that jumps or peaks inside cells.

`formula` finds the `pieces` of cells in which it does, and `splitting` cuts them along its jumps
and halves them around its peaks. With those, `projection` replaces a load by polynomials that have
its moments.
"""

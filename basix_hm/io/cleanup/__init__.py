"""From what a file holds to straight `simplices`, by `conversions`, and without `defects`.

`bulges` has the shape of cells of higher order, apart from the `rounding` of their coordinates.
"""

"""`extrapolate` computes a quantity on finer and finer `meshes`, keeps its `history`, asks `limits`
for the limit of that sequence and its error bound, and returns a `result`.
"""

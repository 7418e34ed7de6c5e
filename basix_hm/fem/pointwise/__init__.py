"""UFL expressions at arbitrary points of cells, with nothing to compile.

`sampler` reduces one to scalar operations, which `arithmetic` does with NumPy, on derivatives of
single functions. Those of stock functions come from `pulled_back`. `admission` says which
expressions from a user have a value.
"""

"""From a cell's DOFs to the derivatives of its polynomial, and back.

The derivatives that a kernel needs of a function are its jet (see `jets`). A `program` is the
linear map to the jet, and `steps` writes it as C. `curved` has what a curved cell adds to that.
"""

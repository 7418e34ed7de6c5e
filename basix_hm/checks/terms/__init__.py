"""Whether the element can resolve the terms of a bilinear form.

`jet_samples` gives the form's matrices in a few cells. In those, `examine` has `symbol` judge the
terms of order m, `lower_order` the others, and `beams` those on facets. It does so again
only once the form's `inputs` have changed.
"""

"""Cahn-Hilliard in the unit square, against the usual mixed method in stock DOLFINx.

It takes 20 steps from a smooth start. `python benchmarks/cahn_hilliard.py` needs about 15 s, and
the argument `search` finds the degrees and meshes again.
"""

from functools import partial

from against_mixed import compare, main, search
from phase_fields import MODELS

MODEL = MODELS["cahn_hilliard"]
CHOICES = {
    1e-5: ({"degree": 6, "size": 6}, {"degree": 5, "size": 7}, {"lag": 20, "package": "petsc"}),
}

if __name__ == "__main__":
    sections = {"small": partial(compare, MODEL, CHOICES), "search": partial(search, MODEL, [1e-5])}
    main(sections, usual=["small"])

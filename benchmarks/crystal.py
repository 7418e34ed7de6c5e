"""The crystal of demos/phase_field_crystal.py, against the usual mixed method in stock DOLFINx.

`python benchmarks/crystal.py [SECTION ...]` has these sections:

- `small`: one grain, to three tolerances (half a minute).
- `search`: finds the degrees and meshes for that again. It runs only if it is named.
- `large_2d`, `large_3d`: boxes that need over 100,000 unknowns, with the memory and on 2 ranks
  (two and five minutes). The parts `ours`, `stock`, `lagged` and `multigrid` can be run alone,
  as in `large_2d_ours`.
"""

from dataclasses import replace
from functools import partial

from against_mixed import compare, main, search
from phase_fields import MODELS, exact
from run import head, measure, row

MODEL = MODELS["crystal"]
CHOICES = {
    1e-2: ({"degree": 4, "size": 8}, {"degree": 2, "size": 8}, {"lag": 2, "package": "petsc"}),
    1e-4: ({"degree": 7, "size": 5}, {"degree": 3, "size": 12}, {"lag": 5, "package": "petsc"}),
    1e-5: ({"degree": 6, "size": 8}, {"degree": 4, "size": 12}, {"lag": 5, "package": "petsc"}),
}
# A large box repeats a tile. Each method has the cheapest degree, and number of cells along a tile,
# that met 1e-4 for one grain in 2D, or 1e-3 on 8 tiles in 3D. Ours in 2D met it on one tile.
LARGE = {
    "large_2d": ("grains", [8, 8], {"degree": 6, "size": 7}, {"degree": 3, "size": 12}, 5),
    "large_3d": ("cubes", [7, 5, 4], {"degree": 4, "size": 2}, {"degree": 2, "size": 3}, 100),
}


def large(title, parts=("ours", "stock", "lagged")):
    """Each run has a process of its own, whose peak memory includes the imports."""
    model, tiles, ours, stock, lag = LARGE[title]
    runs = {
        "ours": [("li_wu", ranks, ours) for ranks in (1, 2)],
        "multigrid": [("li_wu", ranks, ours | {"solver": "multigrid"}) for ranks in (1, 2)],
        "stock": [("mixed", 1, stock)],
        "lagged": [("mixed", 1, stock | {"lag": lag})],
    }
    energy = exact(replace(MODELS[model], tiles=tiles))
    head("method", "ranks", "unknowns", "error", "seconds", "GB")
    for part in parts:
        for method, ranks, keywords in runs[part]:
            r = measure(method, ranks, "phase_fields.py", model=model, tiles=tiles, **keywords)
            error = abs(r["energy"] / energy - 1)
            row(part, ranks, r["unknowns"], error, r["seconds"], r["bytes"] / 1e9)


if __name__ == "__main__":
    sections = {
        "small": partial(compare, MODEL, CHOICES),
        "search": partial(search, MODEL, CHOICES),
    }
    for title in LARGE:
        sections[title] = partial(large, title)
        for part in ("ours", "multigrid", "stock", "lagged"):
            sections[f"{title}_{part}"] = partial(large, title, [part])
    main(sections, usual=["small", *LARGE])

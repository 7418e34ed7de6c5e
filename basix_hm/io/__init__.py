"""Files in and out.

In: on rank 0, `mesh_file` has a reader of `formats/` parse a file and `cleanup/` check it.
`curves` finds its true shape, onto which `projection` moves points. `mesh_input` gives all ranks
the mesh, by `distribution`, and its `tags`.

Out: `writers/` and `pictures/` take the same `fields`. Every file appears only when it is complete
(`safe_replace`).
"""

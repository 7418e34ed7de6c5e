"""Meshes, with no element on them.

`survey` checks and measures a mesh and aligns its periodic `seams`; `state` remembers the result.
`cells`, `facets` and `labels` give its entities and tags as arrays. `locating` finds the `points`
that users give, also on a curved `rim`. `frame` says where a flat mesh lay in its file.

`boundary_shape` says where the true shape is curved and where its corners are. It reads how facets
meet from `joints`, takes what it can from `known_shape`, and is left `guessing` on a bare straight
mesh. `straightening` undoes the rounding of flat walls.

`curving` makes curved cells: `nodes` gives a mesh another geometry, and `snapping` puts its nodes
on the true shape, for which `arcs` can stand in. `periodic_box`, `refinement` and `grading` make
new meshes: `children` splits the cells, and `inheritance` hands on their tags and curves.
All of those are spread over the ranks by `partitioning`.
"""

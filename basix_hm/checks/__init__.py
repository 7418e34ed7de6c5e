"""Warnings that a form, its data, its conditions or its solution will give a wrong answer.

The hooks and the solvers call in with a `compiled_form`.

- `forms` checks a bilinear form before the solve, by `terms/`, and the solution after it, by
  `solution_jumps`. `advice` has the words of those warnings.
- `data` warns of loads and coefficients that jump inside cells, which `rough_data/` measures.
- `conditions` finds what the boundary conditions fix, and `walls` judges no-flux and Navier walls.
- `derivatives` finds derivatives above the element's degree.
- `roundoff` warns when an assembled matrix has lost too many digits.

`cell_shapes` measures cells for all of them.
"""

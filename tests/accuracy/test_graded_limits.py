"""Grading stops before round-off does, and a failure on a finer mesh loses nothing."""

import dolfinx
import numpy as np
import pytest
from helpers import COMM, box, irregular, laplacian, load, space, warned

import basix_hm
from basix_hm import evaluate, extrapolate
from basix_hm.mesh.survey import survey

SLAB = """SetFactory("OpenCASCADE");
Rectangle(1) = {{0, 0, 0, 12, 8}};
Rectangle(2) = {{{}, {}, 0, 2, 1}};
BooleanDifference(3) = {{Surface{{1}}; Delete;}}{{Surface{{2}}; Delete;}};
Physical Curve("walls") = Curve{{:}};
Physical Curve("walls") -= Curve In BoundingBox{{0.1, 0.1, -1, 11.9, 7.9, 1}};
Physical Surface("slab") = {{3}};
"""


def smallest(msh):
    return min(COMM.allgather(survey(msh).h.min(initial=np.inf)))


@pytest.mark.parametrize("corner", [(5, 3), pytest.param((9.5, 0.6), marks=pytest.mark.slow)])
def test_a_slab_with_an_opening(tmp_path, corner):
    def quantity(msh, walls):
        V = space(msh, 2, degree=4)
        bc = basix_hm.simply_supported(V, facets=walls.indices)
        problem = basix_hm.LinearProblem(laplacian(V, 2), load(V, 1), [bc])
        return evaluate(problem.solve(), (4, 4))[0], problem.reaction(bc)

    (path := tmp_path / "slab.geo").write_text(SLAB.format(*corner))
    data = basix_hm.read_mesh(path, quiet=True)
    result = extrapolate(quantity, data.mesh, rtol=1e-5, tags=data.facet_tags, grade=True)
    # The number of cells depends on the build of Gmsh, but that of the meshes does not.
    assert result.converged and len(result.steps) <= 4
    assert result.value[1] == pytest.approx(12 * 8 - 2, rel=1e-8)


@pytest.mark.parametrize("first", [lambda: box(2, 2), lambda: irregular(2, 5)], ids=["on", "off"])
def test_a_point_load_on_or_off_a_vertex(first):
    def quantity(msh):
        V = space(msh, 2, degree=4)
        force, bcs = basix_hm.point_load(V, (0.5, 0.5), 1), [basix_hm.simply_supported(V)]
        uh = basix_hm.LinearProblem(laplacian(V, 2), None, bcs, load=force).solve()
        return evaluate(uh, (0.5, 0.5))[0]

    # Levy's series, with the sum of 1 / k^3 over the odd numbers taken out.
    a = np.pi * np.arange(1, 40, 2) / 2
    rest = np.sum((np.tanh(a) - a / np.cosh(a) ** 2 - 1) / (2 * a / np.pi) ** 3)
    exact = (7 / 8 * 1.2020569031595942 + rest) / (2 * np.pi**3)
    result = extrapolate(quantity, first(), rtol=1e-4, grade=[(0.5, 0.5)])
    assert abs(result.value - exact) <= result.error < 1e-4 * exact


@pytest.mark.parallel
@pytest.mark.parametrize("limit, warning", [(3e-3, None), (0.02, "failed: Too fine")])
def test_a_failure_ends_the_grading_and_then_the_run(limit, warning):
    def quantity(msh):
        if smallest(msh) < limit:
            raise basix_hm.ConvergenceError("Too fine.")
        return 1 + 1e-7 * smallest(msh)

    with warned(warning):
        result = extrapolate(quantity, box(2, 4), rtol=1e-3, grade=True)
    assert result.converged == (warning is None)
    assert result.value == pytest.approx(1) and len(result.steps) >= 2


@pytest.mark.parallel
def test_the_corners_of_regions_and_the_ends_of_lines_get_small_cells():
    def quantity(msh, tags):
        V = dolfinx.fem.functionspace(msh, ("DG", 0))
        h = dolfinx.fem.Function(V)
        h.x.array[V.dofmap.list[:, 0]] = survey(msh).h
        sizes.append(evaluate(h, [(0.25, 0.5), (0.5, 0.75), (0.75, 0.25)]).real)
        return 1

    def tags(dim, marker):
        return dolfinx.mesh.meshtags(msh, dim, dolfinx.mesh.locate_entities(msh, dim, marker), 1)

    msh, sizes = box(2, 4), []
    region = tags(2, lambda x: (x[0] < 0.3) & (x[1] < 0.6))
    line = tags(1, lambda x: (x[1] == 0.75) & (x[0] > 0.4))
    extrapolate(quantity, msh, tags=[region, line], grade=True)
    at_region, at_line, elsewhere = sizes[-1]
    assert at_line < at_region < elsewhere / 30

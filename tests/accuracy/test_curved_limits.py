"""Refinement on curved cells, and what is known or guessed of curves, against exact solutions."""

import warnings
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import COMM, box, disc, integrate, largest, onto_sphere, solve, space, warned

import basix_hm
from basix_hm import curved_mesh, evaluate, extrapolate, simply_supported

MESHES = Path(__file__).parents[1] / "data" / "meshes"


def supported(msh, **options):
    V = space(msh, 2, degree=4)
    return solve(V, 2, 1, [simply_supported(V, **options)])


def centre(msh, **options):
    return evaluate(supported(msh, **options), (0, 0))[0]


@pytest.mark.parametrize(
    "degree, rtol", [(2, 1e-4), pytest.param(4, 1e-6, marks=pytest.mark.parallel)]
)
def test_the_supported_disc(degree, rtol):
    first = curved_mesh(disc(1, 1), onto_sphere, degree)
    result = extrapolate(centre, first, rtol=rtol, snap=onto_sphere)
    assert abs(result.value - 5 / 64) <= result.error < rtol * 5 / 64
    assert result.steps[-1].cells <= 2048


def test_without_a_snap_the_limit_is_that_of_the_given_shape():
    def area(msh):
        return COMM.allreduce(fem.assemble_scalar(fem.form(1 * ufl.dx(msh)))).real

    first = curved_mesh(disc(1, 1), onto_sphere, 2)
    given, true = extrapolate(area, first), extrapolate(area, first, snap=onto_sphere)
    assert abs(given.value - area(first)) <= given.error < 1e-10
    assert abs(true.value - np.pi) <= true.error < abs(given.value - np.pi) / 10


@pytest.mark.parametrize("degree", [2, 4])
def test_the_shear_on_the_rim_needs_a_geometry_of_high_degree(degree):
    def shear(msh):
        uh = supported(msh)
        return sum(evaluate(uh, (1, 0), alpha, recover=True)[0] for alpha in [(3, 0), (1, 2)])

    first = curved_mesh(disc(1, 1), onto_sphere, degree)
    with warned("geometry of higher degree" if degree == 2 else None):
        result = extrapolate(shear, first, rtol=0.1, snap=onto_sphere, max_cells=2048)
    assert abs(result.value - 0.5) <= result.error


@pytest.mark.parallel
def test_adaptive_refinement_follows_the_curve():
    msh, errors = curved_mesh(disc(1, 1), onto_sphere, 4), []
    for _ in range(4):
        uh = solve(space(msh, 2, degree=3), 2, 1)
        x = ufl.SpatialCoordinate(msh)
        errors.append(basix_hm.errornorm(uh, (1 - ufl.dot(x, x)) ** 2 / 64, 2))
        msh = basix_hm.refine_worst(basix_hm.error_indicator(uh, 1), 0.8, snap=onto_sphere)
    assert errors[-1] < errors[0] / 10
    assert largest(np.linalg.norm(msh.geometry.x, axis=1)) == pytest.approx(1, abs=1e-13)


@pytest.mark.parallel
def test_a_guess_is_told_and_knowledge_is_not():
    def told(msh, **options):
        with warnings.catch_warnings(record=True, action="always") as caught:
            value = centre(msh, **options)
        return value, COMM.allreduce([(w.category, str(w.message)) for w in caught])

    bare = disc(3, 1)
    value, [(kind, message)] = told(bare)
    assert kind is UserWarning and "curved=" in message and "curved cells" in message
    assert value == pytest.approx(5 / 64, rel=0.04)
    for msh, options in (bare, {"curved": True}), (curved_mesh(bare, onto_sphere, 1), {}):
        assert told(msh, **options) == (pytest.approx(value), [])

    # A geometry's lines are straight, until the mesh is moved.
    polygon = basix_hm.read_mesh(MESHES / "twelve_sides.geo", COMM, size=0.6, quiet=True).mesh
    assert told(polygon) == (pytest.approx(centre(polygon, curved=False)), [])
    polygon.geometry.x[:] *= 2
    assert len(told(polygon)[1]) == 1


def test_a_snap_that_leaves_out_a_hole_gets_a_warning():
    def outer(x):
        return np.where(np.linalg.norm(x, axis=0) > 0.75, onto_sphere(x), x)

    data = basix_hm.read_mesh(MESHES / "ring.geo", COMM, size=0.4, quiet=True)
    with warned("not among the curves"):
        extrapolate(lambda msh: 1, data.mesh, snap=outer)
    with warned(None):
        extrapolate(lambda msh: 1, data.mesh, snap=data.snap)


@pytest.mark.parallel
def test_a_finer_mesh_that_tangles_loses_no_result():
    """The true wall has a narrow dent, which only the nodes of a finer mesh meet."""

    def snap(x):
        dent = 0.1 * np.exp(-(((x[0] - 1 / 16) / 0.005) ** 2))
        return x + np.outer([0, 1, 0], np.where(x[1] < 0.25, dent - x[1], 0) * (dent > 1e-9))

    def area(msh):
        return integrate(1 * ufl.dx(space(msh, 2).mesh))

    first = basix_hm.curved_mesh(box(2, 2), snap, 2)
    with warned("next mesh could not be made.*x = 0.0"):
        result = basix_hm.extrapolate(area, first, snap=snap)
    assert not result.converged and result.value == pytest.approx(1)

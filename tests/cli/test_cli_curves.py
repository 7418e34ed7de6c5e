"""Round shapes from the command line, against closed forms and converged values."""

from pathlib import Path

import gmsh
import meshio
import numpy as np
import pytest
from helpers import round_arrays

from basix_hm.cli.outputs import Outputs
from basix_hm.models import error_bounds

MESHES = Path(__file__).parents[1] / "data" / "meshes"
PLATE = "--poisson-ratio 0.3 --load 1 --simply-supported"
CENTRE = 5.3 / 1.3 / 64


@pytest.fixture(autouse=True)
def _in_empty_folder_with_only_the_summary(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("plot", "write"):
        monkeypatch.setattr(Outputs, name, lambda *args, **kwargs: None)
    monkeypatch.setattr(error_bounds, "_SMALL", 0)


def assert_bounded(probe, name, exact):
    """A moment or a shear force is within its bound, and that within 1%."""
    kind = "moment" if name.startswith("M") else "shear_force"
    assert abs(probe[f"{kind}s"][name] - exact) <= probe[f"{kind}_errors"][name] < 1e-2 * abs(exact)


def ring(a, nu=0.3):
    """The deflection at the hole, and the hoop moment, of a < r < 1 when it is held outside."""

    # The terms are r^4 / 64 - a^2 r^2 log(r) / 8, which has no shear at the hole, r^2 and log(r).
    def slope(r):
        return np.array([r**3 / 16 - a**2 * r * (2 * np.log(r) + 1) / 8, 2 * r, 1 / r])

    def bend(r):
        return np.array([3 * r**2 / 16 - a**2 * (2 * np.log(r) + 3) / 8, 2, -1 / r**2])

    radial = np.array([bend(r) + nu * slope(r) / r for r in (a, 1)])
    c = np.array([1, *np.linalg.solve(radial[:, 1:], -radial[:, 0])])
    deflection = c @ [(a**4 - 1) / 64 - a**4 * np.log(a) / 8, a**2 - 1, np.log(a)]
    return deflection, lambda r: -c @ (nu * bend(r) + slope(r) / r)


def test_the_supported_disc_to_six_digits(run):
    summary = run(f"solve {MESHES / 'disc.geo'} {PLATE} rim --rtol 1e-6 --probe 1 0 --probe -.6 .8")
    assert summary["unknowns"] < 30_000 and summary["warnings"] == []
    assert abs(summary["maximum"] - CENTRE) <= summary["maximum_error"] <= 1e-6 * CENTRE
    vertex, between = summary["probes"]
    assert_bounded(vertex, "Q_x", -0.5)
    assert_bounded(vertex, "M_yy", 0.7 / 8)
    assert_bounded(between, "Q_y", -0.4)
    assert_bounded(between, "M_xx", 0.64 * 0.7 / 8)


def test_the_supported_ring_to_six_digits(run):
    probes = "--probe 0 1 --probe 0 0.5"
    summary = run(f"solve {MESHES / 'ring.geo'} {PLATE} outer --rtol 1e-6 {probes}")
    assert summary["unknowns"] < 30_000 and summary["warnings"] == []
    (deflection, hoop), (rim, hole) = ring(0.5), summary["probes"]
    assert abs(summary["maximum"] - deflection) <= summary["maximum_error"] <= 1e-6 * deflection
    assert_bounded(rim, "Q_y", -0.375)
    assert_bounded(rim, "M_xx", hoop(1))
    assert_bounded(hole, "M_xx", hoop(0.5))


def test_the_hoop_moment_at_a_smaller_hole(run):
    Path("a.geo").write_text((MESHES / "ring.geo").read_text().replace("0.5", "0.25"))
    (probe,) = run(f"solve a.geo {PLATE} outer --degree 4 --size 0.1 --probe 0 0.25")["probes"]
    assert ring(0.25)[1](0.25) == pytest.approx(0.34696, abs=1e-5)
    assert probe["moments"]["M_xx"] == pytest.approx(0.34696, rel=5e-3)


def test_the_supported_ellipse(run):
    probes = "--probe 2 0 --probe 0 1"
    summary = run(f"solve {MESHES / 'ellipse.geo'} {PLATE} rim --degree 4 --refine 2 {probes}")
    tip, side = summary["probes"]
    assert summary["maximum"] == pytest.approx(0.1423405, rel=1e-6) and summary["warnings"] == []
    assert (tip["shear"], side["shear"]) == pytest.approx((0.24383, 0.81281), rel=1e-2)
    assert tip["moments"]["M_yy"] == pytest.approx(0.157848, rel=1e-3)


@pytest.mark.slow
def test_the_supported_starfish(run):
    summary = run(f"solve {MESHES / 'starfish.geo'} {PLATE} rim --rtol 1e-4")
    assert summary["warnings"] == [] and summary["maximum_error"] <= 1e-4 * summary["maximum"]
    # The reference has five digits.
    assert abs(summary["maximum"] - 0.011550) <= summary["maximum_error"] + 5e-7


def test_straight_cells_are_refined_towards_the_starfish(run):
    summary = run(f"solve {MESHES / 'starfish.geo'} {PLATE} rim --curved --refine 2 --size 1")
    assert summary["maximum"] == pytest.approx(0.011550, rel=5e-2)


@pytest.mark.slow
def test_twelve_sides_are_no_circle(run):
    summary = run(
        f"solve {MESHES / 'twelve_sides.geo'} --load 1 --simply-supported rim --rtol 3e-2"
    )
    assert abs(summary["maximum"] - 0.0425) <= summary["maximum_error"] < 3e-2 * 0.0425


@pytest.mark.parametrize(
    "options, exact, error",
    [
        ("disc.geo -m 2 --degree 4", 1 / 64, 1e-6),
        ("disc.geo -m 2 --degree 4 --navier rim", 3 / 64, 1e-5),
        ("disc.geo -m 3 --degree 5", 1 / 2304, 1e-4),
        ("ball.geo -m 2 --degree 4 --size 0.7", 1 / 120, 2e-3),
        pytest.param("ball.geo -m 3 --degree 5 --size 0.8", 1 / 5040, 5e-2, marks=pytest.mark.slow),
    ],
)
def test_centre_values(run, options, exact, error):
    summary = run(f"solve {MESHES}/{options} --load 1")
    assert summary["maximum"] == pytest.approx(exact, rel=error) and summary["warnings"] == []


@pytest.mark.slow
def test_the_clamped_ball_gets_a_bound(run):
    """The fourth mesh, which would only confirm it, takes a minute."""
    summary = run(f"solve {MESHES / 'ball.geo'} --load 1 --rtol 1e-2 --max-cells 5000")
    assert abs(summary["maximum"] - 1 / 120) <= summary["maximum_error"] < 1e-2 / 120
    assert summary["degree"] == 3 and 8 * summary["unknowns"] < 400_000


def test_the_first_mode_of_the_clamped_disc(run):
    summary = run(f"modes {MESHES / 'disc.geo'} --count 1 --rtol 1e-6")
    (value,), (error,) = summary["eigenvalues"], summary["eigenvalue_errors"]
    assert abs(value - 104.3631056) <= error + 1e-7 < 2e-6 * value and summary["warnings"] == []


def test_a_bare_polygon_is_curved_on_request(run):
    points, cells = round_arrays(2, 3)
    meshio.Mesh(np.pad(points, ((0, 0), (0, 1))), [("triangle", cells)]).write("a.vtu")
    told = run(f"solve a.vtu {PLATE} boundary --degree 4 --curved")
    assert told["maximum"] == pytest.approx(CENTRE, rel=1e-5) and told["warnings"] == []
    (guess,) = run(f"solve a.vtu {PLATE} boundary --degree 4")["warnings"]
    assert "chords of a curve" in guess and "--curved" in guess


def test_a_mesh_of_second_order_needs_no_option(run):
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.open(str(MESHES / "disc.geo"))
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(2)
    gmsh.write("a.msh")
    gmsh.finalize()
    summary = run(f"solve a.msh {PLATE} rim --degree 4")
    assert summary["maximum"] == pytest.approx(CENTRE, rel=1e-4)
    assert (summary["warnings"], summary["converted"]) == ([], None)
    summary = run(f"solve a.msh {PLATE} rim --rtol 1e-5")
    assert abs(summary["maximum"] - CENTRE) <= summary["maximum_error"] <= 1e-5 * CENTRE
    assert "made straight" in run(f"solve a.msh {PLATE} rim")["warnings"][0]

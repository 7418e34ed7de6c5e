"""`--navier` and `--symmetry` on curved walls, and with data."""

import pytest
from processes import ROOT
from scipy.special import jnp_zeros

DISC = ROOT / "tests" / "data" / "meshes" / "disc.geo"
SQUARE = ROOT / "tests" / "data" / "square.msh"


@pytest.fixture(autouse=True)
def _in_empty_folder_without_estimates(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("basix_hm.io.pictures.plot._PIXELS", {2: 40})
    monkeypatch.setattr("basix_hm.models.error_bounds._SMALL", 0)


@pytest.mark.parametrize(
    "material", ["", pytest.param("--poisson-ratio 0.3", marks=pytest.mark.slow)]
)
def test_the_laplacian_vanishes_on_a_curved_navier_wall(run, material):
    summary = run(
        f"solve {DISC} --degree 4 --size 0.3 --load 1 --navier rim --probe 0 0 {material}"
    )
    assert summary["probes"][0]["u"] == pytest.approx(3 / 64, rel=1e-4)
    assert not summary["warnings"]


def test_straight_cells_still_solve_and_warn(run):
    summary = run(f"solve {DISC} --size 0.3 --load 1 --navier rim")
    assert "acts as a simple support" in summary["warnings"][0]


def test_navier_walls_take_all_their_data_from_the_exact_solution(run):
    summary = run(f"solve {SQUARE} --degree 4 --exact x^4+x^2*y-y^3*x --navier boundary")
    assert max(summary["errors"]) < 1e-8


@pytest.mark.slow
def test_no_flux_round_a_disc_for_the_third_order(run):
    summary = run(f"modes {DISC} -m 3 --degree 5 --size 0.3 --symmetry rim --count 2")
    assert summary["eigenvalues"][1] == pytest.approx(jnp_zeros(1, 1)[0] ** 6, rel=1e-4)
    assert not summary["warnings"]

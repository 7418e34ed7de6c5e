"""Loads on patches that the mesh does not follow, against Navier's series for the square."""

import json

import numpy as np
import pytest
from processes import ROOT
from scipy.special import j1

from basix_hm.cli import main
from basix_hm.cli.outputs import Outputs

SQUARE = ROOT / "tests" / "data" / "meshes" / "square.msh"
a, b = np.pi * np.mgrid[1:400, 1:400]
k = np.hypot(a, b)
# The integrals of each load times sin(a x) sin(b y).
RECTANGLE = (np.cos(0.3 * a) - np.cos(0.45 * a)) * (np.cos(0.2 * b) - np.cos(0.7 * b)) / (a * b)
CIRCLE = 0.2 * np.pi * j1(0.1 * k) / k * np.sin(0.4 * a) * np.sin(0.3 * b)


@pytest.mark.parametrize(
    "load, total, waves",
    [
        ("(0.3<x<0.45)*(0.2<y<0.7)", 0.075, RECTANGLE),
        pytest.param("(x-0.4)^2+(y-0.3)^2<0.01", np.pi / 100, CIRCLE, marks=pytest.mark.slow),
    ],
    ids=["rectangle", "circle"],
)
def test_the_tolerance_is_met_with_a_true_bound(load, total, waves, tmp_path, monkeypatch, capfd):
    monkeypatch.setattr(Outputs, "plot", lambda *args, **kwargs: None)
    options = f"--simply-supported boundary --load {load} --probe 0.5 0.5 --rtol 1e-3 --json"
    assert main(["solve", str(SQUARE), *options.split(), "-o", str(tmp_path / "u")]) == 0
    result = json.loads(capfd.readouterr().out)
    (probe,), exact = result["probes"], np.sum(4 * waves * np.sin(a / 2) * np.sin(b / 2) / k**4)
    assert abs(probe["u"] - exact) <= probe["error"] <= 1e-3 * exact
    assert result["total_load"] == pytest.approx(total, rel=1e-5) and not result["warnings"]

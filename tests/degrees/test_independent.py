"""The independent solver generates the stored values of the higher degrees."""

import json

import independent
import pytest
from helpers import integrate, irregular_arrays, load, make_mesh, solve, space
from processes import ROOT
from ufl import action

WORK = json.loads((ROOT / "tests/degrees/work.json").read_text())
# Larger problems take it seconds.
QUICK = 2500


def case(row):
    marks = [pytest.mark.slow] * (row["unknowns"] > QUICK)
    return pytest.param(row, marks=marks, id="{mesh}-{m}-{degree}".format(**row))


@pytest.mark.parametrize("row", list(map(case, WORK)))
def test_it_gives_the_stored_work(row):
    found = independent.work(row["mesh"], row["m"], row["degree"])
    assert found == pytest.approx(row, rel=1e-8, abs=0)


@pytest.mark.parametrize(("m", "n", "degree"), [(3, 1, 6), (2, 2, 6)])
def test_it_agrees_with_the_package_at_other_degrees(m, n, degree):
    arrays = irregular_arrays(n, 2)
    W, V = independent.Space(*arrays, m, degree), space(make_mesh(*arrays), m, degree=degree)
    expected = W.load(lambda x: 1.0) @ W.solve(lambda x: 1.0)
    assert integrate(action(load(V, 1), solve(V, m, 1))) == pytest.approx(expected, rel=1e-8, abs=0)

"""Run each demo as a user would, and check what it prints against known values."""

import re

import numpy as np
import pytest
import sympy
from matplotlib.image import imread
from numpy.testing import assert_allclose
from processes import ROOT, run_python
from scipy.special import jnp_zeros

DEMOS = ROOT / "demos"


@pytest.fixture
def demo(request, tmp_path):
    """Run the demo that the test is named after, check its files and return its output."""
    name = request.node.originalname.removeprefix("test_")

    def run(*arguments, ranks=2, vtu=True):
        result = run_python(DEMOS / f"{name}.py", *arguments, ranks=ranks, cwd=tmp_path)
        assert "Warning" not in result.stderr, result.stderr
        assert imread(tmp_path / "results" / f"{name}.png")[..., :3].std() > 0.05
        assert (tmp_path / "results" / f"{name}.vtu").is_file() == vtu
        return result.stdout

    return run


def table(output):
    """The lines that hold only numbers."""
    return np.loadtxt([line for line in output.splitlines() if re.fullmatch(r"[-+.e\d ]+", line)])


def value(output, label):
    """The number after a label, which only one rank may print."""
    (found,) = re.findall(rf"^{label}: (\S+)$", output, re.MULTILINE)
    return float(found)


def order(sizes, errors):
    """The order of convergence between the last two meshes."""
    return np.log(errors[-2] / errors[-1]) / np.log(sizes[-1] / sizes[-2])


def levy(point, load, width, nu):
    """Levy's series for a plate of height 1: sides supported, bottom clamped and top free."""
    y, a = sympy.symbols("y a")

    def edge_conditions(below, above):
        moment = above.diff(y, 2) - nu * a**2 * above
        shear = above.diff(y, 3) - (2 - nu) * a**2 * above.diff(y)
        return [below.subs(y, 0), below.diff(y).subs(y, 0), moment.subs(y, 1), shear.subs(y, 1)]

    # Green's function of (d^2/dy^2 - a^2)^2 on the whole line, and the homogeneous solutions.
    green = [(1 + a * d) * sympy.exp(-a * d) / (4 * a**3) for d in (load[1] - y, y - load[1])]
    free = [p * sympy.exp(-a * d) for d in (y, 1 - y) for p in (1, d)]
    matrix = sympy.lambdify(a, [edge_conditions(Y, Y) for Y in free])
    mismatch = sympy.lambdify(a, edge_conditions(*green))
    values = sympy.lambdify(a, [Y.subs(y, point[1]) for Y in (green[point[1] > load[1]], *free)])
    total = 0
    for k in np.arange(1, 1000) * np.pi / width:
        weights = np.linalg.solve(np.transpose(matrix(k)), -np.array(mismatch(k)))
        total += np.dot([1, *weights], values(k)) * np.sin(k * load[0]) * np.sin(k * point[0])
    return 2 / width * total


def test_every_demo_is_tested_and_documented():
    names = {path.stem for path in DEMOS.glob("*.py")}
    assert names and not {name for name in names if f"test_{name}" not in globals()}
    page = (ROOT / "docs" / "demos.md").read_text(encoding="utf-8")
    assert not {name for name in names if f"`{name}.py`" not in page}


def test_example1(demo):
    expected = [
        [4, 2.1506e-3, 1.5144e-2, 1.3957e-1, 2.4820],
        [8, 1.9903e-3, 1.0276e-2, 6.2813e-2, 1.4448],
        [16, 6.3643e-4, 3.1633e-3, 1.9066e-2, 7.6583e-1],
        [32, 1.6858e-4, 8.3251e-4, 5.0312e-3, 3.8912e-1],
    ]
    assert_allclose(table(demo()), expected, rtol=2e-4)


@pytest.mark.slow
def test_example2(demo):
    lower = [
        [4, 9.7755e-4, 1.0288e-2, 1.0545e-1],
        [8, 4.4751e-4, 2.8771e-3, 4.1530e-2],
        [16, 2.0382e-4, 1.1236e-3, 1.6115e-2],
        [32, 8.9457e-5, 4.9198e-4, 6.3517e-3],
    ]
    rows = table(demo())
    assert_allclose(rows[:, :-1], lower, rtol=0.015)
    # The third derivatives are singular, so this column depends on the quadrature.
    assert_allclose(rows[:, -1], [2.1740, 1.4804, 1.0486, 0.7434], rtol=0.05)


def test_plate(demo):
    output, load = demo(), (1.0, 0.5)
    edge = value(output, "deflection at the middle of the free edge")
    assert_allclose(edge, levy((0.75, 1.0), load, 1.5, 0.3), rtol=1e-5)
    # The solution is singular under the load.
    assert_allclose(
        value(output, "deflection under the load"), levy(load, load, 1.5, 0.3), rtol=5e-4
    )


@pytest.mark.slow
def test_disc(demo):
    output = demo()
    assert_allclose(value(output, "centre value"), 5.3 / 1.3 / 64, rtol=1e-7)
    assert_allclose(value(output, "shear on the rim"), 0.5, rtol=1e-3)
    assert value(output, "L2 error") < 1e-8


@pytest.mark.slow
def test_vibration(demo):
    rows = table(demo())
    assert_allclose(rows[0], [1294.93398, 52.344691], rtol=1e-6)
    # The square's symmetry makes the second eigenvalue double.
    assert_allclose(rows[1], rows[2], rtol=1e-5)
    assert (rows[3] > 1.3 * rows[2]).all()


@pytest.mark.slow
def test_cube(demo):
    cosine, sine = (1 + np.sin(2) / 2) / 2, (1 - np.sin(2) / 2) / 2
    for m, rows in zip((3, 4), table(demo()).reshape(2, 2, 5), strict=True):
        _, sizes, _, low, top = rows.T
        assert_allclose(order(sizes, top), 5 - m + 1, atol=0.3)
        # Each partial derivative of the solution is a product of sines and cosines.
        odd = [np.bincount(axes, minlength=3) % 2 for axes in np.ndindex(*[3] * m)]
        seminorm = 2**m * np.sqrt(np.where(odd, sine, cosine).prod(axis=1).sum())
        assert top[-1] < 2 * seminorm / sizes[-1] ** (5 - m + 1) and low[-1] < 1e-3 * cosine**1.5


@pytest.mark.slow
def test_phase_field_crystal(demo, tmp_path):
    output, eps, mean = demo(), 0.4, -0.28
    _, energy, density = table(output).T
    assert (np.diff(energy) < 0).all()
    assert_allclose(density, density[0], rtol=1e-8)
    assert_allclose(value(output, "growth rate of a small wave"), eps - 3 * mean**2, rtol=0.01)
    # A crystal has formed: the energy is far below that of the liquid.
    area = 72 * np.pi**2 / np.sqrt(3)
    assert energy[-1] < 0.7 * area * (mean**4 / 4 + (1 - eps) * mean**2 / 2)
    series = (tmp_path / "results" / "phase_field_crystal.pvd").read_text()
    assert series.count("timestep=") == len(energy)


@pytest.mark.slow
def test_cahn_hilliard(demo):
    output, eps = demo(), 0.025
    assert_allclose(value(output, "energy of a flat interface"), 8**0.5 * eps / 3, rtol=2e-3)
    _, energy, mean = table(output).T
    assert_allclose(mean, -0.1, rtol=1e-8)
    # The phases have separated: the energy is far below that of the uniform mixture.
    assert (np.diff(energy) < 0).all() and energy[-1] < 0.7 * (0.1**2 - 1) ** 2 / 4


@pytest.mark.slow
def test_round_vessel(demo):
    output, eps, dt, k = demo(), 0.05, 0.01, jnp_zeros(8, 1)[0]
    growth = (1 + k**2 * dt) / (1 + eps**2 * k**4 * dt)
    assert_allclose(value(output, "growth of a wave along the wall"), growth, rtol=2e-4)
    _, energy, mean = table(output).T
    assert_allclose(mean, mean[0], rtol=1e-8)
    assert (np.diff(energy) < 0).all() and energy[-1] < 0.7 * np.pi / 4


@pytest.mark.slow
def test_crystal_3d(demo):
    _, energy, density, iterations = table(demo("--steps", 1, vtu=False)).T
    assert energy[1] < energy[0] and 0 < iterations[1] < 80
    assert_allclose(density, -0.35, rtol=1e-8)
    # The first state is the mean and three waves of amplitude A, which (1 + Laplace) annihilates.
    eps, mean, A = 0.35, -0.35, 0.2
    square, cube, fourth = 3 / 4 * A**2, 3 / 4 * A**3, 135 / 64 * A**4
    quartic = mean**4 + 6 * mean**2 * square + 4 * mean * cube + fourth
    expected = quartic / 4 + (1 - eps) * mean**2 / 2 - eps * square / 2
    assert_allclose(energy[0], expected * (2 * np.pi * np.sqrt(2)) ** 3, rtol=0.02)


@pytest.mark.slow
def test_adaptive(demo):
    unknowns, error, estimate = table(demo()).T
    slope = np.polyfit(np.log(np.sqrt(unknowns[-4:])), np.log(error[-4:]), 1)[0]
    assert -2.5 < slope < -1.95
    assert ((0.5 * error < estimate) & (estimate < 2 * error)).all()


@pytest.mark.slow
def test_singular_perturbation(demo):
    rows = table(demo(vtu=False)).reshape(3, 3, 4)
    assert_allclose(rows[:, 0, 0], [1, 1e-2, 1e-4])
    for _, sizes, _, modified in rows.transpose(0, 2, 1):
        assert order(sizes, modified) > 0.95 and (modified < 4 / sizes).all()
    assert order(rows[0, :, 1], rows[0, :, 2]) > 0.95
    assert (rows[-1, :, 2] > 0.5).all()


@pytest.mark.slow
def test_surface_fit(demo):
    _, misfit, error = table(demo()).T
    # The misfit at other points finds the best weight, and that removes most of the noise of 0.1.
    best = misfit.argmin()
    assert 0 < best == error.argmin() < len(error) - 1 and error[best] < 0.02


@pytest.mark.slow
def test_large(demo):
    output = demo("--size", 96, vtu=False)
    assert value(output, "unknowns") == (2 * 96 + 1) ** 2
    assert 0 < value(output, "iterations") <= 15
    assert_allclose(value(output, "centre value"), 1.26532e-3, rtol=3e-3)


@pytest.mark.slow
def test_hypercube(demo):
    patch, convergence = map(table, demo(vtu=False).split("Convergence"))
    assert list(patch[:, 0]) == [1, 2, 3, 4, 5]
    assert (patch[:, 2] > 0).all() and (patch[:, 3] < 1e-7).all()
    for m in (1, 2):
        _, sizes, _, errors = convergence[convergence[:, 0] == m].T
        assert (np.diff(errors) < 0).all()
        assert_allclose(order(sizes, errors), 1, atol=0.15)

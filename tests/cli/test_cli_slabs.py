"""Regions, lines, springs, bedding, sections and buckling, against closed forms and statics.

With Poisson's ratio zero a strip is a beam, whose quartic deflection degree 4 holds exactly.
"""

import json
import re
import shlex
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from processes import ROOT, run_python
from pytest import approx
from scipy import linalg, optimize, special

from basix_hm.cli import main
from basix_hm.cli.outputs import Outputs
from basix_hm.models import error_bounds

DISC = ROOT / "tests" / "data" / "meshes" / "disc.geo"
SMALL = error_bounds._SMALL
# In parts of the sides: the groups of cells, and of facets.
REGIONS = {
    "west": lambda x, y: x < 1 / 2,
    "east": lambda x, y: x > 1 / 2,
    "south": lambda x, y: y < 1 / 2,
    "core": lambda x, y: max(abs(x - 1 / 2), abs(y - 1 / 2)) < 1 / 4,
}
LINES = {
    "left": lambda x, y: x == 0,
    "middle": lambda x, y: x == 1 / 2,
    "right": lambda x, y: x == 1,
}


@pytest.fixture(autouse=True)
def _in_empty_folder_without_pictures(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Outputs, "plot", lambda *args, **kwargs: None)
    # The estimate of the error compiles further forms.
    monkeypatch.setattr(error_bounds, "_SMALL", 0)


def slab(length=2, width=1, size=4):
    """Write an irregular, shuffled mesh of a rectangle, which follows its quarters."""
    rng, nodes = np.random.default_rng(0), np.arange((size + 1) ** 2).reshape(size + 1, -1)
    x = np.array(list(product(range(size + 1), repeat=2)), float)
    x = (x + (4 * x % size != 0) * rng.uniform(-0.2, 0.2, x.shape)) / size
    cells = []
    for i, j in product(range(size), repeat=2):
        a, b, c, d = np.roll(nodes[[i, i + 1, i + 1, i], [j, j, j + 1, j + 1]], rng.integers(2))
        cells += [(a, b, c), (a, c, d)]
    edges = list(zip(nodes[:, :-1].ravel(), nodes[:, 1:].ravel(), strict=True))
    groups = [(2, "all", lambda x, y: True)] + [(2, *group) for group in REGIONS.items()]
    groups += [(1, *group) for group in LINES.items()]
    elements = [
        f"{dim} 2 {k} {k} {' '.join(map(str, 1 + rng.permutation(corners)))}"
        for k, (dim, _, inside) in enumerate(groups, 1)
        for corners in rng.permutation(cells if dim == 2 else edges)
        if inside(*x[corners].mean(axis=0))
    ]
    blocks = {
        "PhysicalNames": [f'{dim} {k} "{name}"' for k, (dim, name, _) in enumerate(groups, 1)],
        "Nodes": [f"{k} {length * a} {width * b} 0" for k, (a, b) in enumerate(x, 1)],
        "Elements": [f"{k} {element}" for k, element in enumerate(elements, 1)],
    }
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat"]
    for name, rows in blocks.items():
        lines += [f"${name}", str(len(rows)), *rows, f"$End{name}"]
    Path("slab.msh").write_text("\n".join([*lines, ""]))
    return "slab.msh"


def forces(summary):
    """The reactions, which must balance the load."""
    found = [reaction["force"] for reaction in summary["plate"]["reactions"]]
    assert sum(found) == approx(summary["total_load"], rel=1e-6)
    return found


def totals(summary):
    return np.array([(cut["moment"], cut["shear_force"]) for cut in summary["sections"]])


def test_a_stepped_cantilever_under_its_weight_a_room_and_a_wall(run):
    summary = run(
        f"solve {slab()} --degree 4 --clamped left --youngs-modulus 12 --thickness 1 --density 2 "
        "--gravity 1.5 --region west thickness=2 --load 1 --region east load=2 "
        "--region all load=-1 --line right load=4 "
        "--probe 2 0.3 --probe 0.999999 0.3 --probe 1.000001 0.3 "
        "--section 0 0 0 1 --section 1.5 1 1.5 0 --section 1 0.25 1 0.75"
    )
    # The rigidities are 8 and 1, and the loads 6 and 5. This is the principle of virtual work.
    x = np.polynomial.Polynomial([0, 1])
    west, east = 4 * (2 - x) + 5 * (1.5 - x) + 3 * (1 - x) ** 2, 4 * (2 - x) + 2.5 * (2 - x) ** 2
    tip = (west * (2 - x) / 8).integ()(1) + (east * (2 - x)).integ(lbnd=1)(2)
    at_tip, *at_step = summary["probes"]
    assert at_tip["u"] == approx(tip) and forces(summary) == approx([15])
    assert [probe["moments"]["M_xx"] for probe in at_step] == approx([-6.5, -6.5], rel=1e-5)
    expected = [(-west(0), 15), (-east(1.5), -6.5), (-6.5 / 2, 9 / 2)]
    assert totals(summary) == approx(np.array(expected), rel=1e-5)
    # The stress peaks at the root of the thin part.
    assert summary["plate"]["stress"]["value"] == approx(6 * 6.5, rel=1e-5)
    assert summary["warnings"] == [] and not summary["plate"]["stress"]["singular"]
    assert {tuple(zone["tags"]): zone["rigidity"] for zone in summary["regions"]} == {
        ("west", "all"): 8,
        ("east", "all"): 1,
    }

    assert summary["files"] == ["u.vtu", *(f"u_section_{k}.csv" for k in (1, 2, 3))]
    table = np.genfromtxt("u_section_2.csv", delimiter=",", names=True)
    assert table["y"] == approx(1 - table["distance"]) and len(table) == 201
    assert table["M_nn"] == approx(-east(1.5), rel=1e-5) and table["Q_n"] == approx(-6.5, rel=1e-5)


def test_a_beam_on_springs_alone(run):
    options = "--line left spring=10 --line left rotational-spring=4 --probe 2 0.5 --load 3"
    summary = run(f"solve {slab()} --degree 4 {options}")
    # It sinks, turns and bends.
    assert summary["maximum"] == approx(6 / 10 + 2 * 6 / 4 + 3 * 2**4 / 8)
    assert forces(summary) == approx([6]) and summary["warnings"] == []


@pytest.mark.parametrize("degree, refine, rel", [(4, 0, 1e-6), (2, 3, 1e-2)])
def test_a_wall_and_springs_inside_a_span(run, degree, refine, rel):
    options = f"solve {slab()} --degree {degree} --refine {refine} --simply-supported left right"
    summary = run(f"{options} --line middle load=5 spring=6 --probe 1 0.4 --probe 0.99 0.4")
    # The beam has the stiffness 48 D / L^3 = 6 there too.
    assert summary["probes"][0]["u"] == approx(5 / 12, rel=rel)
    assert forces(summary) == approx([1.25, 1.25, 2.5], rel=rel)
    assert summary["probes"][1]["shear_forces"]["Q_x"] == approx(1.25, rel=10 * rel)
    assert [warning[:15] for warning in summary["warnings"]] == ["The shear jumps"]


def test_a_rotational_spring_inside_a_cantilever(run):
    options = "--clamped left --line middle rotational-spring=2 --line right load=6*y"
    summary = run(f"solve {slab()} --degree 4 --refine 1 {options} --section 0.5 0 0.5 1")
    # The force 3 alone would turn the middle by 4.5, and a unit moment turns it by 1.
    spring = 2 * 4.5 / (1 + 2)
    assert totals(summary)[0] == approx([-3 * 1.5 + spring, 3], rel=0.02)


def test_a_point_load_on_soil(run):
    summary = run(f"solve {slab(12, 12)} --rigidity 2 --bedding 32 --point-load 6 6 5 --rtol 1e-3")
    exact = 5 / (8 * np.sqrt(32 * 2))
    assert abs(summary["maximum"] - exact) <= summary["maximum_error"] + 1e-5 * exact < 1e-3 * exact
    assert forces(summary) == approx([5]) and summary["warnings"] == []
    assert 'Name="bedding_pressure"' in Path("u.vtu").read_text()


def test_a_raft_on_two_soils_settles_evenly(run):
    options = "--bedding 2 --load 1 --region core bedding=6 load=2 rigidity=5"
    summary = run(f"solve {slab()} --degree 4 {options}")
    assert [summary["minimum"], summary["maximum"]] == approx([0.5, 0.5])
    assert forces(summary) == approx([1.5, 1.5])
    assert {reaction["tag"] for reaction in summary["plate"]["reactions"]} == {None, "core"}


def test_an_elastic_column(run):
    options = "--simply-supported boundary --load 1 --point-spring 0.5 0.5 100 --rtol 1e-3"
    plate = run(f"solve {slab(1)} {options}")["plate"]
    spring = plate["reactions"][1]
    assert spring["kind"] == "point spring" and spring["point"] == [0.5, 0.5]
    assert spring["force"] == approx(0.00406235 / (0.01160084 + 1 / 100), rel=1e-4)
    assert plate["smallest_moment"]["singular"] and not plate["largest_moment"]["singular"]


def test_the_span_is_reported_beside_a_singular_peak(run):
    options = "--simply-supported left right --load 1 --point-support 4 0.5 --degree 4 --refine 1"
    plate = run(f"solve {slab(8, 1, 8)} {options} --point-load 4.3 0.5 0.1")["plate"]
    assert plate["smallest_moment"]["singular"]
    # Nearly a beam over two spans, which has 9 q L^2 / 128 at 3 L / 8 from its ends.
    span = plate["regular_largest_moment"]
    assert span["value"] == approx(9 * 4**2 / 128, rel=0.02)
    assert abs(span["point"][0] - 4) == approx(2.5, abs=0.1)


def check_bounds(summary, expected, most):
    for cut, values in zip(summary["sections"], expected, strict=False):
        for key, value in zip(("moment", "shear_force"), values, strict=True):
            assert abs(cut[key] - value) <= cut[f"{key}_error"] < most, (cut, key, value)


@pytest.mark.slow
def test_sections_obey_statics_at_columns_steps_and_free_edges(run):
    columns = [f"--point-support {x} {y}" for x, y in [(2, 1), (2, 3), (6, 2)]]
    cuts = ["1 0 1 4", "2 0 2 4", "3 -1 3 5", "3 0 5 4"]
    # Clockwise round the last column, so that n points inwards.
    cuts += ["5 1 5 3", "5 3 7 3", "7 3 7 1", "7 1 5 1", "2 1 2 2"]
    options = " ".join(columns + [f"--section {cut}" for cut in cuts])
    material = "--poisson-ratio 0.3 --region south rigidity=3"
    summary = run(f"solve {slab(8, 4)} {material} --load 1 {options} --rtol 1e-3")
    assert forces(summary) == approx([8, 8, 16], rel=1e-5)
    # The moments of the two columns and of the load about the slanted cut.
    slanted = (8 * (3 + 5) - 196 / 3) / np.sqrt(5), 0
    check_bounds(summary, [(-2, -4), (-8, 0), (-2, 4), slanted], most=0.3)
    bound = sum(cut["shear_force_error"] for cut in summary["sections"][4:8])
    assert abs(totals(summary)[4:8, 1].sum() - (4 - 16)) <= min(bound, 0.01 * 12)
    assert summary["sections"][8]["shear_force_error"] is None
    jump, doubt = summary["warnings"][:2]
    assert list(map(float, re.findall(r"(\S+) just", jump))) == approx([-8, 8], rel=1e-2)
    assert "not reliable" in doubt


@pytest.mark.slow
def test_the_section_at_the_root_of_a_cantilever(run):
    options = "--poisson-ratio 0.3 --clamped left --load y --section 0 0 0 1"
    summary = run(f"solve {slab()} {options} --rtol 1e-3")
    check_bounds(summary, [(-1, 1)], most=0.05)
    assert totals(summary)[0] == approx([-1, 1], rel=1e-3)


@pytest.mark.slow
def test_sections_of_a_disc(run):
    options = "--poisson-ratio 0.3 --load 1 --simply-supported rim --degree 4 --rtol 1e-4"
    summary = run(f"solve {DISC} {options} --section -1 0 1 0 --section 0.6 -2 0.6 2")
    # M_xx = (3.3 (1 - x^2) - 1.9 y^2) / 16 and Q = -(x, y) / 2, and the rim does not twist.
    chord = (3.3 * 0.64 * 1.6 - 1.9 * 2 * 0.8**3 / 3) / 16, -0.3 * 1.6
    assert totals(summary) == approx(np.array([((6.6 - 3.8 / 3) / 16, 0), chord]), abs=1e-3)


def test_results_beside_a_column_are_judged(run, monkeypatch):
    options = f"solve {slab(1)} --simply-supported boundary --load 1 --refine 3"
    beside = f"{options} --point-support .5 .5 --probe 0.53 0.51"
    (warning,) = run(f"{beside} --section 0.48 0 0.48 1 --section 0.2 0 0.2 1")["warnings"]
    assert "within 3 cells" in warning and "the probe at x = 0.53, y = 0.51; section 1." in warning
    monkeypatch.setattr(error_bounds, "_SMALL", SMALL)
    warning = run(f"{beside} --probe 0.2 0.3")["warnings"][-1]
    assert re.findall(r"the (\w+) at x = (\S+),", warning) == [
        ("moments", "0.53"),
        ("shear", "0.53"),
    ]
    assert run(f"{options} --rigidity 1 --probe 0.5 0.5 --probe 0.2 0.3")["warnings"] == []


def test_the_modes_of_a_stepped_beam_on_soil(run):
    summary = run(
        f"modes {slab()} --degree 4 --refine 1 --clamped left --youngs-modulus 12 --thickness 1 "
        "--density 3 --region west thickness=2 density=5 --region east bedding=2 --count 1"
    )

    def at_the_free_end(eigenvalue):
        """The determinant of the map from (D u'', D u''') at the root to those at the tip."""
        west, east = (
            linalg.expm([[0, 1, 0, 0], [0, 0, 1 / D, 0], [0, 0, 0, 1], [load, 0, 0, 0]])
            for D, load in [(8, 10 * eigenvalue), (1, 3 * eigenvalue - 2)]
        )
        return linalg.det((east @ west)[2:, 2:])

    assert summary["eigenvalues"] == approx([optimize.brentq(at_the_free_end, 0.1, 4)], rel=1e-5)
    assert summary["mass"] == 3 and [zone["mass"] for zone in summary["regions"]] == [3, 10]


def test_the_modes_of_a_stiff_plate_on_four_springs(run):
    springs = " ".join(f"--point-spring {x} {y} 3" for x, y in product((0, 2), (0, 1)))
    summary = run(f"modes {slab()} --degree 4 --rigidity 1e6 --mass 5 {springs} --count 3")
    assert summary["eigenvalues"] == approx([1.2, 3.6, 3.6], rel=1e-5)


@pytest.mark.parametrize("xx, yy, bedding", [(-1, 0, 0), (-1, -1, 0), (-2, 9, 0), (-1, 0, 900)])
def test_buckling_of_a_supported_square(run, xx, yy, bedding):
    options = f"--simply-supported boundary --poisson-ratio 0.3 --bedding {bedding} --count 3"
    summary = run(f"buckle {slab(1)} --degree 4 --refine 2 {options} --membrane-force {xx} {yy} 0")
    waves = [(np.pi**2 * i * i, np.pi**2 * j * j) for i, j in product(range(1, 9), repeat=2)]
    factors = [
        ((a + b) ** 2 + bedding) / -(xx * a + yy * b) for a, b in waves if xx * a + yy * b < 0
    ]
    assert summary["load_factors"] == approx(sorted(factors)[:3], rel=1e-3)
    assert summary["warnings"] == [] and 'Name="mode_3"' in Path("u.vtu").read_text()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options, exact, digits",
    [
        ("slab.msh --simply-supported boundary --membrane-force 0 0 -1e0", 9.325 * np.pi**2, 1e-4),
        (f"{DISC} --membrane-force -1 -1 0", special.jn_zeros(1, 1)[0] ** 2, 0),
    ],
    ids=["shear", "disc"],
)
def test_buckling_with_bounds(run, options, exact, digits):
    slab(1)
    summary = run(f"buckle {options} --count 2 --rtol 1e-3")
    (first, second), error = summary["load_factors"], summary["load_factor_errors"][0]
    assert abs(first - exact) - digits * exact <= error < 1e-3 * exact and second > first


@pytest.mark.slow
def test_three_ranks(run):
    words = (
        f"solve {slab()} --degree 4 --poisson-ratio 0.3 --load 1 --region core rigidity=4 load=x "
        "--region east bedding=5 --line middle load=2 spring=3 --line left spring=9 "
        "--point-spring 1.9 0.9 7 --point-support 1.5 0.5 --section 1.5 0 1.5 1 --section 0 0 2 0.9"
    )
    script = "import basix_hm.cli, basix_hm.models.error_bounds as bounds\n"
    script += "bounds._SMALL = 0; basix_hm.cli.main()"
    ours = json.loads(
        run_python("-c", script, *words.split(), "-o", "three", "--json", ranks=3).stdout
    )
    serial = run(words)
    assert forces(ours) == approx(forces(serial)) and totals(ours) == approx(totals(serial))
    assert ours["warnings"] == serial["warnings"]
    tables = (np.loadtxt(f"{n}_section_2.csv", delimiter=",", skiprows=1) for n in ("three", "u"))
    assert next(tables) == approx(next(tables), abs=1e-6)


@pytest.mark.parametrize(
    "words, cause",
    [
        ("solve --region west lod=1", "west: the key 'lod' is unknown. The keys are load, thick"),
        ("solve --region west load=1 load=2", "given twice"),
        ("solve --region west east load=1", "'east' is not KEY=VALUE"),
        ("solve --region load=1", "give a tag"),
        ("solve --region north load=1", "'north' is unknown. The known tags are: all"),
        ("solve --region left load=1", "marks line elements, not cells"),
        ("solve --line west load=1", "marks triangle elements, not facets"),
        ("solve --region west load=1,5", "--region west: .* decimals with a point"),
        ("solve --load 1 --line left spring=-1", "spring: '-1' must not be negative"),
        ("solve --load 1 --bedding -1e3", "must not be negative"),
        ("solve --load 1 --point-spring 1 1 -2", "the stiffness -2 is negative"),
        ("solve --load 1 --point-spring 1 1", "needs X Y K"),
        ("solve --load 1 --point-spring 3 1 2", "outside the mesh"),
        ("solve --load 1 --degree 4 --point-spring 1 1 2", "too few supports"),
        ("solve --load 1 --region west rigidity=2 --region core rigidity=3", "'west' and 'core'"),
        ("solve --load 1 --rigidity 1 --region west thickness=2", "would not change its rigidity"),
        ("solve --load 1 --youngs-modulus 1 --region west thickness=2", "outside the regions"),
        ("solve --load 1 -m 3 --region west rigidity=2", "rigidity applies only to a plate"),
        ("solve --gravity 9.81", "needs --density"),
        ("solve --gravity 1 --rigidity 1 --density 1", "needs both a density and a thickness"),
        ("solve --exact x --region west rigidity=2", "cannot be derived"),
        ("solve --load 1 --section 0 0 1", "needs X Y of both ends"),
        ("solve --load 1 --section 1 1 1 1", "two different ends"),
        ("solve --load 1 --section 3 0 3 1", "No part of the section"),
        ("modes --region west load=1", "'load' has no effect here"),
        ("modes --free --bedding 1", "combined with supports"),
        ("buckle", "required: --membrane-force"),
        ("buckle --membrane-force -1 0", "three numbers"),
        ("buckle --membrane-force 1 4 2", "compress the plate in no direction"),
        ("buckle --membrane-force -1 0 0 --degree 4 --simply-supported left", "too few supports"),
    ],
)
def test_one_line_names_the_cause(capfd, words, cause):
    command, *options = shlex.split(words)
    try:
        status = main([command, slab(), *options, "-o", "u"])
    except SystemExit as stop:
        status = stop.code
    out, err = capfd.readouterr()
    assert status and out == "" and err.count("\n") == 1 and re.search(cause, err)
    assert list(Path().iterdir()) == [Path("slab.msh")]

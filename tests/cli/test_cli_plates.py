"""Real plates, probes, error bounds and modes from the command line, against classical values."""

import re
from pathlib import Path

import meshio
import numpy as np
import pytest
from helpers import irregular_arrays
from processes import ROOT
from scipy.spatial.transform import Rotation

import basix_hm
from basix_hm.cli import main
from basix_hm.cli.outputs import Outputs
from basix_hm.io.mesh_file import read
from basix_hm.models import error_bounds

MESHES = ROOT / "tests" / "data" / "meshes"
SQUARE = MESHES / "square.msh"
DRAW, SMALL = Outputs.plot, error_bounds._SMALL


@pytest.fixture(autouse=True)
def _in_empty_folder_without_pictures(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Outputs, "plot", lambda *args, **kwargs: None)
    # The estimate of the error compiles further forms.
    monkeypatch.setattr(error_bounds, "_SMALL", 0)


def square(side=1.0, size=3, place=lambda x: x):
    """An irregular mesh of a square. Tag 1 is x = 0, and tag 2 is y = 0."""
    points, cells = irregular_arrays(2, size)
    edges = cells[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)
    lines = [edges[(points[edges, i] < 1e-9).all(axis=1)] for i in (0, 1)]
    blocks = [("triangle", cells), ("line", lines[0]), ("line", lines[1])]
    tags = [np.full(len(rows), k) for k, (_, rows) in enumerate(blocks)]
    x = place(np.pad(side * points, ((0, 0), (0, 1))))
    meshio.Mesh(x, blocks, cell_data={"tags": tags}).write("square.vtu")
    return "square.vtu"


def test_steel_plate_in_millimetres_and_megapascals(run):
    a, q, t = 2000, 0.01, 20
    D = 210e3 * t**3 / (12 * 0.91)
    summary = run(
        f"solve {square(a)} --youngs-modulus 210e3 --thickness {t} --poisson-ratio 0.3 --load {q} "
        "--probe 1000 1000 --probe 0 1e3 --rtol 1e-3"
    )
    (centre, edge), plate = summary["probes"], summary["plate"]
    assert centre["point"] == [1000, 1000] and summary["warnings"] == []
    assert abs(centre["u"] - 1.265319087e-3 * q * a**4 / D) <= centre["error"] < 1e-3 * centre["u"]
    assert centre["moments"]["M_xx"] == pytest.approx(0.0229051 * q * a**2, rel=0.02)
    assert edge["shear"] == pytest.approx(0.4413 * q * a, rel=0.05)
    smallest = plate["smallest_moment"]
    assert smallest["value"] == pytest.approx(-0.0513338 * q * a**2, rel=0.02)
    assert sorted(abs(np.array(smallest["point"]) - a / 2)) == pytest.approx([0, a / 2], abs=100)
    assert plate["stress"]["value"] == pytest.approx(6 * 0.0513338 * q * a**2 / t**2, rel=0.02)
    # At a clamped edge the moment along it is nu times that across it.
    assert plate["von_mises_stress"]["value"] == pytest.approx(
        plate["stress"]["value"] * np.sqrt(1 - 0.3 + 0.09), rel=0.01
    )
    assert [summary["total_load"], plate["reactions"][0]["force"]] == pytest.approx([q * a**2] * 2)
    assert all(f'Name="{name}"' in Path("u.vtu").read_text() for name in ("u", "M_xy", "Q"))


def test_a_higher_degree(run):
    summary = run(f"solve {square()} -m 2 --degree 4 --refine 1 --load 1 --probe .5 .5")
    assert summary["degree"] == 4 and summary["cells"] == 72
    assert summary["probes"][0]["u"] == pytest.approx(1.265319087e-3, rel=1e-4)


def test_a_column_and_a_point_load(run):
    options = f"solve {SQUARE} --refine 4 --rigidity 2 --simply-supported boundary"
    plate = run(f"{options} --load 1 --point-support .5 .5")["plate"]
    forces = [reaction["force"] for reaction in plate["reactions"]]
    assert forces == pytest.approx([1 - 0.35018, 0.35018], rel=0.03)
    assert plate["smallest_moment"]["singular"] and not plate["largest_moment"]["singular"]
    summary = run(f"{options} --point-load .5 .5 -1e3")
    assert summary["minimum"] == pytest.approx(-500 * 0.01160084, rel=0.04)
    assert summary["total_load"] == -1000


def test_a_set_of_a_wall_and_two_columns(run):
    grids = [f"GRID,{1 + i},,{i % 9 / 8},{i // 9 / 8},0." for i in range(81)]
    quads = [f"CQUAD4,{i},1,{i},{i + 1},{i + 10},{i + 9}" for i in range(1, 72) if i % 9]
    fixed = [f"SPC1,1,3,{i}" for i in [*range(1, 74, 9), 9, 81]]
    Path("a.bdf").write_text("\n".join([*grids, *quads, *fixed, "ENDDATA"]))
    summary = run("solve a.bdf -m 2 --load 1 --simply-supported SPC:1")
    wall, *columns = summary["plate"]["reactions"]
    assert wall["tag"] == "SPC:1" and [c["point"] for c in columns] == [[1, 0], [1, 1]]
    # The balance of forces and moments settles all three.
    assert [r["force"] for r in (wall, *columns)] == pytest.approx([0.5, 0.25, 0.25], rel=0.01)
    assert summary["warnings"] == []
    summary = run("solve a.bdf -m 2 --load 1 --clamped SPC:1")
    assert summary["maximum"] == pytest.approx(0.0111, abs=1e-4)
    assert "A point cannot be clamped" in summary["warnings"][0]


def test_no_files_without_a_name_and_no_control_characters(capfd):
    text = (ROOT / "tests" / "data" / "square.msh").read_text("utf-8")
    Path("a.msh").write_text(text.replace('"left"', '"\x1b[2Jleft"'), "utf-8")
    for tag, status in {"\x1b[2Jleft": 0, "none": 1}.items():
        assert main([*"solve a.msh --rigidity 1 --load 1 --clamped".split(), tag]) == status
        printed = "".join(capfd.readouterr())
        assert "\\x1b[2Jleft" in printed and "\x1b" not in printed
    assert list(Path().iterdir()) == [Path("a.msh")]


def test_moments_and_shear_beside_a_wall(run):
    options = "--rigidity 1 --load 10*(x<6) --simply-supported ends --clamped wall --degree 4"
    summary = run(f"solve {MESHES / 'two_spans.geo'} {options} --probe 5.9999 2 --probe 6 2")
    beside = summary["probes"][0]
    # A beam with one end clamped has q L^2 / 8 and 5 q L / 8 there.
    assert beside["moments"]["M_xx"] == pytest.approx(-45, rel=1e-3)
    assert beside["shear_forces"] == pytest.approx({"Q_x": -37.5, "Q_y": 0}, abs=0.01)
    assert not summary["plate"]["smallest_moment"]["singular"]
    assert [warning[:24] for warning in summary["warnings"]] == [
        "The moment jumps by 45 a",
        "The shear jumps by 37.5 ",
    ]


def test_a_quarter_by_symmetry(run):
    options = "--simply-supported boundary --symmetry 1 2 --probe 0 0 --refine 3"
    summary = run(f"solve {square(0.5)} --poisson-ratio 0.3 --load 1 {options}")
    assert summary["probes"][0]["u"] == pytest.approx(0.00406235, rel=0.005)
    assert summary["warnings"] == []
    assert summary["probes"][0]["moments"]["M_yy"] == pytest.approx(0.0479, rel=0.01)


def test_refining_follows_curves_on_request_and_warns_otherwise(run):
    options = "--poisson-ratio 0.3 --load 1 --simply-supported boundary --refine 2"
    mesh = read(MESHES / "disc.geo", size=0.4)
    meshio.Mesh(np.pad(mesh.points, ((0, 0), (0, 1))), [("triangle", mesh.cells)]).write("a.vtu")
    for source in (f"{MESHES / 'disc.geo'} --size 0.4", "a.vtu"):
        summary = run(f"solve {source} {options} --curved boundary")
        assert summary["maximum"] == pytest.approx(5.3 / 1.3 / 64, rel=0.01)
        assert summary["total_load"] == pytest.approx(32 * np.sin(np.pi / 32))
        assert summary["warnings"] == []
        (warning,) = run(f"solve {source} {options}")["warnings"]
        assert "paradox" in warning and "--curved" in warning


def test_a_tolerance_on_the_true_disc(run):
    options = "--poisson-ratio 0.3 --load 1 --simply-supported rim --probe 0.5 0 --rtol 1e-2"
    summary = run(f"solve {MESHES / 'disc.geo'} --size 0.6 {options}")
    (probe,), (reaction,) = summary["probes"], summary["plate"]["reactions"]
    assert summary["degree"] == 4 and summary["warnings"] == []
    for value, error, exact in [
        (summary["maximum"], summary["maximum_error"], 5.3 / 1.3 / 64),
        (probe["moments"]["M_xx"], probe["moment_errors"]["M_xx"], 3.3 / 16 * 0.75),
        (probe["shear_forces"]["Q_x"], probe["shear_force_errors"]["Q_x"], -0.25),
        (reaction["force"], reaction["error"], np.pi),
    ]:
        assert abs(value - exact) <= error < 1e-2 * abs(exact)


@pytest.mark.slow
def test_the_estimate_sees_the_error_from_obtuse_corners(run, monkeypatch):
    monkeypatch.setattr(error_bounds, "_SMALL", SMALL)
    geometry = MESHES / "twelve_sides.geo"
    summary = run(f"solve {geometry} --degree 4 --load 1 --simply-supported rim")
    assert summary["estimated_error"] == pytest.approx(summary["maximum"] / 0.0425 - 1, rel=0.2)


def test_the_error_of_a_small_mesh_is_estimated(run, monkeypatch):
    monkeypatch.setattr(error_bounds, "_SMALL", SMALL)
    for refine in (1, 3):
        summary = run(f"solve {square()} -m 2 --load 1 --refine {refine}")
        error = summary["maximum"] / 1.265319087e-3 - 1
        assert summary["estimated_error"] == pytest.approx(error, rel=0.02)
        assert len(summary["warnings"]) == (error > 0.05) == (refine == 1)


def test_a_tilted_plate_speaks_the_coordinates_of_its_file(run):
    def place(x):
        return Rotation.from_rotvec([0.4, 0.9, -0.3]).apply(x) + [1, 2, 3]

    point = place(np.array([0.3, 0.6, 0]))
    words = " ".join(map(repr, point.tolist()))
    summary = run(f"solve {square(place=place)} -m 2 --exact x*z-y --load 0 --probe {words}")
    assert summary["probes"][0]["u"] == pytest.approx(point[0] * point[2] - point[1])
    assert "tilted" in summary["converted"] and summary["plate"] is None


def test_modes_and_their_pictures(run, monkeypatch):
    monkeypatch.setattr(Outputs, "plot", DRAW)
    summary = run(
        f"modes {square(2, size=2)} --rigidity 3 --thickness 0.5 --density 10 --poisson-ratio 0.3 "
        "--count 2 --rtol 1e-2 --plot a.pdf --plot pictures/b.svg"
    )
    first = np.sqrt(1294.93398 * 3 / 5) / 2**2 / (2 * np.pi)
    assert abs(summary["frequencies"][0] - first) <= summary["frequency_errors"][0] < 1e-2 * first
    assert summary["files"] == ["u.vtu", "a.pdf", "pictures/b.svg"]
    assert Path("a.pdf").read_bytes().startswith(b"%PDF")
    assert "clamped" in Path("pictures/b.svg").read_text()
    assert 'Name="mode_2"' in Path("u.vtu").read_text()


def test_modes_of_a_free_plate(run):
    omegas = run(f"modes {square()} --free --poisson-ratio 0.3 --refine 3")["angular_frequencies"]
    # Leissa's table.
    assert omegas == pytest.approx([0, 0, 0, 13.468, 19.596, 24.270], rel=0.01, abs=1e-3)


def test_a_load_narrower_than_a_cell_is_reported(run):
    load = "exp(-((x-.5)²+(y-.5)²)/1e-6)/(PI*1e-6)"
    (warning,) = run(f"solve {SQUARE} -m 2 --load {load}")["warnings"]
    finer = float(warning.split(", but ")[1].split()[0])
    assert finer == pytest.approx(1, rel=0.15)


def test_a_patch_narrower_than_a_cell_is_integrated_exactly(run):
    summary = run(f"solve {SQUARE} -m 2 --load 1+1e4*(.3<x<.31)*(.4<y<.41)")
    assert summary["total_load"] == pytest.approx(2, rel=1e-9) and summary["warnings"] == []


def test_warnings_of_the_library_reach_the_summary(run):
    summary = run(f"solve {MESHES / 'hanging.msh'} -m 2 --load x*y")
    assert "x = 1, y = 0.5. This is a hanging node" in summary["warnings"][0]
    assert summary["total_load"] == pytest.approx(1)
    summary = run(f"solve {SQUARE} -m 2 --load 1 --probe .5 .5 --rtol 1e-9 --max-cells 20")
    assert summary["probes"][0]["error"] is None and "max_cells" in summary["warnings"][-1]


def test_a_failed_solve_on_the_finest_mesh_leaves_the_one_before(run, monkeypatch):
    solved = []

    def failing(problem, solve=basix_hm.LinearProblem.solve):
        if problem.A.size[0] > 1000:
            raise basix_hm.ConvergenceError("Too fine.")
        solved.append(problem.u.function_space.mesh.topology.index_map(2).size_global)
        return solve(problem)

    monkeypatch.setattr(basix_hm.LinearProblem, "solve", failing)
    summary = run(f"solve {SQUARE} --rigidity 1 --load 1 --rtol 1e-6 --degree 2")
    assert summary["cells"] == max(solved) >= 256 and "Too fine" in " ".join(summary["warnings"])
    assert summary["plate"]["reactions"][0]["force"] == pytest.approx(1)


def test_tags_from_another_file_survive_refinement(run):
    options = f"--tags {MESHES / 'facets.xdmf'} --clamped 1 --refine 4 -m 2 --load 1"
    summary = run(f"solve {MESHES / 'mesh.xdmf'} {options}")
    assert summary["cells"] == 4**5 and summary["maximum"] == pytest.approx(1 / 8, rel=0.01)


@pytest.mark.parametrize(
    "words, cause",
    [
        (f"solve -m 2 --load 1 --clamped left {SQUARE}", "name the mesh before the options"),
        (f"solve {SQUARE} -m 2 --load 1,5", "decimals with a point"),
        (f"solve {SQUARE} --load 1 --poisson-ratio 0,3", "decimals with a point"),
        (f"solve {SQUARE} --load 1 --poisson-ratio 0.6", "at most 0.5"),
        (f"solve {SQUARE} --load 1 --rigidity -1e3", "above 0"),
        (f"solve {SQUARE} --load 1 --youngs-modulus 1", "needs --thickness"),
        (f"solve {SQUARE} --load 1 --youngs-modulus 1 --rigidity 1", "not both"),
        (f"solve {SQUARE} -m 3 --load 1 --rigidity 1", "only to a plate"),
        (f"solve {SQUARE} -m 2 --load 1 --probe 0,5 0,5", "decimals with a point"),
        (f"solve {SQUARE} -m 2 --load 1 --probe 2 2", "outside the mesh"),
        (f"solve {SQUARE} -m 2 --load 1 --probe .5 .5 1", "outside the mesh"),
        (f"solve {SQUARE} -m 2 --point-load .5 .5", "needs X Y F"),
        (f"solve {SQUARE} -m 1 --point-load .5 .5 1", "infinite"),
        (f"solve {SQUARE} -m 2 --load 1 --point-support .4 .4", "vertex"),
        (f"solve {SQUARE} -m 2 --load 1 --refine 20", "too many cells"),
        (f"solve {SQUARE} -m 2 --load 1 --size 0.1", "a mesh already"),
        (f"solve {MESHES / 'xz_plane.msh'} -m 2 --load y", "no y on a mesh .* along x and z"),
        (f"modes {SQUARE} --density 1", "needs --thickness"),
        (f"modes {SQUARE} --free --clamped boundary", "combined with supports"),
    ],
    ids=lambda value: value[-20:],
)
def test_one_line_names_the_cause(capfd, words, cause):
    try:
        status = main([*words.split(), "-o", "u"])
    except SystemExit as stop:
        status = stop.code
    out, err = capfd.readouterr()
    assert status and out == "" and err.count("\n") == 1 and re.search(cause, err)
    assert list(Path().iterdir()) == []

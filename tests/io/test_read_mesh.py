"""`read_mesh`: decks, geometries, our own output, and tags on all ranks."""

import warnings
from pathlib import Path

import dolfinx
import gmsh
import h5py
import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import COMM, integrate, interpolated, irregular, random_function, side, space

import basix_hm
from basix_hm.io.mesh_file import read

DATA = Path(__file__).parents[1] / "data"
MESHES = DATA / "meshes"
SQUARE = """SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 1};  // Save and SystemCall are harmless in a comment.
"""


def assert_sides(data, tag, *planes):
    """The tag has the facets in the planes x = const."""
    owned = data.mesh.topology.index_map(data.mesh.topology.dim - 1).size_local
    expected = np.sort(np.concatenate([side(data.mesh, 0, x) for x in planes]))
    facets = data.facets(tag)
    np.testing.assert_array_equal(facets[facets < owned], expected[expected < owned])


def cells(msh):
    return msh.topology.index_map(msh.topology.dim).size_global


@pytest.mark.parallel
def test_mesh_data_with_groups_that_overlap():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        data = basix_hm.read_mesh(DATA / "square.msh", COMM)
    assert COMM.rank or any("these are incomplete: sides" in str(w.message) for w in caught)
    msh, cell_tags, facet_tags, _, peak_tags, groups = data
    assert isinstance(data, dolfinx.io.gmsh.MeshData) and peak_tags is None
    assert groups["left"] == (1, 1) and groups["plate"].dim == 2 and cell_tags.dim == 2
    x = ufl.SpatialCoordinate(msh)
    assert integrate((2 + x[0]) * ufl.ds(1, subdomain_data=facet_tags)) == pytest.approx(2)
    assert_sides(data, "sides", 0, 1)
    assert_sides(data, 2, 1)
    with pytest.raises(ValueError, match="'top' is unknown"):
        data.facets("top")
    with pytest.raises(TypeError, match="one by one"):
        data.facets(["left", "sides"])
    with pytest.raises(ValueError, match="overlap"):
        basix_hm.read_mesh(MESHES / "overlap.msh", COMM)


def test_warnings_and_the_line_on_conversions(capfd):
    with pytest.warns(basix_hm.AccuracyWarning, match="hanging node"):
        basix_hm.read_mesh(MESHES / "hanging.msh", COMM)
    assert capfd.readouterr().err == ""
    basix_hm.read_mesh(str(MESHES / "xz_plane.msh"), COMM)
    assert capfd.readouterr().err.endswith(
        "xz_plane.msh, basix_hm took x and z as the plane's axes.\n"
    )


@pytest.mark.parallel
@pytest.mark.parametrize(
    "n, m, suffix", [(1, 2, ".vtu"), (2, 3, ".vtu"), (2, 2, ".pvd"), (3, 2, ".xdmf")]
)
def test_our_own_output(shared_path, n, m, suffix):
    msh = irregular(n, 3 if n < 3 else 2)
    basix_hm.write(shared_path / f"u{suffix}", random_function(space(msh, m)))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        again = basix_hm.read_mesh(shared_path / f"u{suffix}", COMM, quiet=True).mesh
    assert cells(again) == cells(msh)
    assert again.topology.index_map(0).size_global == msh.topology.index_map(0).size_global


@pytest.mark.parallel
@pytest.mark.parametrize("suffix", [".vtu", ".xdmf"])
def test_results_go_back_into_the_plane(shared_path, suffix):
    msh = basix_hm.read_mesh(MESHES / "xz_plane.msh", COMM, quiet=True).mesh
    position = interpolated(fem.functionspace(msh, ("P", 1, (2,))), lambda x: x[:2])
    basix_hm.write(shared_path / f"u{suffix}", position)
    result = read(shared_path / f"u{suffix}")
    assert result.frame.names == "xz"
    if suffix == ".xdmf":
        with h5py.File(shared_path / "u.h5", locking=False) as file:
            np.testing.assert_allclose(file["Function/u/0"], result.contents.points, atol=1e-14)


@pytest.mark.filterwarnings("ignore:.*are incomplete")
def test_abaqus_deck_with_an_instance():
    data = basix_hm.read_mesh(MESHES / "assembly.inp", COMM, quiet=True)
    np.testing.assert_allclose(data.mesh.geometry.x.mean(axis=0), [0.5, 0.5, 0], atol=1e-14)
    assert cells(data.mesh) == 4
    assert_sides(data, "left EDGE", 0)
    assert_sides(data, "Right", 1)
    assert len(data.facets("top")) == 2
    assert len(data.cell_tags.find(data.physical_groups["Half"].tag)) == 2
    with pytest.raises(ValueError, match="'reference' is unknown|marks point"):
        data.facets("reference")


def test_nastran_deck():
    data = basix_hm.read_mesh(MESHES / "deck.bdf", COMM, quiet=True)
    assert cells(data.mesh) == 4 and sorted(data.cell_tags.values) == [1, 1, 2, 2]
    for tag, x in {"PID:3": 0, "SPC:1": 0, "2": 1, "SET:5": 1}.items():
        assert_sides(data, tag, x)


@pytest.mark.parametrize(
    "cards, system, given",
    [
        ("CORD2R,5,,1.,2.,3.,1.,2.,4.\n,1.,3.,3.", "5", "0.,0. 0.,-2. 2.,0."),
        ("CORD2C,5,,1.,2.,3.,1.,2.,4.\n,2.,2.,3.\nGRDSET,,5", "", "0.,0. 2.,0. 2.,90."),
        ("CORD2S,5,,1.,2.,3.,1.,2.,4.\n,2.,2.,3.", "5", "0.,0. 2.,90. 2.,90.,90."),
        # System 5 is defined in system 6, and that by grid points, one of them in system 7.
        (
            "CORD2R,5,6,0.,0.,3.,0.,0.,4.\n,1.,0.,3.\nCORD1C,6,7,8,9\nGRID,7,,1.,2.,0.\n"
            "GRID,8,,1.,2.,1.\nGRID,9,7,1.,2.,0.\nCORD2R,7,,1.,0.,0.,1.,0.,1.\n,2.,0.,0.",
            "5",
            "0.,0. 2.,0. 0.,2.",
        ),
    ],
    ids=["rectangular", "cylindrical", "spherical", "nested"],
)
def test_nastran_grids_in_local_systems(tmp_path, cards, system, given):
    grids = [f"GRID,{i + 1},{system},{x}" for i, x in enumerate(given.split())]
    (tmp_path / "a.bdf").write_text("\n".join([*grids, cards, "CTRIA3,1,1,1,2,3", "ENDDATA"]))
    mesh = read(tmp_path / "a.bdf")
    np.testing.assert_allclose(mesh.frame.to_file(mesh.points), [[1, 2, 3], [3, 2, 3], [1, 4, 3]])


@pytest.mark.parametrize("start", ["SOL 101", "GRID "])
def test_a_deck_without_its_end_is_read_with_a_warning(tmp_path, start):
    text = (MESHES / "deck.bdf").read_text()
    (tmp_path / "a.bdf").write_text(text[text.index(start) : text.index("CTRIA3,9")])
    mesh = read(tmp_path / "a.bdf")
    assert len(mesh.cells) == 3 and "may be cut short" in mesh.warnings[0]
    (tmp_path / "b.bdf").write_text("BEGIN BULK\nINCLUDE 'a.bdf'\nENDDATA")
    (tmp_path / "c.bdf").write_text("BEGIN BULK\nINCLUDE 'b.bdf'\n")
    assert read(tmp_path / "b.bdf").warnings == read(tmp_path / "c.bdf").warnings == []


def test_a_name_in_a_part_and_in_the_assembly(tmp_path):
    text = (MESHES / "assembly.inp").read_text().replace("nset=Right", "nset=top")
    more = "*Nset, nset=Both\n TOP, Left edge\n*End Assembly"
    (tmp_path / "a.inp").write_text(text.replace("*End Assembly", more))
    with pytest.warns(UserWarning, match="are incomplete"):
        data = basix_hm.read_mesh(tmp_path / "a.inp", COMM, quiet=True)
    assert_sides(data, "Top", 1)
    assert_sides(data, "Both", 0, 1)
    assert len(data.facets("plate-1.top")) == 2


@pytest.mark.parametrize(
    "name, old, new, cause",
    [
        ("deck.bdf", "GRID,40,,", "GRID,40,7,", "coordinate system 7"),
        ("local_system.bdf", "CORD2R,5,,", "CORD2R,5,5,", "in terms of itself"),
        ("local_system.bdf", ",2.,0.,0.", ",1.,0.,3.", "collinear"),
        ("deck.bdf", "CTRIA3,9", "CHEXA,9", "CHEXA"),
        ("deck.bdf", "CTRIA3,9", "INCLUDE 'deck.bdf'\n$", "includes itself"),
        ("assembly.inp", "S4R", "C3D8R", "C3D8R"),
        ("assembly.inp", "*Node\n     40", "*Ngen\n     40", "NGEN"),
        ("assembly.inp", "*Heading", "*Include, input=none.inp", "none.inp is missing"),
    ],
)
def test_decks_that_would_be_misread(tmp_path, name, old, new, cause):
    (tmp_path / name).write_text((MESHES / name).read_text().replace(old, new))
    with pytest.raises(ValueError, match=cause):
        basix_hm.read_mesh(tmp_path / name, COMM)


def test_a_script_with_a_cad_file_writes_nothing(tmp_path):
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.model.occ.addRectangle(0, 0, 0, 1, 1)
    gmsh.model.occ.synchronize()
    gmsh.write(str(tmp_path / "plate.step"))
    gmsh.finalize()
    (tmp_path / "plate.step.opt").write_text(f'Printf("x") > "{tmp_path}/kept";')
    (tmp_path / "kept").write_text("old")
    (tmp_path / "groups.geo").write_text('Physical Curve("left") = {4};')
    (tmp_path / "a.geo").write_text(
        'SetFactory("OpenCASCADE"); Merge "plate.step"; Include "groups.geo";\n'
        f'Mesh 2; Save "{tmp_path}/kept"; General.ErrorFileName = "{tmp_path}/log";'
        "Exit; Disk(2) = {5, 5, 0, 1};"
    )
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    scripted = basix_hm.read_mesh(tmp_path / "a.geo", COMM, size=0.25, quiet=True)
    assert_sides(scripted, "left", 0)
    assert len(scripted.facets("left")) == 4 and len(scripted.files) == 3
    plain = basix_hm.read_mesh(tmp_path / "plate.step", COMM, size=0.05, quiet=True)
    assert_sides(plain, 4, 0)
    assert len(plain.facets("boundary")) == 80
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_commands_are_harmless_in_strings(tmp_path):
    (tmp_path / "a.geo").write_text(
        f"{SQUARE}Physical Curve(\"Floor System\") = {{4}}; Physical Curve('Save; Exit;') = {{2}};"
        f"If (0) x = \"EndIf System 'touch {tmp_path}/ran';\"; EndIf\n"
    )
    data = basix_hm.read_mesh(tmp_path / "a.geo", COMM, quiet=True)
    assert_sides(data, "Floor System", 0)
    assert_sides(data, "Save; Exit;", 1)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parallel
def test_tagged_points(shared_path):
    if COMM.rank == 0:
        (shared_path / "a.geo").write_text(
            SQUARE + "Point(9) = {0.3, 0.6, 0}; Point{9} In Surface{1}; Point(8) = {2, 2, 0};"
            'Physical Curve("held", 1) = {4}; Physical Point("held", 2) = {1, 9};'
            'Physical Point("corner", 1) = {3}; Physical Point("lost", 3) = {8};'
        )
    data = basix_hm.read_mesh(shared_path / "a.geo", COMM, size=0.5, quiet=True)
    for tag, points in {"held": [[0.3, 0.6]], 1: [], "corner": [[1, 1]]}.items():
        facets, found = data.facets_and_points(tag)
        assert found.tolist() == points
        assert facets.tolist() == ([] if tag == "corner" else data.facets(1).tolist())
    with pytest.raises(ValueError, match="not vertices of the mesh"):
        data.facets_and_points("lost")


@pytest.mark.parametrize(
    "script, size, cause",
    [
        ('SystemCall "touch ran";', None, "uses SystemCall"),
        ('StringToName[StrCat("Sys", "temCall")] "touch ran";', None, "uses StringToName"),
        ('S2N["System"] "touch ran";', None, "uses S2N"),
        ('Include StrCat("a", ".geo");', None, "uses Include"),
        ('Merge "a.geo";', None, "includes itself"),
        ("Field[1] = ExternalProcess;", None, "uses ExternalProcess"),
        ("Rectangle(2) = {;", None, "line 3: syntax error"),
        ("", 1e-6, "too small"),
        ("", -1, "must be positive"),
    ],
)
def test_scripts_that_are_refused(tmp_path, script, size, cause):
    (tmp_path / "a.geo").write_text(SQUARE + script)
    with pytest.raises(ValueError, match=cause):
        basix_hm.read_mesh(tmp_path / "a.geo", COMM, size=size)


@pytest.mark.parallel
@pytest.mark.parametrize("count", [1, 2])
def test_cells_without_neighbours(shared_path, count):
    if COMM.rank == 0:
        points = [(x + 3 * i, y) for i in range(count) for x, y in [(0, 0), (1, 0), (0, 1)]]
        cells = [("triangle", np.arange(3 * count).reshape(-1, 3))]
        meshio.write_points_cells(
            shared_path / "a.vtu", np.pad(points, ((0, 0), (0, 1))) * 1.0, cells
        )
    COMM.barrier()
    msh = basix_hm.read_mesh(shared_path / "a.vtu").mesh
    assert integrate(1 * ufl.dx(msh)) == pytest.approx(count / 2)

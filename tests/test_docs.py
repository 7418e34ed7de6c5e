"""The manual's code runs, its links resolve, and its lists are complete."""

import re
import shlex
import shutil

import dolfinx
import dolfinx.fem.petsc
import pytest
from processes import ROOT, run_cli, run_python

import basix_hm

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


def commands(page):
    lines = "".join(blocks(page, "sh")).splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("basix-hm ")]


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_blocks_run(page, tmp_path):
    result = run_python(
        "-W", "error::RuntimeWarning", "-c", "".join(blocks(page, "python")), ranks=2, cwd=tmp_path
    )
    assert result.stderr == ""


@pytest.mark.parametrize("page", [p for p in PAGES if commands(p)], ids=lambda p: p.name)
def test_commands_run(page, tmp_path):
    shutil.copytree(ROOT / "demos", tmp_path / "demos")
    for command in commands(page):
        assert run_cli(*command, cwd=tmp_path).stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in basix_hm.__all__ if f"| `{name}" not in text] == []
    assert all(callable(getattr(basix_hm, name)) for name in basix_hm.__all__)


def test_the_table_of_stock_calls_is_complete_and_tested():
    text = (ROOT / "docs" / "dolfinx.md").read_text()
    take_no_space = """CoordinateElement DofMap ElementMetaData IntegralType VTXMeshPolicy
        cffi_utils compute_integration_domains coordinate_element ctypes_utils
        distribute_entity_data gmsh form_cpp_class interpolate_geometry numba_utils
        transpose_dofmap vtkhdf""".split()
    # Its meshes have several cell types, and the element has simplices only.
    listed = {
        *take_no_space,
        "mixed_topology_form",
        *re.findall(r"\w+", " ".join(text.split("`")[1::2])),
    }
    assert {*dolfinx.fem.__all__, *dolfinx.fem.petsc.__all__, *dolfinx.io.__all__} - listed == set()

    parallel = run_python("-m", "pytest", "--collect-only", "-q", "-m", "parallel", cwd=ROOT).stdout
    rows = re.findall(r"^\|.*\| (\S+) \|$", text, re.M)[1:]
    assert len(rows) > 30
    assert {row.strip("`") for row in rows} - set(re.findall(r"::(\w+)", parallel)) == set()

"""Imports point only towards the lower layers."""

import ast
import re

import pytest
from processes import ROOT

LAYERS = """warning reference elements operators geometry kernels private_api parallel mesh fem
    checks hooks linalg multigrid solvers io accuracy models cli""".split()
FIRST_USER = {"basix": "elements", "ufl": "elements", "ffcx": "kernels", "dolfinx": "private_api"}
FIRST_USER["argparse"] = "cli"


@pytest.mark.parametrize("layer", LAYERS)
def test_imports(layer):
    package = ROOT / "basix_hm"
    files = [*package.glob(f"{layer}.py"), *package.glob(f"{layer}/**/*.py")]
    assert files
    for file in files:
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                base = [node.module] if isinstance(node, ast.ImportFrom) else []
                for alias in node.names:
                    first, *rest = ".".join([*base, alias.name]).split(".")
                    # Only the layers from the models on may use the package's public names.
                    ours = [*rest, "models"][0]
                    needs = ours if first == "basix_hm" else FIRST_USER.get(first, layer)
                    assert LAYERS.index(needs) <= LAYERS.index(layer), (file, alias.name)


def test_private_parts_of_dolfinx_and_petsc_are_used_in_one_place():
    def users(pattern):
        files = (ROOT / "basix_hm").rglob("*.py")
        return [file for file in files if re.search(pattern, file.read_text())]

    private = users(r"_cpp_object|dolfinx\.cpp|dolfinx import .*\bcpp\b|dolfinx\.__version__")
    assert {file.stem for file in private if file.parent.name != "hooks"} == {"private_api"}
    assert [file.name for file in users("import ctypes")] == ["petsc_memory.py"]

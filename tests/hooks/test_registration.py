"""The hooks are set on the versions that we rely on, and leave other work alone."""

import importlib
import re
import sys
from graphlib import TopologicalSorter

from mpi4py import MPI

import dolfinx
import pytest
import ufl
from dolfinx import fem, mesh
from processes import ROOT, run_python

import basix_hm
from basix_hm.hooks.replacing import on_import


@pytest.mark.parametrize(
    "module, version, message",
    [
        ("dolfinx", "0.12.0", "DOLFINx 0.11 only, and this is 0.12.0"),
        ("ffcx", "0.12.0.dev0", "FFCx 0.11 only"),
        ("basix", "0.10.0", "Basix 0.11 only"),
        ("ufl", "2026.2.0", "UFL 2026.1 only"),
        ("petsc4py", "3.9.1", "petsc4py 3.24 or newer, and this is 3.9.1"),
    ],
)
def test_other_versions_are_refused(module, version, message, monkeypatch):
    monkeypatch.setattr(f"{module}.__version__", version)
    with pytest.raises(ImportError, match=message):
        basix_hm.element("triangle", 2)


def test_patch_releases_and_a_newer_petsc_are_accepted(monkeypatch):
    monkeypatch.setattr("ffcx.__version__", "0.11.3.post1")
    monkeypatch.setattr("petsc4py.__version__", "4.0.0")
    assert basix_hm.element("triangle", 2).dim == 6


def test_names_imported_before_the_element_are_hooked_too():
    script = """
from mpi4py import MPI
from dolfinx.fem import dirichletbc, functionspace, interpolation_matrix, locate_dofs_topological
from dolfinx.mesh import create_unit_square
import basix_hm, pytest
mesh = create_unit_square(MPI.COMM_WORLD, 2, 2)
V = functionspace(mesh, basix_hm.element("triangle", 5))
assert not V.element.needs_dof_transformations
mesh.topology.create_connectivity(0, 2)
pytest.raises(ValueError, dirichletbc, 1.0, locate_dofs_topological(V, 0, [0]), V)
pytest.raises(NotImplementedError, interpolation_matrix, V, V)
print("hooked")
"""
    assert run_python("-c", script).stdout == "hooked\n"


def test_the_compiler_is_hooked_when_it_was_imported_first():
    script = """
from mpi4py import MPI
from dolfinx.jit import ffcx_jit
import basix_hm, dolfinx, ffcx.codegeneration.jit, pytest, ufl
mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
u = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, basix_hm.element("triangle", 2)))
u.interpolate(lambda x: x[0] ** 2 / 2)
energy = basix_hm.inner_grad(u, u, 2) * ufl.dx
ufcx, module, _ = ffcx_jit(mesh.comm, energy)
kernel, result = ufcx.form_integrals[0].tabulate_tensor_float64, module.ffi.new("double[1]")
w, x = u.x.array[u.function_space.dofmap.list[0]], mesh.geometry.x[mesh.geometry.dofmaps[0][0]]
w, x = (module.ffi.from_buffer("double[]", array) for array in (w, x))
null = module.ffi.NULL
kernel(result, w, null, x, null, null, null)
pytest.raises(NotImplementedError, ffcx.codegeneration.jit.compile_forms, [energy])
print(result[0])
"""
    assert float(run_python("-c", script).stdout) == pytest.approx(0.125)


def test_opting_in_to_an_untested_dolfinx(monkeypatch):
    monkeypatch.setenv("BASIX_HM_ALLOW_UNTESTED_DOLFINX", "1")
    monkeypatch.setattr(dolfinx, "__version__", "0.12.0")
    assert basix_hm.element("triangle", 2).dim == 6
    # A version that has changed what lifting means.
    monkeypatch.setattr(dolfinx, "__version__", "0.13.0")
    monkeypatch.setattr(fem, "apply_lifting", lambda *_: None)
    for _ in range(2):
        with pytest.raises(ImportError, match="self-check failed.*patch test"):
            basix_hm.element("triangle", 2)


def test_a_library_is_hooked_when_it_is_imported(tmp_path, monkeypatch):
    (tmp_path / "late_library.py").write_text("value = 1")
    monkeypatch.syspath_prepend(tmp_path)
    seen, finders = [], list(sys.meta_path)
    on_import("late_library", lambda module: seen.append(module.value))
    assert importlib.util.find_spec("late_library") and not seen
    importlib.import_module("late_library")
    assert seen == [1] and sys.meta_path == finders
    on_import("late_library", lambda module: seen.append(module.value))
    assert seen == [1, 1]
    del sys.modules["late_library"]


def test_a_periodic_mesh_of_the_user_is_left_alone():
    ours = basix_hm.periodic_box(MPI.COMM_SELF, [(0, 0), (1, 1)], 4, [0])
    theirs = mesh.Mesh(ours._cpp_object, ufl.Mesh(ours.ufl_domain().ufl_coordinate_element()))
    V = fem.functionspace(theirs, ("P", 1))
    fem.assemble_vector(fem.form(ufl.conj(ufl.TestFunction(V)) * ufl.dx))

    def on_seam(msh):
        return [len(mesh.locate_entities(msh, 0, lambda x, a=a: x[0] == a)) for a in (0, 1)]

    assert on_seam(ours) == [5, 5] and sum(on_seam(theirs)) == 5
    assert not hasattr(theirs, "_basix_hm")


def test_the_hooks_import_each_other_in_no_circle():
    files = {file.stem: file.read_text() for file in (ROOT / "basix_hm/hooks").glob("[a-z]*.py")}
    imports = {
        name: {
            other
            for line in text.splitlines()
            if "basix_hm.hooks" in line
            for other in files.keys() & re.findall(r"\w+", line)
        }
        for name, text in files.items()
    }
    assert [*TopologicalSorter(imports).static_order()][-1] == "registration"

"""Kernels are compiled once, and safely."""

import ctypes
import platform
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from processes import run_python

from basix_hm.kernels import library
from basix_hm.kernels.source import scratch

SCRIPT = """
import basix_hm, dolfinx, ufl
from mpi4py import MPI
mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
u = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, basix_hm.element("triangle", 3)))
u.interpolate(lambda x: x[0] ** 3)
total = mesh.comm.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(u.dx(0) * ufl.dx)))
if mesh.comm.rank == 0:
    print(total)
"""


def test_processes_that_start_together_compile_each_file_once(tmp_path):
    log, compiler = tmp_path / "calls", tmp_path / "counting_cc.py"
    compiler.write_text(
        f"import os, sys\nopen({str(log)!r}, 'a').write('.')\n"
        "os.execvp('cc', ['cc', *sys.argv[1:]])"
    )
    env = {"XDG_CACHE_HOME": str(tmp_path / "a cache"), "CC": f"{sys.executable} {compiler}"}
    with ThreadPoolExecutor() as pool:
        runs = list(pool.map(lambda r: run_python("-c", SCRIPT, ranks=r, env=env), (1, 1, 2)))
    runs.append(run_python("-c", SCRIPT, env=env | {"CC": "no-such-compiler"}))
    assert [float(run.stdout) for run in runs] == pytest.approx([1] * 4)
    assert len(log.read_text()) == len(list(tmp_path.rglob("*.o")) + list(tmp_path.rglob("*.so")))


@pytest.mark.parametrize(
    ("compiler", "message"), [("no-such-cc", "No C compiler"), ("false", "failed")]
)
def test_a_failed_compilation_stops_all_ranks_and_leaves_no_trap(compiler, message, tmp_path):
    env = {"XDG_CACHE_HOME": str(tmp_path)}
    result = run_python("-c", SCRIPT, ranks=2, env=env | {"CC": compiler}, check=False)
    assert result.returncode != 0 and message in result.stderr
    assert float(run_python("-c", SCRIPT, env=env).stdout) == pytest.approx(1)


def test_another_compiler_or_processor_gets_its_own_files(tmp_path, monkeypatch):
    def build(*flags):
        path = tmp_path / f"{library.digest(flags)}.so"
        return library.compiled(path, lambda: ("int one(void) { return 1; }", flags))

    files = [build(), build("-march=native")]
    monkeypatch.setattr(library, "cpu_key", lambda: "another processor")
    assert build() == files[0]
    files.append(build("-march=native"))
    monkeypatch.setenv("CC", "cc -g")
    assert len({*files, build()}) == 4


def test_an_undeclared_function_does_not_compile(tmp_path):
    with pytest.raises(RuntimeError, match="implicit"):
        library.compiled(
            tmp_path / "a.so", lambda: ("double f(void) { return bessel_k(1.0); }", [])
        )


def test_large_work_arrays_are_aligned_for_the_widest_vectors(tmp_path):
    source = "#include <string.h>\ntypedef double scalar;\n"
    for i in range(4):
        source += f"int offset_{i}(void) {{ {scratch('z', 5001)}"
        source += "volatile size_t address = (size_t)z; return address % 64; }\n"
    loaded = ctypes.CDLL(library.compiled(tmp_path / "arrays.so", lambda: (source, [])))
    assert [loaded[f"offset_{i}"]() for i in range(4)] == [0] * 4


ON_A_NODE = """
import pathlib, sys, basix_hm, dolfinx, ufl
from mpi4py import MPI
from basix_hm.kernels import library

size = int(sys.argv[1])
mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, size, size)
V = dolfinx.fem.functionspace(mesh, basix_hm.element("triangle", 2, degree=4))
if size > 4:
    def refuse(*_, **__):
        raise PermissionError(30, "Read-only file system")

    # Root may write to a read-only folder, so this stands in for the file system's answer.
    pathlib.Path.mkdir = refuse
    library.cpu_key = lambda: "another processor"
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a, bcs = basix_hm.inner_grad(u, v, 2) * ufl.dx, [basix_hm.clamped(V)]
uh = basix_hm.LinearProblem(a, v * ufl.dx, bcs, solver="multigrid").solve()
centre = basix_hm.evaluate(uh, (0.5, 0.5))[0]
if mesh.comm.rank == 0:
    print(centre)
"""


@pytest.mark.slow
def test_nodes_with_another_processor_and_compiler_take_a_read_only_cache(tmp_path):
    level = "x86-64-v2" if platform.machine() == "x86_64" else "armv8-a"
    login = {"XDG_CACHE_HOME": str(tmp_path), "BASIX_HM_MARCH": level}
    run_python("-c", ON_A_NODE, 4, env=login)
    for path in tmp_path.rglob("*"):
        path.chmod(0o555)
    for compiler in ("false", "no-such-compiler"):
        result = run_python("-c", ON_A_NODE, 12, ranks=2, env=login | {"CC": compiler})
        assert float(result.stdout) == pytest.approx(1.265319e-3, rel=1e-5)
    native = run_python("-c", ON_A_NODE, 12, env=login | {"BASIX_HM_MARCH": ""}, check=False)
    assert "Cannot write to the kernel cache" in native.stderr and "BASIX_HM_MARCH" in native.stderr

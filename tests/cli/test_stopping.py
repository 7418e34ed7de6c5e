"""After a signal or a failed allocation the command prints one line, and leaves all as it was."""

import os
import re
from pathlib import Path

import pytest
from processes import run_python

MESHES = Path(__file__).parents[1] / "data" / "meshes"

# The fault strikes after the ParaView file has been written to the scratch folder.
PROGRAM = """
import os, signal, sys, time
import numpy as np
from basix_hm import cli
from basix_hm.cli import solve

def petsc():
    from petsc4py import PETSc
    PETSc.Vec().createSeq(2**31 - 1, comm=PETSc.COMM_SELF).duplicate()

def cpp():
    import basix
    basix.create_lattice(basix.CellType.hexahedron, 3000, basix.LatticeType.equispaced, True)

class Careless:
    def __del__(self):
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(1)

def limited(allocate):
    import resource
    resource.setrlimit(resource.RLIMIT_AS, (2**33, 2**33))
    allocate()

def plot(*args, **kwargs):
    from mpi4py import MPI
    if MPI.COMM_WORLD.rank in {ranks}:
        {fault}
        time.sleep(60)
    MPI.COMM_WORLD.barrier()

cli.basix_hm.plot = plot
sys.exit(cli.main(["solve", sys.argv[1], "-m", "1", "--load", "1", "-o", "results/u.vtu"]))
"""
SIGINT, SIGTERM = (f"os.kill(os.getpid(), signal.{name})" for name in ("SIGINT", "SIGTERM"))


def stopped(folder, program, mesh, size=1):
    """The finished process, once it is clear that it has changed no file."""
    for name in ("results", "scratch"):
        (folder / name).mkdir()
    (folder / "results" / "u.vtu").write_text("old")
    environment = {"TMPDIR": str(folder / "scratch")}
    result = run_python(
        "-c", program, mesh, ranks=size, cwd=folder, env=environment, timeout=50, check=False
    )
    assert os.listdir(folder / "results") == ["u.vtu"]
    assert (folder / "results" / "u.vtu").read_text() == "old"
    # Open MPI keeps files of its own there.
    assert not list((folder / "scratch").glob("tmp*"))
    return result


@pytest.mark.parametrize(
    "fault, ranks, size, status, words",
    [
        (SIGINT, [0], 1, 130, "Interrupted"),
        ("Careless()", [0], 1, 143, "Terminated"),
        ("limited(petsc)", [0], 1, 1, "not enough memory"),
        ("limited(cpp)", [0], 1, 1, "not enough memory"),
        (SIGTERM, [0, 1], 2, 143, "Terminated"),
        ("np.empty(2**50)", [1], 2, 1, "not enough memory"),
    ],
)
def test_one_line_and_the_old_results(tmp_path, fault, ranks, size, status, words):
    program = PROGRAM.format(fault=fault, ranks=ranks)
    result = stopped(tmp_path, program, MESHES / "square.msh", size)
    assert re.fullmatch(f"basix-hm: error: .*{words}.*\n", result.stderr)
    assert (result.returncode, result.stdout) == (status, "")


def test_gmsh_ends_with_the_command(tmp_path):
    (tmp_path / "endless.geo").write_text("For i In {1:1e9}\n a = i;\nEndFor\n")
    program = """
import os, signal, subprocess, sys, threading
from basix_hm import cli

class Popen(subprocess.Popen):
    def communicate(self, *args, **kwargs):
        if "script.geo" in self.args:
            print(self.pid)
            threading.Timer(0.5, os.kill, [os.getpid(), signal.SIGTERM]).start()
        return super().communicate(*args, **kwargs)

subprocess.Popen = Popen
sys.exit(cli.main(["solve", sys.argv[1], "--load", "1", "-o", "results/u.vtu"]))
"""
    result = stopped(tmp_path, program, "endless.geo")
    assert (result.returncode, result.stderr) == (143, "basix-hm: error: Terminated.\n")
    with pytest.raises(ProcessLookupError):
        os.kill(int(result.stdout), 0)

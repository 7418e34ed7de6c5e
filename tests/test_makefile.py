"""The Makefile's set-up, on a machine made of stand-ins. `.ci/run` runs it for real."""

import shutil
import subprocess

import pytest
from processes import ROOT

TOOLS = "bash cat cksum cp ls awk make mkdir rm sh tail".split()

# Logs its calls, and fails those that match a pattern in the file `broken`.
PYTHON = r"""#!/bin/bash
echo "${0##*/} $*" >>"$HOME/log"
while read -r pattern; do [[ "$0 $*" != *$pattern* ]] || exit 1; done <"$HOME/broken"
case "$*" in
    *version_info*) echo "3.12 $0" ;;
    *'"CC"'*) echo cc ;;
    *'"include"'*) echo "$HOME/include" ;;
    "-m venv "*) mkdir "$3/bin" && cp "$0" "$3/bin/python" && cp "$0" "$3/bin/mpiexec" ;;
    *"import mpi4py.MPI, dolfinx"*) [[ $0 == */.venv*/* || -e $HOME/has-dolfinx ]] ;;
esac
"""

# Makes an environment of the stand-in above, and insists on a new folder as the real ones do.
CONDA = r"""#!/bin/bash
echo "${0##*/} $*" >>"$HOME/log"
while [[ $1 != --prefix ]]; do shift; done
mkdir "$2" "$2/bin" && cp "$HOME/bin/python3" "$2/bin/python" && cp "$2/bin/"{python,mpiexec}
[[ $(<"$HOME/broken") != conda ]]
"""


class Machine:
    def __init__(self, home, checkout="my checkout"):
        self.home, self.checkout = home, home / checkout
        for folder in ("scripts", "docker"):
            shutil.copytree(ROOT / folder, self.checkout / folder)
        for name in ("Makefile", "pyproject.toml"):
            shutil.copy(ROOT / name, self.checkout)
        self.write("bin/python3", PYTHON)
        self.write("bin/cc", "#!/bin/sh\n")
        self.write("bin/id", "#!/bin/sh\necho 1000\n")
        self.write("bin/uname", "#!/bin/sh\necho Linux x86_64\n")
        self.write("include/Python.h")
        self.write("broken")
        for tool in TOOLS:
            (home / "bin" / tool).symlink_to(shutil.which(tool))

    def write(self, name, text=""):
        path = self.home / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
        path.chmod(0o755)

    def make(self, *arguments, fails=False):
        """The calls that make made, or its errors if it is meant to fail."""
        self.write("log")
        result = subprocess.run(
            [self.home / "bin/make", *arguments],
            cwd=self.checkout,
            env={"PATH": str(self.home / "bin"), "HOME": str(self.home)},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=120,
        )
        self.said = result.stderr
        assert bool(result.returncode) == fails, result.stderr
        return result.stderr if fails else (self.home / "log").read_text()


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path)


@pytest.fixture
def with_conda(tmp_path):
    machine = Machine(tmp_path, "checkout")
    machine.write("bin/conda", CONDA)
    return machine


@pytest.mark.parametrize("tool", ["micromamba", "mamba", "conda"])
def test_conda_forge_comes_before_the_wheel_and_is_kept(with_conda, tool):
    with_conda.write(f"bin/{tool}", CONDA)
    calls = with_conda.make("test")
    assert f"\n{tool} env create" in calls and "--file environment.yml" in calls
    assert "--editable .[test,gmsh]\n" in calls and "wheel" not in with_conda.said
    for name in {tool, "conda"}:
        (with_conda.home / "bin" / name).unlink()
    assert "pip install" not in with_conda.make("demo")


def test_the_users_dolfinx_and_interpreter_come_before_conda_forge(with_conda):
    calls = with_conda.make("demo", f"PYTHON={with_conda.home}/bin/python3")
    assert "--editable .[dolfinx]" in calls and "env create" not in calls
    assert "pip install" not in with_conda.make("demo")
    with_conda.write("has-dolfinx")
    calls = with_conda.make("demo")
    assert "--editable .\n" in calls and "env create" not in calls


def test_a_wheel_that_make_installed_is_kept(with_conda):
    (with_conda.home / "bin/conda").unlink()
    with_conda.make("demo")
    with_conda.write("bin/conda", CONDA)
    assert "pip install" not in with_conda.make("demo")
    assert "third party's wheel" in with_conda.said


def test_a_failed_conda_is_tried_again_in_the_same_folder(with_conda):
    with_conda.write("broken", "conda\n")
    assert "PYTHON=" in with_conda.make("demo", fails=True)
    with_conda.write("broken")
    assert f"--prefix {with_conda.checkout}/.venv " in with_conda.make("demo")


def test_a_path_with_a_space_gets_the_wheel(machine):
    machine.write("bin/conda", CONDA)
    assert "env create" not in machine.make("demo") and "no spaces" in machine.said


def test_demo_installs_the_wheel_once_and_needs_no_gmsh(machine):
    calls = machine.make("demo")
    [notice] = [line for line in machine.said.splitlines() if "third party" in line]
    assert "dolfinx-solver-real" in notice and "micromamba" in notice
    assert "--editable .[dolfinx]" in calls and "gmsh" not in calls
    assert calls.endswith("mpiexec -n 2 basix-hm convergence --example 1 -m 3\n")
    assert "pip install" not in machine.make("demo")
    machine.write("my checkout/pyproject.toml", "changed")
    assert "pip install" in machine.make("demo")


def test_wheel_is_not_installed_over_an_existing_dolfinx(machine):
    machine.write("has-dolfinx")
    assert "--editable .[test,gmsh]\n" in machine.make("test")


def test_python_under_pyenv(machine):
    (machine.home / "bin/python3").unlink()
    machine.write(".pyenv/versions/3.11.0/bin/python3", "#!/bin/sh\nexit 1\n")
    machine.write(".pyenv/versions/3.12.0/bin/python3", PYTHON)
    assert "-m venv" in machine.make("demo")


@pytest.mark.parametrize(
    "missing, advice",
    [
        ("bin/python3", "No Python 3.12 or newer"),
        ("bin/cc", "apt install gcc"),
        ("include/Python.h", "apt install python3.12-dev"),
    ],
)
def test_says_what_to_install(machine, missing, advice):
    (machine.home / missing).unlink()
    assert advice in machine.make("demo", fails=True)
    assert not (machine.checkout / ".venv").exists()


@pytest.mark.parametrize(
    "step, advice",
    [
        ("ensurepip", "apt install python3.12-venv"),
        ("-m venv", "Error"),
        ("pip install", "Error"),
        ("COMM_WORLD.size", "mpiexec cannot start 2 ranks"),
    ],
)
def test_failed_set_up_is_done_again(machine, step, advice):
    machine.write("broken", f"{step}\n")
    assert advice in machine.make("demo", fails=True)
    machine.write("broken")
    calls = machine.make("demo")
    assert "-m venv" in calls and "pip install" in calls


def test_gmsh_libraries_are_named_or_installed(machine):
    machine.write("broken", "import gmsh\n")
    machine.write("bin/apt-get", '#!/bin/sh\necho "apt-get $*" >>"$HOME/log"; : >"$HOME/broken"\n')
    advice = machine.make("test", fails=True)
    assert "sudo apt install" in advice and "libglu1-mesa" in advice
    machine.write("bin/id", "#!/bin/sh\necho 0\n")
    calls = machine.make("test")
    assert "libglu1-mesa" in calls and calls.endswith("-m pytest -n 2 -m not slow\n")


def test_a_users_own_venv_is_left_alone(machine):
    machine.write("my checkout/.venv/mine")
    assert ".venv-make" in machine.make("demo")
    assert "was not made by make" in machine.make("demo", "VENV=.venv", fails=True)
    assert [path.name for path in (machine.checkout / ".venv").iterdir()] == ["mine"]


def test_demos_run_in_turn_until_one_fails(machine):
    for name in "abc":
        machine.write(f"my checkout/demos/{name}.py")
    assert machine.make("demos", "RANKS=3").count("mpiexec -n 3 python3 demos/") == 3
    assert "positive integer" in machine.make("demos", "RANKS=0", fails=True)
    machine.write("broken", "demos/b.py\n")
    machine.make("demos", fails=True)
    assert "demos/c.py" not in (machine.home / "log").read_text()

"""Run Python in other processes, alone or under mpiexec."""

import os
import re
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

ROOT = Path(__file__).parents[1]


@cache
def _launcher_options(launcher):
    version = subprocess.run([launcher, "--version"], capture_output=True, text=True).stdout
    return ["--oversubscribe"] if re.search("Open ?(MPI|RTE)", version) else []


def run_python(*arguments, ranks=1, cwd=None, env=None, timeout=600, check=True):
    """Run `python arguments` and return the finished process. A hang fails by `timeout`."""
    command = [sys.executable, *map(str, arguments)]
    if ranks > 1:
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        launcher = shutil.which("mpiexec", path=path)
        assert launcher, "The tests need mpiexec."
        command = [launcher, *_launcher_options(launcher), "-n", str(ranks), *command]
    # Passing os.environ leaves out what this process's own MPI has added behind its back.
    environment = {
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        # All ranks are on this machine, and Open MPI complains if it finds no network.
        "OMPI_MCA_btl": "^tcp",
        # With more ranks than cores, MPICH's waiting ranks should leave theirs to the others.
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "50",
        "OPENBLAS_NUM_THREADS": "1",
        "OMP_NUM_THREADS": "1",
        **os.environ,
        "MPLBACKEND": "agg",
        **(env or {}),
    }
    result = subprocess.run(
        command,
        cwd=cwd,
        env=environment,
        timeout=timeout,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )
    # Open MPI's launcher reports a failed rank between two rules, and may add a line of its own.
    launcher_lines = r"(?ms)^-{70,}\n.*?^-{70,}\n|^\[[^\n]*\] PMIX ERROR[^\n]*\n|\x00"
    result.stderr = re.sub(launcher_lines, "", result.stderr)
    assert not check or result.returncode == 0, result.stdout[-6000:] + result.stderr[-6000:]
    return result


def run_cli(*arguments, **kwargs):
    """Run `basix-hm arguments`."""
    return run_python("-m", "basix_hm.cli", *arguments, **kwargs)

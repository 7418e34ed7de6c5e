"""Compile C code once and keep it on disk, safely among ranks and processes."""

import fcntl
import hashlib
import os
import platform
import shlex
import shutil
import signal
import subprocess
import sys
import sysconfig
import tempfile
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path

_FLAGS = [
    *("-std=c17", "-O2", "-fPIC", "-fno-math-errno", "-ftree-vectorize"),
    # Without contraction into FMA the kernels round as NumPy does, on every machine.
    "-ffp-contract=off",
    # Plain C17 hides the Bessel functions, and would take an unknown function to return an int.
    *("-D_XOPEN_SOURCE=700", "-Werror=implicit-function-declaration"),
]
# For clusters: the instructions that all nodes have. Any node then takes what another has compiled.
_TARGET = os.environ.get("BASIX_HM_MARCH") or "native"
IS_SHARED = _TARGET != "native"
# The flags for code that gains from wide vectors. Others than x86 have theirs on by default.
NATIVE = [f"-march={_TARGET}"] * (IS_SHARED or platform.machine() == "x86_64")
_ON_CLUSTERS = (
    "To use what another node has compiled, run the same script there first, on a small mesh, "
    "and give both runs the same BASIX_HM_MARCH, such as x86-64-v3."
)
# A wait of more seconds than this looks like a hang, unless it is explained.
_PATIENCE = 10.0


@cache
def _generator_digest() -> str:
    """Changes whenever the code that generates C does, so that no stale kernel is loaded."""
    package = Path(__file__).parents[1]
    files = [
        package / "elements.py",
        *package.glob("reference/*.py"),
        *package.glob("geometry/*.py"),
        *package.glob("kernels/**/*.py"),
        *package.glob("kernels/**/*.[ch]"),
    ]
    return hashlib.sha256(b"".join(f.read_bytes() for f in sorted(files))).hexdigest()


@cache
def cpu_key() -> str:
    """Tells apart processors that run different instructions, for code compiled as `native`."""
    with suppress(OSError), open("/proc/cpuinfo") as file:
        return next((line for line in file if line.startswith(("flags", "Features"))), "")
    return platform.processor()


def digest(*parts: object) -> str:
    """A file name for what `parts` describe, which should include any further compiler flags."""
    text = repr((_generator_digest(), platform.machine(), parts))
    text += cpu_key() if "=native" in text else ""
    return hashlib.sha256(text.encode()).hexdigest()[:40]


@cache
def _find_compiler(chosen: str | None, search_path: str | None) -> tuple[list[str], str] | None:
    """The compiler's command, and a key that changes with it and with its file."""
    for text in [chosen] if chosen else [sysconfig.get_config_var("CC"), "cc", "gcc", "clang"]:
        command = shlex.split(text or "")
        if command and (found := shutil.which(command[0], path=search_path)):
            status = Path(found).stat()
            return command, digest(command, status.st_size, int(status.st_mtime))[:8]
    return None


def compiled(path: Path, generate: Callable[[], tuple[str, Sequence[str]]]) -> Path:
    """Make sure that a .so or .o file exists, and return it.

    Args:
        path: The file, whose name will get the compiler's key. It appears whole or not at all, so
            a killed run leaves no trap.
        generate: Returns the source and further compiler arguments. Called only if needed.
    """
    chosen = os.environ.get("CC")
    if (compiler := _find_compiler(chosen, os.environ.get("PATH"))) is None:
        # A node without a compiler takes what one with any compiler has made.
        for made in sorted(path.parent.glob(f"{path.stem}-*{path.suffix}")):
            return made
        raise RuntimeError(
            f"No C compiler found (tried {chosen or 'cc, gcc and clang'}). Forms need one, "
            "so install it, for example with apt install gcc, or set CC to its path. "
            + _ON_CLUSTERS
        )
    command, key = compiler
    # The nodes of a cluster have the same compiler in files of different dates, or other compilers.
    path = path.with_stem(f"{path.stem}-{'shared' if IS_SHARED else key}")
    if path.exists():
        return path
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        lock = path.with_suffix(".lock").open("w")
    except OSError as error:
        raise RuntimeError(
            f"Cannot write to the kernel cache {path.parent}: {error.strerror}. "
            f"Set XDG_CACHE_HOME to a writable directory. {_ON_CLUSTERS}"
        ) from error
    with lock:
        # The lock only saves repeated work, and some cluster file systems have none.
        with suppress(OSError):
            fcntl.flock(lock, fcntl.LOCK_EX)
        if not path.exists():
            notice = threading.Timer(_PATIENCE, _explain_the_wait, [path.parent])
            notice.start()
            try:
                _compile(command, path, *generate())
            finally:
                notice.cancel()
    return path


@cache
def _explain_the_wait(folder: Path) -> None:
    message = f"basix_hm is compiling a form. This is done once; the result is kept in {folder}."
    print(message, file=sys.stderr, flush=True)


def _run(command: list[str], folder: str) -> tuple[int, str]:
    """The compiler's status and messages. If interrupted, it leaves no process and no file."""
    with subprocess.Popen(
        command,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        env=os.environ | {"TMPDIR": folder},
        process_group=0,
    ) as process:
        try:
            messages = process.communicate()[0]
        except BaseException:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            raise
    return process.returncode, messages


def _compile(compiler: list[str], path: Path, source: str, arguments: Sequence[str]) -> None:
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        output, c_file = Path(folder, path.name), Path(folder, "source.c")
        c_file.write_text(source)
        mode = "-c" if path.suffix == ".o" else "-shared"
        command = [*compiler, *_FLAGS, mode, str(c_file), *arguments, "-o", str(output)]
        status, errors = _run(command, folder)
        c_file.replace(path.with_suffix(".c"))
        if status:
            raise RuntimeError(f"Compiling {path.with_suffix('.c')} failed:\n{errors[-2000:]}")
        output.replace(path)

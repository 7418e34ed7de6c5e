"""Compile C code once and keep it on disk, safely among ranks and processes."""

import fcntl
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sysconfig
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path

# Without contraction into FMA the kernels round as NumPy does, on every machine.
_FLAGS = ["-std=c17", "-O2", "-fPIC", "-fno-math-errno", "-ffp-contract=off", "-ftree-vectorize"]


@cache
def _generator_digest() -> str:
    """Changes whenever the code that generates C does, so that no stale kernel is loaded."""
    package = Path(__file__).parents[1]
    files = [
        package / "elements.py",
        *package.glob("reference/*.py"),
        *package.glob("kernels/*.py"),
    ]
    return hashlib.sha256(b"".join(f.read_bytes() for f in sorted(files))).hexdigest()


def digest(*parts: object) -> str:
    """A file name for what `parts` describe."""
    text = repr((_generator_digest(), platform.machine(), parts))
    return hashlib.sha256(text.encode()).hexdigest()[:40]


def _compiler() -> list[str]:
    chosen = os.environ.get("CC")
    for command in [chosen] if chosen else [sysconfig.get_config_var("CC"), "cc", "gcc", "clang"]:
        if command and shutil.which(shlex.split(command)[0]):
            return shlex.split(command)
    raise RuntimeError(
        f"No C compiler found (tried {chosen or 'cc, gcc and clang'}). Install one, for example "
        "with apt install gcc, or set CC."
    )


def compiled(path: Path, generate: Callable[[], tuple[str, Sequence[str]]]) -> Path:
    """Make sure that `path`, a .so or .o file, exists.

    Args:
        path: The file. It appears whole or not at all, so a killed run leaves no trap.
        generate: Returns the source and further compiler arguments. Called only if needed.
    """
    if path.exists():
        return path
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        lock = path.with_suffix(".lock").open("w")
    except OSError as error:
        raise RuntimeError(
            f"Cannot write to the kernel cache {path.parent}: {error.strerror}. "
            "Set XDG_CACHE_HOME to a writable directory."
        ) from error
    with lock:
        # The lock only saves repeated work, and some cluster file systems have none.
        with suppress(OSError):
            fcntl.flock(lock, fcntl.LOCK_EX)
        if not path.exists():
            _compile(path, *generate())
    return path


def _compile(path: Path, source: str, arguments: Sequence[str]) -> None:
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        output, c_file = Path(folder, path.name), Path(folder, "source.c")
        c_file.write_text(source)
        mode = "-c" if path.suffix == ".o" else "-shared"
        command = [*_compiler(), *_FLAGS, mode, str(c_file), *arguments, "-o", str(output)]
        result = subprocess.run(command, capture_output=True, text=True, check=False)
        c_file.replace(path.with_suffix(".c"))
        if result.returncode:
            raise RuntimeError(
                f"Compiling {path.with_suffix('.c')} failed:\n{result.stderr[-2000:]}"
            )
        output.replace(path)

"""How the command ends if it is interrupted, or runs out of memory.

A signal becomes an exception, on whose way up child processes end and scratch folders go. Unlike
other errors, these two may reach some ranks only, while the rest wait for them inside MPI. So the
first rank to get here prints the line and ends the others.
"""

import errno
import faulthandler
import math
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from basix_hm.io.formats.contents import printable

_WORDS = {signal.SIGINT: "Interrupted", signal.SIGTERM: "Terminated"}
# PETSc's number for a failed allocation. Other ranks get only the text of its error.
_PETSC_MEMORY = "error code 55"
# An exception is lost if it is raised in a destructor, so it comes again after so many seconds.
_REPEAT = 1.0
# Rank 1 leaves rank 0 so many seconds to speak. Later ranks wait longer, so that only one does.
_TURN = 3.0
# Ranks that wait for each other while they clean up end after so many seconds.
_LAST_RESORT = 60
# The launcher needs a moment to pass a line on before it is told to end all ranks.
_DELIVERY = 0.2


def _world() -> Any:
    """The communicator of all ranks, or None while MPI is not running."""
    world = getattr(sys.modules.get("mpi4py.MPI"), "COMM_WORLD", None)
    return world if world and sys.modules["mpi4py.MPI"].Is_initialized() else None


def rank() -> int:
    """That of this process. Before MPI has started, the launcher tells."""
    if world := _world():
        return int(world.rank)
    return int(os.environ.get("PMI_RANK") or os.environ.get("PMIX_RANK") or 0)


def print_error(message: str) -> None:
    """One line on stderr."""
    print(f"basix-hm: error: {printable(' '.join(message.split()))}", file=sys.stderr, flush=True)


class Stopped(Exception):
    """The command was stopped, and has said so."""

    def __init__(self, status: int) -> None:
        self.status = status


def _lack_of_memory(error: BaseException) -> str | None:
    """The line for an error, if it is a failed allocation."""
    if isinstance(error, MemoryError) and isinstance(error, RuntimeError):
        # The solvers know which of them needs less.
        return str(error)
    is_failed = isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM
    if is_failed or str(error).startswith(_PETSC_MEMORY):
        return "There is not enough memory. Use a coarser mesh or a lower --degree."
    return None


def _stop(message: str, status: int) -> Stopped:
    """Print the line once, and end any other ranks."""
    signal.setitimer(signal.ITIMER_REAL, 0)
    if rank():
        time.sleep(_TURN * (1 + math.log2(rank())))
    print_error(message)
    if (world := _world()) and world.size > 1:
        time.sleep(_DELIVERY)
        # MPI would add lines of its own.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stderr.fileno())
        world.Abort(status)
    return Stopped(status)


@contextmanager
def _catching_signals(received: list[signal.Signals]) -> Iterator[None]:
    """Have the signals raise `KeyboardInterrupt` within the block, and note them."""

    def interrupt(number: int, frame: object) -> None:
        if not received:
            received.append(signal.Signals(number))
            sys.unraisablehook = lambda _: None
            stack.callback(signal.signal, signal.SIGALRM, signal.signal(signal.SIGALRM, interrupt))
            stack.callback(signal.setitimer, signal.ITIMER_REAL, 0)
            signal.setitimer(signal.ITIMER_REAL, _REPEAT, _REPEAT)
            if (world := _world()) and world.size > 1:
                nowhere = os.open(os.devnull, os.O_WRONLY)
                faulthandler.dump_traceback_later(_LAST_RESORT, file=nowhere, exit=True)
        elif sys.exception():
            # We are cleaning up already.
            return
        raise KeyboardInterrupt

    with ExitStack() as stack:
        stack.callback(setattr, sys, "unraisablehook", sys.unraisablehook)
        if threading.current_thread() is threading.main_thread():
            for number in _WORDS:
                before = signal.signal(number, interrupt) or signal.SIG_DFL
                stack.callback(signal.signal, number, before)
        if "petsc4py.PETSc" not in sys.modules:
            # As it starts, PETSc would take SIGTERM over.
            os.environ["PETSC_OPTIONS"] = (
                f"{os.environ.get('PETSC_OPTIONS', '')} -no_signal_handler"
            )
        yield


@contextmanager
def stopping_cleanly() -> Iterator[None]:
    """Turn Ctrl-C, SIGTERM and a failed allocation within the block into a line and `Stopped`."""
    received: list[signal.Signals] = []
    with _catching_signals(received):
        try:
            yield
        except BaseException as error:
            # A library may have turned our exception into one of its own.
            if received or isinstance(error, KeyboardInterrupt):
                number = (*received, signal.SIGINT)[0]
                raise _stop(f"{_WORDS[number]}.", 128 + number) from None
            if message := _lack_of_memory(error):
                raise _stop(message, 1) from None
            raise

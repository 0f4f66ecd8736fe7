"""The `rtpost` command, which hands `verify` to the checker and all else to `rtpost._cli`.

This module lies outside the package, since importing that starts MPI. So `rtpost verify` needs no
MPI, and Ctrl-C is handled while the libraries load.
"""

import os
import signal
import sys
from collections.abc import Sequence
from importlib.util import find_spec

# Exit statuses, as in `rtpost._cli.output`, which cannot be imported without starting MPI.
_BAD_INPUT, _INTERRUPTED_WITHOUT_RESULT = 2, 130
_RANK_VARIABLES = ("PMI_RANK", "PMIX_RANK")  # of MPICH and of Open MPI


def main() -> int:
    """Run the process's own command, and return the exit status."""
    stop_on_signals()
    if sys.argv[1:2] == ["verify"]:
        return _verify(sys.argv[2:])
    try:
        from rtpost._cli import main as run
    except ImportError as error:
        return _fail(error)
    return run()


def stop_on_signals() -> None:
    """Have Ctrl-C and SIGTERM end the process with one line, until a run takes them over."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _exit_at_once)


def _verify(words: Sequence[str]) -> int:
    """Run the checker, if what it needs is installed."""
    if not find_spec("flint"):
        return _fail("verify needs python-flint; run `pip install python-flint`")
    from rtpost_checker.__main__ import main as check

    return check(words)


def _fail(reason: object) -> int:
    """Print why the command cannot run, and return the exit status."""
    _print_message(f"error: {reason}")
    return _BAD_INPUT


def _exit_at_once(*_: object) -> None:
    """Handle a signal that comes while there is nothing to save.

    No exception is raised, because a library that is loading would garble it.
    """
    _print_message("interrupted")
    os._exit(_INTERRUPTED_WITHOUT_RESULT)


def _print_message(message: str) -> None:
    """Print to standard error on the launcher's rank 0, without asking MPI for the rank."""
    if all(os.environ.get(name, "0") == "0" for name in _RANK_VARIABLES):
        print(f"rtpost: {message}", file=sys.stderr, flush=True)

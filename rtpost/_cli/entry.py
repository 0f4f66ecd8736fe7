"""The entry point, which answers --help, --version and bad flags before the solver is loaded."""

import sys
import warnings
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

from rtpost._cli import status
from rtpost._cli.arguments import parse
from rtpost._cli.streams import print_message, silenced_off_root, take_over_streams
from rtpost._runtime.errors import InputError, InstallationError
from rtpost._runtime.loading import START_TIME, large_import, load_fenicsx


def main(words: Sequence[str] | None = None) -> int:
    """Run the command in `words`, or the process's own, and return the exit status. Collective."""
    start = None
    if words is None:
        take_over_streams()
        warnings.showwarning = _show_warning
        words, start = sys.argv[1:], START_TIME
    with silenced_off_root(MPI.COMM_WORLD):
        if [*words[:1]] == ["verify"]:  # `rtpost_command` does this itself, without MPI
            from rtpost_checker.__main__ import main as verify

            return verify(words[1:])
        try:
            arguments = parse(words)
            load_fenicsx()
        except SystemExit:  # after --help or --version
            return status.SUCCESS
        except (InputError, InstallationError) as error:
            print_message(f"error: {error}")
            return status.BAD_INPUT
    with large_import():
        from rtpost._cli.program import Program
    return Program(start).run(arguments)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print_message(f"warning: {message}")

"""The command line, as docs/command-line.md describes it. `rtpost_command.py` calls `main`.

    arguments.py     the commands and their flags
    output.py        standard output for the result, standard error for the rest, and exit statuses
    program.py       runs a command, and turns whatever ends it into a message and a status
    solving.py       `rtpost solve`
    info.py          `rtpost info`
    source.py        the problem and the options, from the argument PROBLEM, the flags and --resume
    interruption.py  signals and exhausted memory, after which the best result is still reported

Start at `solving.py`. `main` answers --help, --version and bad flags before the solver is loaded.
So this file and the first two modules must not import NumPy, PETSc or DOLFINx.
"""

import sys
from collections.abc import Sequence

from mpi4py import MPI

from rtpost._cli import output
from rtpost._cli.arguments import parse
from rtpost._cli.output import print_message, silenced_off_root, take_over_streams
from rtpost._runtime.errors import InputError, InstallationError
from rtpost._runtime.loading import START_TIME, large_import, load_fenicsx


def main(words: Sequence[str] | None = None) -> int:
    """Run the command in `words`, or the process's own, and return the exit status. Collective."""
    start = None
    if words is None:
        take_over_streams()
        words, start = sys.argv[1:], START_TIME
    with silenced_off_root(MPI.COMM_WORLD):
        if [*words[:1]] == ["verify"]:  # `rtpost_command` does this itself, without MPI
            from rtpost_checker.__main__ import main as verify

            return verify(words[1:])
        try:
            arguments = parse(words)
            load_fenicsx()
        except SystemExit:  # after --help or --version
            return output.SUCCESS
        except (InputError, InstallationError) as error:
            print_message(f"error: {error}")
            return output.BAD_INPUT
    with large_import():
        from rtpost._cli.program import run_command
    return run_command(arguments, start)

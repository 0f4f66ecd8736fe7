"""The command line, as docs/command-line.md describes it. `rtpost_command.py` calls `main`.

    entry.py         `main`: parses the words, and only then loads the solver
    arguments.py     the commands and their flags
    status.py        the exit statuses
    streams.py       standard output for the result, and standard error for the rest
    program.py       runs a command, and turns whatever ends it into a message and a status
    solving.py       `rtpost solve`
    info.py          `rtpost info`
    source.py        the problem and the options, from the argument PROBLEM and the flags
    resumption.py    `--resume`
    interruption.py  signals and exhausted memory, after which the best result is still reported

Start at `solving.py`. The first four modules must not import NumPy, PETSc or DOLFINx.
"""

from rtpost._cli.entry import main

__all__ = ["main"]

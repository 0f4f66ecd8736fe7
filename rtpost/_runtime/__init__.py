"""What every other package stands on: errors, limits, MPI, loading and progress. No mathematics.

    errors.py           the exceptions, and the wording that their messages share
    limits.py           limits on input, and the values that keywords may take
    version.py          the installed version
    files.py            writing a file so that it appears whole or not at all
    machine.py          the cores and the memory that the process may use
    loading.py          starting MPI and FEniCSx, and imports that wait until they are used
    parallel.py         reductions, exchanges of rows, and the supply of communicators
    guard.py            ending a collective task when only some of its ranks fail
    progress.py         lines of progress, and a heartbeat during long silences
    heartbeat_child.py  the child process that prints the heartbeat

Start at `parallel.py` and `guard.py`, which most of rtpost uses. A function that is marked
"Collective" must be called by all ranks of its communicator together.

This file must import nothing: child processes use `machine.py`, and may not start MPI.
"""

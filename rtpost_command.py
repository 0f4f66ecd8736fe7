"""The `rtpost` command. It lies outside the package so that `rtpost verify` starts no MPI."""

import sys


def main() -> int:
    """Run the process's own command, and return the exit status."""
    if sys.argv[1:2] == ["verify"]:
        from rtpost_checker.__main__ import main as verify

        return verify(sys.argv[2:])
    from rtpost._cli import main as run

    return run()

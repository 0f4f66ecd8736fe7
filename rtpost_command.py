"""The `rtpost` command. It lies outside the package so that `rtpost verify` starts no MPI."""

import sys
from collections.abc import Sequence
from importlib.util import find_spec


def main() -> int:
    """Run the process's own command, and return the exit status."""
    if sys.argv[1:2] == ["verify"]:
        return verify(sys.argv[2:])
    from rtpost._cli import main as run

    return run()


def verify(words: Sequence[str]) -> int:
    """Run the checker, if what it needs is installed."""
    if not find_spec("flint"):
        print(
            "rtpost: error: verify needs python-flint; run `pip install python-flint`",
            file=sys.stderr,
        )
        return 2
    from rtpost_checker.__main__ import main as check

    return check(words)

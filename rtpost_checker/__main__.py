"""`python -m rtpost_checker DIR`, the same program as `rtpost verify DIR`."""

import argparse
import sys
from collections.abc import Sequence

from rtpost_checker import NotProvedError, UnreadableError, verify


def main(words: Sequence[str]) -> int:
    """Check the folder that the `words` name, and return the exit status."""
    parser = argparse.ArgumentParser(
        prog="rtpost verify",
        description="Check the certificate of a stored result, and print what it proves.",
        epilog="Exit status: 0 proved, 1 not proved, 2 a file is missing or damaged.",
    )
    parser.add_argument("folder", metavar="DIR", help="a folder from rtpost solve --certify --out")
    try:
        print(verify(parser.parse_args(words).folder))
    except SystemExit as stop:  # after --help, or a mistake in the words
        return 2 if stop.code else 0
    except NotProvedError as error:
        print(f"rtpost: not verified: {error}", file=sys.stderr)
        return 2 if isinstance(error, UnreadableError) else 1
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))

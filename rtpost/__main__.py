"""`python -m rtpost`, the same program as `rtpost`."""

import sys

from rtpost._cli import main

if __name__ == "__main__":
    sys.exit(main())

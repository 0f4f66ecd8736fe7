"""The exit statuses; see docs/command-line.md#exit-status."""

SUCCESS = 0
FAILURE = 1  # a solver failed, or rtpost itself
BAD_INPUT = 2
FELL_SHORT = 3  # there is a result, but not all that was asked for
INTERRUPTED_WITHOUT_RESULT = 130  # as shells report Ctrl-C

"""The exit statuses."""

SUCCESS = 0
FAILURE = 1
BAD_INPUT = 2
TOLERANCE_NOT_MET = 3
INTERRUPTED_WITHOUT_RESULT = 130  # as shells report Ctrl-C

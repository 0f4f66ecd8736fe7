"""The adaptive loop and its result."""

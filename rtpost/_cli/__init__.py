"""The command line."""

from rtpost._cli.program import main

__all__ = ["main"]

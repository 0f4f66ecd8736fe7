"""The command line."""

from rtpost._cli.entry import main

__all__ = ["main"]

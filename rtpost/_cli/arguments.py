"""The commands and their flags. Values stay strings, and are checked as a problem file's are."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from rtpost._runtime import limits
from rtpost._runtime.errors import InputError, unknown_name
from rtpost._runtime.version import __version__

_QUANTITIES = ", ".join(limits.QUANTITIES)
_MOST_UNKNOWNS = f"{limits.MAX_UNKNOWNS}, or what the memory holds"

# For each key of a problem file: the name of its flag's value, or None for a switch, and its help.
type _Flags = dict[str, tuple[str | None, str]]
_SOLVE_FLAGS: _Flags = {
    "count": ("N", "how many eigenvalues; the lowest, unless one of the next three is given"),
    "first": ("N", "start at the N-th eigenvalue"),
    "near": ("X", "take those nearest to X"),
    "between": ("LOW HIGH", "take all from LOW to HIGH"),
    "quantity": ("NAME", f"report this too, and read X, LOW and HIGH in it: {_QUANTITIES}"),
    "wavelength": ("L", "the wavelength in vacuum, for the effective index"),
    "tol": ("T", "relative tolerance (default: 1e-8, or 1e-4 in 3D)"),
    "element": ("NAME", ", ".join(limits.ELEMENTS)),
    "order": ("K", "the element's order (default: one that suits the tolerance)"),
    "adapt": (None, "refine until the tolerance is met (the default), or solve once"),
    "bounds": (None, "enclose the eigenvalues (the default), or only estimate their errors"),
    "certify": (None, "prove the bounds, with a certificate that 'rtpost verify' checks"),
    "refine": ("N", "uniform refinements before the first solve"),
    "estimator": ("NAME", ", ".join(limits.ESTIMATORS)),
    "marking": ("NAME", ", ".join(limits.MARKINGS)),
    "theta": ("T", "the marking's parameter (default: 0.5)"),
    "max_unknowns": ("N", f"refinement stops short of this (default: {_MOST_UNKNOWNS})"),
    "solver": ("NAME", ", ".join(limits.SOLVERS)),
}
DOMAIN_FLAGS: _Flags = {
    "n": ("N", "a mesh with h = 1/N, for a shape or a polygon"),
    "size": ("LENGTH ...", "a shape's lengths, such as a rectangle's two or a ball's radius"),
    "diagonal": ("NAME", ", ".join(limits.DIAGONALS)),
    "origin": ("X ...", "a vector by which the domain is moved, before --scale"),
    "scale": ("S", "a factor on all coordinates"),
}
_KIND_HELP = "the default condition: dirichlet, neumann, periodic, robin=ALPHA or steklov=SIGMA"
_SHAPES = ", ".join(limits.SHAPE_NAMES)
_SOURCE_HELP = f"a .toml problem file, a mesh or geometry file, or one of {_SHAPES}"
_EPILOG = (
    "PETSc's options -rtpost_... and -log_view may follow PROBLEM; others go in PETSC_OPTIONS. "
    "Exit status: 0 solved, 1 a solver failed, 2 bad input, 3 tolerance not met, proof failed, "
    "or cut short by a signal or for lack of memory."
)
_SIGNED_FLAGS = ("--near", "--between", "--origin")  # their values may start with a minus
_PETSC_OPTION = re.compile(r"-(rtpost_\w+|log_view)")
_PETSC_VALUE = re.compile(r"(?!-[-A-Za-z]).+")


class _Parser(argparse.ArgumentParser):
    """A parser that takes no abbreviations, and raises its errors as `InputError`."""

    def __init__(self, **keywords: Any) -> None:
        # Scripts that abbreviated a flag would break when another is added.
        super().__init__(allow_abbrev=False, **keywords)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see '{self.prog} --help'")


def parse(words: Sequence[str]) -> argparse.Namespace:
    """The command and its flags, with PETSc's as `petsc`. Help raises `SystemExit`."""
    words, petsc = _split_off_petsc_options(words)
    parser = _Parser(prog="rtpost", description="Elliptic eigenvalues to a tolerance, with bounds.")
    parser.add_argument("--version", action="version", version=f"rtpost {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    _define_solve(commands.add_parser("solve", help="compute eigenvalues", epilog=_EPILOG))
    info = commands.add_parser("info", help="show versions, and a mesh's size and names")
    info.add_argument("source", metavar="MESH", nargs="?", help=_SOURCE_HELP)
    info.add_argument("--json", action="store_true", help="print JSON")
    commands.add_parser("verify", help="check the certificate of a stored result")
    if words and words[0] in commands.choices:
        _check_flags(words[1:], commands.choices[words[0]])
    # argparse takes -1e3 and -2+i for flags, but no word with a space in it.
    flag = None
    for place, word in enumerate(words):
        flag = word if word.startswith("--") else flag
        words[place] += " " * (flag in _SIGNED_FLAGS and bool(re.match(r"-[\d.]", word)))
    arguments = parser.parse_args(words, argparse.Namespace(petsc=petsc))
    if arguments.command == "solve" and not arguments.out:
        for flag in ("resume", "overwrite"):
            if getattr(arguments, flag):
                parser.error(f"--{flag} needs --out DIR")
    return arguments


def flags_as_text(flags: dict[str, Any]) -> str:
    """The flags that set these keys, as a user would type them: "--count 3 --no-adapt"."""

    def typed(key: str, value: Any) -> str:
        if isinstance(value, bool):
            return _flag_of(key if value else f"no_{key}")
        words = value if isinstance(value, list) else [value]
        return " ".join([_flag_of(key), *(word.strip() for word in words)])

    return " ".join(typed(key, value) for key, value in flags.items())


def _split_off_petsc_options(words: Sequence[str]) -> tuple[list[str], dict[str, str | None]]:
    """The words that are not PETSc's, and PETSc's options with their values, if any."""
    others: list[str] = []
    options: dict[str, str | None] = {}
    pending = None
    for word in words:
        if option := _PETSC_OPTION.fullmatch(word):
            options[pending := option[1]] = None
        elif pending and _PETSC_VALUE.fullmatch(word):
            options[pending], pending = word, None
        else:
            others.append(word)
            pending = None
    return others, options


def _flag_of(key: str) -> str:
    """The flag for a key of a problem file: --max-unknowns for max_unknowns."""
    return "--" + key.replace("_", "-")


def _check_flags(words: list[str], command: argparse.ArgumentParser) -> None:
    """Refuse a flag that `command` does not have, and suggest the nearest.

    argparse would neither do the latter, nor tell the flag from the value after it.
    """
    valid = sorted(set(re.findall(r"--[a-z-]*[a-z]", command.format_usage())))
    for word in words:
        name = word.partition("=")[0]
        if re.match(r"--?[A-Za-z]", name) and name not in (*valid, "-h", "--help"):
            if "_" in name and not name.startswith("--"):
                raise InputError(f"give {name} to PETSc in PETSC_OPTIONS")
            raise unknown_name("flag", name, valid)


def _define_solve(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="PROBLEM", help=_SOURCE_HELP)
    for title, flags in {
        "solving (these override a file's [solve])": _SOLVE_FLAGS,
        "the domain (these override a file's)": DOMAIN_FLAGS | {"boundary": ("KIND", _KIND_HELP)},
    }.items():
        group = parser.add_argument_group(title)
        for key, (value, text) in flags.items():
            if value is None:
                group.add_argument(_flag_of(key), action=argparse.BooleanOptionalAction, help=text)
            elif value.endswith(" ..."):
                group.add_argument(_flag_of(key), metavar=value.split()[0], nargs="+", help=text)
            elif " " in value:
                group.add_argument(_flag_of(key), metavar=tuple(value.split()), nargs=2, help=text)
            else:
                group.add_argument(_flag_of(key), metavar=value, help=text)
    output = parser.add_argument_group("output")
    output.add_argument("--json", action="store_true", help="print JSON in place of the table")
    output.add_argument("--quiet", action="store_true", help="print no progress")
    output.add_argument("--out", metavar="DIR", type=_folder, help="save each step, and a report")
    earlier = output.add_mutually_exclusive_group()
    earlier.add_argument("--resume", action="store_true", help="continue from the mesh in DIR")
    earlier.add_argument("--overwrite", action="store_true", help="replace the result in DIR")


def _folder(word: str) -> Path:
    if not word:  # an unset shell variable, which would mean the working folder
        raise argparse.ArgumentTypeError("the folder's name is empty")
    return Path(word)

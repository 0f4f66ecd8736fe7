"""The syntax of Abaqus input files: keywords, their parameters, and their rows of data."""

import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

from rtpost._errors import InputError
from rtpost._readers.texts import included, text_of

GENERATORS = (
    *("ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy"),
    *("import", "imperfection", "symmetricmodelgeneration"),
)
_OF_SETS = ("elset", "generate", "instance", "internal", "unsorted", "input")
# The keywords that bear on the mesh, with their parameters.
_PARAMETERS: dict[str, tuple[str, ...]] = {
    "include": ("input",),
    "node": ("nset", "system", "input", "file"),
    "element": ("type", "elset", "input", "file"),
    "nset": ("nset", *_OF_SETS),
    "elset": _OF_SETS,
    "surface": ("name", "type", "combine", "crop", "internal", "input"),
    "part": ("name",),
    "instance": ("name", "part"),
    "tie": ("cyclicsymmetry",),
    **dict.fromkeys(("end", "endpart", "endinstance", "system", "step", *GENERATORS), ()),
}
_FLAGS = ("generate", "internal", "unsorted")


class Keyword(NamedTuple):
    """A keyword with its data. Its name and its parameters' are in full, and in lower case."""

    name: str
    options: dict[str, str]
    rows: list[list[str]]


def read_keywords(path: Path) -> list[Keyword]:
    """The keywords of a file, and of the files that it includes."""
    keywords = [Keyword("", {}, [])]

    def read(within: tuple[Path, ...]) -> None:
        for line in _lines(within[-1]):
            if not line.startswith("*"):
                keywords[-1].rows.append(_split(line))
                continue
            keyword = _keyword(line)
            if keyword.name != "include":
                keywords.append(keyword)
            if "input" in keyword.options and "input" in _PARAMETERS.get(keyword.name, ()):
                read((*within, included(keyword.options["input"], within)))

    read((path,))
    return keywords


def in_full(word: str, names: Collection[str]) -> str:
    """The one of the `names` that a word abbreviates, or else the word, without blanks or case."""
    word = "".join(word.split()).lower()
    found = [name for name in names if word and name.startswith(word)]
    if len(found) > 1 and word not in found:
        raise InputError(
            f"its {word.upper()} may stand for {' or '.join(map(str.upper, found))}; write it out"
        )
    return found[0] if len(found) == 1 else word


def _lines(path: Path) -> Iterator[str]:
    """The file's lines without comments. Those of one keyword's parameters are joined."""
    last = ""
    for line in map(str.strip, text_of(path).split("\n")):
        if not line or line.startswith("**"):
            continue
        # A comma at the end continues the parameters, but some writers leave one before the data.
        if (
            last[:1] + last[-1:] == "*,"
            and line[0] != "*"
            and (
                "=" in line
                or (len(word := _split(line)[0]) > 2 and in_full(word, _FLAGS) in _FLAGS)
            )
        ):
            last += line
        else:
            yield from [last] * bool(last)
            last = line
    yield from [last] * bool(last)


def _keyword(line: str) -> Keyword:
    word, *options = _split(line[1:])
    name = in_full(word, _PARAMETERS)
    pairs = (option.partition("=") for option in options)
    known = _PARAMETERS.get(name, ())
    return Keyword(name, {in_full(key, known): value.strip(' \t"') for key, _, value in pairs}, [])


def _split(line: str) -> list[str]:
    if '"' not in line:
        return [text.strip() for text in line.split(",")]
    return [text.strip() for text in re.findall(r'((?:"[^"]*"|[^,])*+),', line + ",")]

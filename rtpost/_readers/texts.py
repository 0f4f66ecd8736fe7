"""The lines of text files, with those of the files that they include."""

import re
from collections.abc import Iterator
from pathlib import Path

from rtpost._errors import InputError
from rtpost._readers.handover import text_content, unix_lines


def text_of(path: Path) -> str:
    """The file's text, whatever its encoding and line ends."""
    return decoded(unix_lines(text_content(path, strip=False)))


def decoded(content: bytes) -> str:
    """UTF-8, or else the one-byte encoding that older programs on Windows write."""
    try:
        return content.decode()
    except UnicodeDecodeError:
        return content.decode("cp1252", "replace")


def lines_of(path: Path, include: re.Pattern[str], within: tuple[Path, ...] = ()) -> Iterator[str]:
    """The file's lines, with each match of `include` replaced by the file that its group names."""
    within = (*within, path)
    for index, piece in enumerate(include.split(text_of(path))):
        if index % 2 == 0:
            yield from piece.split("\n")
        else:
            yield from lines_of(included(re.sub(r"\s*\n\s*", "", piece), within), include, within)


def included(name: str, within: tuple[Path, ...]) -> Path:
    """The file that the last of the files `within` names. Each of those includes the next."""
    name = name.strip("'\" \t").replace("\\", "/")
    found = [file for of in within if (file := of.parent / name).is_file()]
    if not found:
        raise InputError(f"it includes {name}, which is missing; keep the files together")
    if found[0].resolve() in map(Path.resolve, within):
        raise InputError(f"{found[0].name} includes itself")
    return found[0]

"""The content of files: text in any encoding, included files, and private copies.

gmsh runs as a script whatever it does not recognise, and also `<file>.opt` beside any file. So it
sees a file other than a .geo only as a private copy whose content has been recognised.
"""

import codecs
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rtpost._runtime.errors import InputError


def file_bytes(path: Path, strip: bool = True) -> bytes:
    """The file's bytes without a byte-order mark and, if `strip`, without leading space.

    UTF-16 is converted to UTF-8.
    """
    content = path.read_bytes()
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16", "replace").encode()
    content = content.removeprefix(codecs.BOM_UTF8)
    return content.lstrip() if strip else content


def unix_lines(text: bytes) -> bytes:
    """The text with a line feed at the end of each line, whatever mixture of ends it has."""
    return re.sub(rb"\r+\n?", b"\n", text)


def file_text(path: Path) -> str:
    """The file's text, whatever its encoding and line ends."""
    return _decoded(unix_lines(file_bytes(path, strip=False)))


def _decoded(content: bytes) -> str:
    """The text of UTF-8, or else of the one-byte encoding that older programs on Windows write."""
    try:
        return content.decode()
    except UnicodeDecodeError:
        return content.decode("cp1252", "replace")


def lines_with_includes(
    path: Path, include: re.Pattern[str], within: tuple[Path, ...] = ()
) -> Iterator[str]:
    """The file's lines, with each match of `include` replaced by the file that its group names.

    `within` is the chain of files that have led to this one, each of which includes the next.
    """
    within = (*within, path)
    for index, piece in enumerate(include.split(file_text(path))):
        if index % 2 == 0:
            yield from piece.split("\n")
        else:
            file = included_path(re.sub(r"\s*\n\s*", "", piece), within)
            yield from lines_with_includes(file, include, within)


def included_path(name: str, within: tuple[Path, ...]) -> Path:
    """The path of the file that is included as `name`.

    `within` is the chain of files that have led to it, each of which includes the next. The file
    may lie beside any of them.
    """
    name = name.strip("'\" \t").replace("\\", "/")
    found = [file for of in within if (file := of.parent / name).is_file()]
    if not found:
        raise InputError(f"it includes {name}, which is missing; keep the files together")
    if found[0].resolve() in map(Path.resolve, within):
        raise InputError(f"{found[0].name} includes itself")
    return found[0]


@contextmanager
def private_copy(content: bytes, name: str) -> Iterator[Path]:
    """Yield a file with this `content`, alone in a temporary folder, which messages do not show."""
    with tempfile.TemporaryDirectory(prefix="rtpost-") as folder:
        copy = Path(folder, name)
        copy.write_bytes(content)
        try:
            yield copy
        except InputError as error:
            raise InputError(str(error).replace(f"{folder}/", "")) from None

"""What gmsh is given to read.

gmsh runs as a script whatever it does not recognise, and also `<file>.opt` beside any file.
So it sees a file other than a .geo only as a private copy whose content has been recognised.
"""

import codecs
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rtpost._errors import InputError


def text_content(path: Path, strip: bool = True) -> bytes:
    """The file's bytes, without UTF-16, a byte-order mark or, if `strip`, leading space."""
    content = path.read_bytes()
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16", "replace").encode()
    content = content.removeprefix(codecs.BOM_UTF8)
    return content.lstrip() if strip else content


def unix_lines(text: bytes) -> bytes:
    """The text with a line feed at the end of each line, whatever mixture of ends it has."""
    return re.sub(rb"\r+\n?", b"\n", text)


@contextmanager
def private_copy(content: bytes, name: str) -> Iterator[Path]:
    """A file with this `content`, alone in a temporary folder."""
    with tempfile.TemporaryDirectory(prefix="rtpost-") as folder:
        copy = Path(folder, name)
        copy.write_bytes(content)
        try:
            yield copy
        except InputError as error:
            raise InputError(str(error).replace(f"{folder}/", "")) from None

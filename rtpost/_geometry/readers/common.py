"""What the readers share: text in any encoding, included files, numbers, and errors.

gmsh runs as a script whatever it does not recognise, and also `<file>.opt` beside any file. So it
sees a file other than a .geo only as a `private_copy` whose content has been recognised.
"""

import codecs
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from xml.etree.ElementTree import ParseError
from xml.parsers.expat import errors

import numpy as np
from numpy.typing import ArrayLike

from rtpost._runtime.errors import InputError

_EARLY_ENDS = (errors.XML_ERROR_NO_ELEMENTS, errors.XML_ERROR_UNCLOSED_TOKEN)  # of an XML file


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
    content = unix_lines(file_bytes(path, strip=False))
    try:
        return content.decode()
    except UnicodeDecodeError:  # older programs on Windows write a one-byte encoding
        return content.decode("cp1252", "replace")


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


def is_whole(values: np.ndarray) -> bool:
    """Whether all `values` are whole numbers, as tags are, even if they are stored as floats."""
    return values.dtype.kind in "iu" or bool(
        (np.isfinite(values) & (values == values.round())).all()
    )


def unused_tags_notes(names: list[str]) -> tuple[str, ...]:
    """A note on the arrays of tags that did not become groups, if there are any."""
    listed = ", ".join(map(repr, names))
    return (f"Only the file's first tags of each dimension are used, not {listed}.",) * bool(names)


def node_indices(numbers: ArrayLike, wanted: ArrayLike) -> np.ndarray:
    """The index of each of the `wanted` node numbers among the file's node `numbers`."""
    known, first = np.unique(np.asarray(numbers, np.int64), return_index=True)
    if len(known) < np.size(numbers):
        raise InputError("it gives one number to several nodes; renumber them")
    wanted = np.asarray(wanted, np.int64)
    if not np.isin(wanted, known).all():
        raise InputError("it refers to nodes that it does not have")
    return first[np.searchsorted(known, wanted)]


def padded_to_3d(points: np.ndarray) -> np.ndarray:
    """The `points` with three coordinates, in double precision."""
    return np.pad(points.astype(float), ((0, 0), (0, 3 - points.shape[1])))


def truncation_error(evidence: str) -> InputError:
    """The error for a file that is cut off. The `evidence` completes "it is truncated, as ..."."""
    return InputError(f"it is truncated, as {evidence}; save it again")


@contextmanager
def parsing(what: str) -> Iterator[None]:
    """Turn the errors that malformed data cause into the `InputError` "not a valid `what`"."""
    try:
        yield
    except InputError:
        raise
    except (ParseError, ValueError, LookupError, OverflowError) as error:
        if isinstance(error, ParseError) and errors.messages[error.code] in _EARLY_ENDS:
            raise truncation_error(f"its XML breaks off in line {error.position[0]}") from None
        cause = f"{error} is missing or unknown" if isinstance(error, KeyError) else str(error)
        raise InputError(f"it is not a valid {what} ({cause[:200]})") from None

"""TOML as editors save it and people type it."""

import json
import re
import tomllib
from pathlib import Path
from typing import Any

from rtpost._runtime.errors import InputError
from rtpost._runtime.limits import MAX_PROBLEM_FILE_BYTES

_STRING_OR_COMMENT = re.compile(
    r'''("""(?:[^\\]|\\.)*?"""|\'\'\'.*?\'\'\'|"(?:[^"\\\n]|\\.)*"|'[^'\n]*'|#[^\n]*)''', re.DOTALL
)
_BOOLEAN_VALUE = re.compile(r"=[ \t]*(?:true|false)\b", re.IGNORECASE)
_INNERMOST_ARRAY = re.compile(r"\[[^\[\]{}=]*\]")
_COMMA_IN_NUMBER = re.compile(r"(?<![\w.])\d+,\d+")
_COMMA_THEN_SPACE = re.compile(r",\s+[^\s\]]")
_DECIMAL_POINT = "write decimals with a point, not a comma"
# For a line that is not valid TOML: the advice of the first pattern that it matches.
_ADVICE = {
    r"^```": "remove the lines of ``` that were copied with it",
    r"=\s*[-+]?\d+(?:\.\d+)*,\d": f"{_DECIMAL_POINT}, and thousands as 2_000_000",
    r"[“”„‘’]": 'use straight quotes, "like these"',
    r"^[^\"'=]*[^\x00-\x7f][^\"'=]*=": 'put a name with accents or Greek letters in "quotes"',
    r"\\": "write paths with / in place of \\",
    r"(?<![\w.])\.\d|\d\.(?!\d)": "a decimal point needs a digit on each side, as in 0.5 and 2.0",
    r"=\s*(?!true|false)[^\W\d]|=[^\"'\[{]*[*/^(]": 'put words and formulas in "quotes"',
}


def read_toml(path: Path) -> dict[str, Any]:
    """The tables of a TOML file in UTF-8 or UTF-16, with any line ends."""
    text = re.sub(r"\r\n?", "\n", _decoded(_read_bytes(path)))
    pieces = _STRING_OR_COMMENT.split(text)  # code at even places; strings and comments at odd
    pieces[::2] = map(_with_plain_characters, pieces[::2])
    try:
        tables = tomllib.loads("".join(pieces))
    except RecursionError:
        raise InputError("its brackets are nested too deeply") from None
    except ValueError as error:
        raise InputError(_syntax_error_message(error, text.split("\n"))) from None
    pieces[1::2] = (_without_content(piece) for piece in pieces[1::2])
    _check_commas("".join(pieces))
    return tables


def _read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_PROBLEM_FILE_BYTES + 1)
    except FileNotFoundError:
        raise InputError("there is no such file") from None
    except OSError as error:
        raise InputError(f"it cannot be read ({error.strerror})") from None
    if len(content) > MAX_PROBLEM_FILE_BYTES:
        raise InputError(f"it is larger than the limit of {MAX_PROBLEM_FILE_BYTES:,} bytes")
    return content


def _decoded(content: bytes) -> str:
    encoding = json.detect_encoding(content)  # by the byte-order mark, or else by zero bytes
    try:
        return content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise InputError(f"line {line} is not UTF-8 or UTF-16 text; save it as UTF-8") from None


def _with_plain_characters(code: str) -> str:
    """Text outside strings and comments, with plain spaces, minus signs and booleans."""
    plain = re.sub(r"[^\S\n]", " ", code).replace("−", "-")
    return _BOOLEAN_VALUE.sub(lambda match: match[0].lower(), plain)


def _without_content(piece: str) -> str:
    """A comment as nothing, and a string as an empty one followed by as many line ends."""
    return "" if piece.startswith("#") else '""' + "\n" * piece.count("\n")


def _syntax_error_message(error: ValueError, lines: list[str]) -> str:
    """The parser's `error`, with the line at fault and advice on the likely mistake."""
    place = re.search(r"at line (\d+)", str(error))
    line = lines[int(place[1]) - 1] if place else next(filter(str.strip, reversed(lines)))
    line = line.partition("#")[0].strip()
    advice = [f"; {text}" for pattern, text in _ADVICE.items() if re.search(pattern, line[:200])]
    return f"it is not valid TOML: {error}, in {line[:70]!r}{''.join(advice[:1])}"


def _check_commas(code: str) -> None:
    """Refuse [1,5, 2], which is valid TOML for three numbers, but was probably meant as two."""
    for array in _INNERMOST_ARRAY.finditer(code):
        if (number := _COMMA_IN_NUMBER.search(array[0])) and _COMMA_THEN_SPACE.search(array[0]):
            line = code.count("\n", 0, array.start() + number.start()) + 1
            raise InputError(
                f"line {line}: {number[0]} could be one number or two; {_DECIMAL_POINT}, "
                "or put a space after every comma"
            )

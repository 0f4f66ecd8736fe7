"""A result's record as a table, for terminals and for notebooks. Bounds round outwards."""

from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal
from html import escape
from typing import Any

_CONTEXT = Context(prec=60)
_BOUNDS = {
    "guaranteed": "guaranteed bounds",
    "numerical": "bounds up to quadrature",
    "none": "no bounds; errors are estimates",
}


def as_text(record: dict[str, Any]) -> str:
    """The table with its summary and notes, as plain text."""
    rows = _rows(record)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.rjust, row, widths)) for row in rows]
    return "\n".join([*lines, "", _summary(record), *(f"Note: {note}" for note in record["notes"])])


def as_html(record: dict[str, Any]) -> str:
    """The table with its summary and notes, as an HTML fragment."""
    head, *rows = _rows(record)

    def line(cells: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(line(row, "td") for row in rows)
    # The class keeps MathJax from reading dollar signs in users' names as formulas.
    text = "".join(
        f'<p class="tex2jax_ignore mathjax_ignore">{escape(paragraph)}</p>'
        for paragraph in [_summary(record), *record["notes"]]
    )
    return f"<table><thead>{line(head, 'th')}</thead><tbody>{body}</tbody></table>{text}"


def _rows(record: dict[str, Any]) -> list[list[str]]:
    modes = record["modes"]
    columns = {"eigenvalue": ("eigenvalue", ROUND_HALF_EVEN)}
    if any(mode["imag"] for mode in modes):
        columns["imaginary part"] = ("imag", ROUND_HALF_EVEN)
    if record["bounds"] != "none":
        columns |= {"lower": ("lower", ROUND_FLOOR), "upper": ("upper", ROUND_CEILING)}
    rows = [["mode", *columns, "error"]]
    for mode in modes:
        error = Decimal(mode["error"])
        last = error.adjusted() - 1
        numbers = [_rounded(mode[key], last, rounding) for key, rounding in columns.values()]
        rows.append(
            [str(mode["index"]), *numbers, f"{float(_to_digit(error, last, ROUND_CEILING)):.1e}"]
        )
    return rows


def _to_digit(value: Decimal, digit: int, rounding: str) -> Decimal:
    return value.quantize(Decimal(1).scaleb(digit), rounding, _CONTEXT)


def _rounded(value: float, digit: int, rounding: str) -> str:
    exact = Decimal(value)
    if exact.adjusted() > digit:
        digit = min(digit, exact.adjusted() - 3)
    number = _to_digit(exact, digit, rounding)
    if not number:
        return "0"
    return f"{number:f}" if digit <= 0 and -5 < number.adjusted() < 7 else f"{number:e}"


def _summary(record: dict[str, Any]) -> str:
    settings, steps = record["settings"], len(record["history"])
    verdict = "met" if record["converged"] else "not met"
    return (
        f"Tolerance {settings['tol']:g} {verdict}; {_BOUNDS[record['bounds']]}.\n"
        f"Element {settings['element']}, order {settings['order']}: {record['cells']:,} cells, "
        f"{record['unknowns']:,} unknowns, {steps} solve{'s' * (steps > 1)}, "
        f"{record['seconds']['total']:.2f} s."
    )

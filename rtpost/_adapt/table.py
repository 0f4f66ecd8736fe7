"""A result's record as a table, for terminals and for notebooks. Bounds round outwards."""

from collections.abc import Iterable
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal
from functools import partial
from html import escape
from typing import Any

from rtpost._adapt.window import SELECTORS, Quantity

_CONTEXT = Context(prec=60)
KINDS_OF_BOUNDS = {  # from the surest down
    "verified": "verified bounds",
    "guaranteed": "guaranteed bounds",
    "numerical": "bounds up to quadrature",
    "none": "no bounds; errors are estimates",
}


def as_text(record: dict[str, Any]) -> str:
    """The table with its summary and notes, as plain text."""
    rows = _rows(record)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.rjust, row, widths)) for row in rows]
    lines += [""] * bool(lines)
    return "\n".join([*lines, _summary(record), *(f"Note: {note}" for note in record["notes"])])


def as_html(record: dict[str, Any]) -> str:
    """The table with its summary and notes, as an HTML fragment."""
    head, *rows = _rows(record) or [[]]
    # The class keeps MathJax from reading dollar signs in users' names as formulas.
    text = "".join(
        f'<p class="tex2jax_ignore mathjax_ignore">{escape(paragraph)}</p>'
        for paragraph in [_summary(record), *record["notes"]]
    )
    return html_table(head, rows) + text


def html_table(head: Iterable[str], rows: Iterable[Iterable[str]], caption: str = "") -> str:
    """A table of plain texts, which are escaped here."""

    def line(cells: Iterable[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    title = f"<caption>{escape(caption)}</caption>" if caption else ""
    body = "".join(line(row, "td") for row in rows)
    return f"<table>{title}<thead>{line(head, 'th')}</thead><tbody>{body}</tbody></table>"


def window_name(record: dict[str, Any]) -> str:
    """Which eigenvalues the record holds, as the subject of a sentence."""
    settings, count = record["settings"], len(record["modes"])
    label = Quantity.from_settings(settings).label
    if between := settings.get("between"):
        subject = {0: "No mode", 1: "The one mode"}.get(count, f"The {count} modes")
        return f"{subject} with {label} between {between[0]:.12g} and {between[1]:.12g}"
    if (near := settings.get("near")) is not None:
        subject = "The mode" if count == 1 else f"The {count} modes"
        return (
            f"{subject} with {label} nearest to {near if isinstance(near, str) else f'{near:.12g}'}"
        )
    if first := settings.get("first"):
        return f"Mode {first}" if count == 1 else f"Modes {first} to {first + count - 1}"
    return "The lowest eigenvalue" if count == 1 else f"The lowest {count} eigenvalues"


def is_zero(value: complex, error: float) -> bool:
    """Whether the table of a converged result prints as 0 a value with this error."""
    return _rounded(abs(value), _last_digit(error), ROUND_HALF_EVEN) == "0"


def inner_ends(low: float, high: float, least: int = 6) -> tuple[str, str]:
    """The ends of a range, rounded inwards to `least` digits, or more if that leaves nothing."""
    for digits in range(least, 20):
        ends = [
            Context(digits, rounding).create_decimal(end)
            for end, rounding in ((low, ROUND_CEILING), (high, ROUND_FLOOR))
        ]
        if ends[0] < ends[1]:
            break
    return f"{ends[0]:g}", f"{ends[1]:g}"


def _rows(record: dict[str, Any]) -> list[list[str]]:
    """The table's head and rows. A quantity has its own bounds and error, and then λ comes last."""
    modes, quantity = record["modes"], Quantity.from_settings(record["settings"])
    prefix = "value_" * bool(quantity.name)
    columns = {quantity.label: ("value" if prefix else "eigenvalue", ROUND_HALF_EVEN)}
    if any(mode["imag"] or mode.get("value_imag") for mode in modes):
        columns["imaginary part"] = (f"{prefix}imag", ROUND_HALF_EVEN)
    if record["bounds"] != "none":
        columns["lower"] = (f"{prefix}lower", ROUND_FLOOR)
        columns["upper"] = (f"{prefix}upper", ROUND_CEILING)
    # Only a met tolerance shows that a value below its error is 0, and not just poorly known.
    rounded = partial(_rounded, keep=not record["converged"])
    rows = [["mode", *columns, "error", *["eigenvalue"] * bool(prefix)]]
    for mode in modes:
        error = quantity.error(complex(mode["eigenvalue"], mode["imag"]), mode["error"])
        if mode.get("value_lower") is not None:
            error = mode["value_upper"] - mode["value_lower"]
        row, last = ["-"] * (len(columns) + 1), _last_digit(error)
        if not prefix or mode["value"] is not None:
            row = [rounded(mode[key], last, rounding) for key, rounding in columns.values()]
            row.append(f"{float(_to_digit(Decimal(error), last, ROUND_CEILING)):.1e}")
        if prefix:
            last = _last_digit(mode["error"])
            real, imag = (
                rounded(mode[key], last, ROUND_HALF_EVEN) for key in ("eigenvalue", "imag")
            )
            row.append(real if imag == "0" else f"{real}+{imag}i".replace("+-", "-"))
        rows.append([str(mode["index"] or "?"), *row])
    return rows if modes else []


def _last_digit(error: float) -> int:
    """The power of ten of the last digit to print, which is the error's second."""
    return Decimal(error).adjusted() - 1


def _to_digit(value: Decimal, digit: int, rounding: str) -> Decimal:
    return value.quantize(Decimal(1).scaleb(digit), rounding, _CONTEXT)


def _rounded(value: float, digit: int, rounding: str, *, keep: bool = False) -> str:
    """`value` rounded at the digit 10^`digit`; to four digits at least if larger, or to `keep`."""
    exact = Decimal(value)
    if keep or exact.adjusted() > digit:
        digit = min(digit, exact.adjusted() - 3)
    number = _to_digit(exact, digit, rounding)
    if not number:
        return "0"
    return f"{number:f}" if digit <= 0 and -5 < number.adjusted() < 7 else f"{number:e}"


def _summary(record: dict[str, Any]) -> str:
    settings, steps = record["settings"], len(record["history"])
    verdict = "met" if record["converged"] else "not met"
    window = ""
    if settings.keys() & {*SELECTORS}:
        proof = "none is missing" if record["complete"] else "it is not proved that none is missing"
        window = f"{window_name(record)}; {proof}.\n"
    return (
        f"{window}Tolerance {settings['tol']:g} {verdict}; {KINDS_OF_BOUNDS[record['bounds']]}.\n"
        f"Element {settings['element']}, order {settings['order']}: {record['cells']:,} cells, "
        f"{record['unknowns']:,} unknowns, {steps} solve{'s' * (steps > 1)}, "
        f"{record['seconds']['total']:.2f} s."
    )

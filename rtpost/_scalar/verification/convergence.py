"""Tables of errors and their rates of convergence."""

import unicodedata
from collections.abc import Mapping

import numpy as np

from rtpost._adapt.table import html_table
from rtpost._runtime.errors import InputError, unknown_name

_RATE_SIGNS = {"h": 1, "N": -1}  # by measure of size: errors behave like size^(sign·rate)


class ConvergenceTable:
    """Errors on a sequence of meshes. It prints with their rates, and as HTML in Jupyter.

    A rate r means error ∝ hʳ, or error ∝ N⁻ʳ. `table[name]` is a column as an array, and
    `table["h"]` or `table["N"]` holds the sizes.

    Args:
        against: "h" for mesh widths, or "N" for numbers of unknowns.
        title: A line above the table.
    """

    def __init__(self, against: str = "h", *, title: str = "") -> None:
        if against not in _RATE_SIGNS:
            raise unknown_name("measure of size", against, _RATE_SIGNS)
        self._against, self._title = against, title
        self._columns: dict[str, list[float | complex]] = {against: []}
        self._error_names: list[str] = []

    def add(
        self,
        size: float,
        errors: Mapping[str, float | complex],
        values: Mapping[str, float | complex] | None = None,
    ) -> None:
        """Append the row of one mesh, whose h or N is `size`.

        The moduli of `errors` get rates. `values`, such as effectivity indices, are only shown.
        """
        values = values or {}
        row = {self._against: size, **{name: abs(e) for name, e in errors.items()}, **values}
        if not 0 < size < np.inf:
            raise InputError(f"{self._against} must be positive, not {size!r}")
        if len(row) != 1 + len(errors) + len(values):
            raise InputError("each column of a table needs a name of its own")
        if not len(self):
            self._columns, self._error_names = {name: [] for name in row}, list(errors)
        if set(row) != set(self._columns) or set(errors) != set(self._error_names):
            raise InputError(f"every row needs the first one's columns: {', '.join(self._columns)}")
        for name, entry in row.items():
            self._columns[name].append(entry)

    def rates(self, name: str) -> np.ndarray:
        """The rate between each two consecutive rows; NaN where an error of zero leaves none."""
        sizes, errors = self._logarithms(name)
        with np.errstate(all="ignore"):
            rates = np.diff(errors) / np.diff(sizes)
        return np.where(np.isfinite(rates), rates, np.nan)

    def fitted_rate(self, name: str, *, last: int | None = None) -> float:
        """The least-squares rate over the `last` rows; by default the finer half, and at least two.

        It is NaN where the rows determine none.
        """
        if last is not None and last < 2:
            raise InputError(f"a rate needs at least two rows, but last is {last}")
        rows = slice(-(last or max((len(self) + 1) // 2, 2)), None)
        sizes, errors = (logarithms[rows] for logarithms in self._logarithms(name))
        if len(set(sizes)) < 2 or not np.isfinite(errors).all():
            return np.nan
        return float(np.polyfit(sizes, errors, 1)[0])

    def __len__(self) -> int:
        return len(self._columns[self._against])

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._columns:
            raise unknown_name("column", name, self._columns)
        return np.array(self._columns[name])

    def __str__(self) -> str:
        padded = [_right_aligned(column) for column in self._as_strings()]
        lines = ["  ".join(row).rstrip() for row in zip(*padded, strict=True)]
        return "\n".join(filter(None, [self._title, *lines]))

    __repr__ = __str__

    def _repr_html_(self) -> str:
        head, *rows = zip(*self._as_strings(), strict=True)
        return html_table(head, rows, self._title)

    def _logarithms(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The logarithms of the sizes, signed so that slopes are rates, and of a column."""
        with np.errstate(divide="ignore"):
            return _RATE_SIGNS[self._against] * np.log(self[self._against]), np.log(abs(self[name]))

    def _as_strings(self) -> list[list[str]]:
        """Each printed column, from its heading down to the line of fitted rates."""
        columns = []
        for name, entries in self._columns.items():
            if name == self._against:
                columns.append([name, *map(_size_text, entries), "fit"])
            elif name in self._error_names:
                rates = [np.nan, *self.rates(name), self.fitted_rate(name)]
                columns.append([name, *(f"{error:.3e}" for error in entries), ""])
                columns.append(["rate", *("" if np.isnan(r) else f"{r:.2f}" for r in rates)])
            else:
                columns.append([name, *(f"{value:#.6g}" for value in entries), ""])
        return columns


def headings(table: ConvergenceTable) -> tuple[str, str, list[str]]:
    """The table's measure of size, its title, and the names of its columns of errors."""
    return table._against, table._title, table._error_names


def _right_aligned(cells: list[str]) -> list[str]:
    # An accent, such as the hat of λ̂, takes no room.
    widths = [sum(not unicodedata.combining(letter) for letter in cell) for cell in cells]
    return [" " * (max(widths) - width) + cell for cell, width in zip(cells, widths, strict=True)]


def _size_text(size: float | complex) -> str:
    """A size as it is printed: a whole number, a fraction such as 1/16, or else four digits."""
    size = size.real
    if size == round(size):
        return f"{round(size):,}"
    return f"1/{round(1 / size)}" if np.isclose(round(1 / size) * size, 1) else f"{size:.4g}"

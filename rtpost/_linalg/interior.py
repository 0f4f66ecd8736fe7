"""Inertia counts of a Hermitian eigenproblem, and its eigenpairs at given places in the spectrum.

Two counts enclose the places in an interval, and say how many eigenpairs a pole in its middle must
find; see docs/methods.md#finding-eigenvalues-inside-the-spectrum. SLEPc's own spectrum slicing
needs assembled matrices, and would hold every slice's vectors at once.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import numpy as np

from rtpost._linalg.eigensolver import NOT_FOUND, SOLVES_PER_PAIR, Eigensolver, RitzPairs
from rtpost._linalg.pencil import Pencil
from rtpost._runtime.errors import InputError, SolverError

_MAX_HALVINGS = 10  # of an interval, between two Krylov solves
_FEW_PAIRS = 6  # in an interval, below which it is not tested for a crowd
_LONG_INTERVAL = 0.1  # relative to its height above the floor
_SPARSE_HALF = 0.2  # the share of an interval's eigenvalues, below which a half gets its own pole
_PAIRS_PER_COUNT = 2  # eigenpairs that cost as much as an inertia count
_MAX_GROWTH = 4  # of the distance from the floor, from the highest value counted to the next
_ROUNDING_MARGIN = 1e3  # times the rounding: how far an eigenvalue may stray from its interval
_RELATIVE_MARGIN = 1e-10  # times the pole: how much further it may stray


class HermitianEigenproblem[P: Pencil](ABC):
    """K x = λ M x at all shifts, with the inertia counts that have been made. Collective.

    A subclass says how to count, and how to make a pencil. `dim` is the dimension of the space in
    which the equation is posed: by Weyl's law, the n-th eigenvalue grows like n^(2/dim). The
    `hints` are the `known_counts` of a similar problem, such as the one on a coarser mesh.
    """

    def __init__(self, dim: int, hints: dict[float, int]) -> None:
        self.dim, self._hints = dim, hints
        self.known_counts: dict[float, int] = {}  # the number of eigenvalues below each value

    @property
    @abstractmethod
    def floor(self) -> float:
        """A value below the spectrum."""

    @property
    @abstractmethod
    def dimension(self) -> int:
        """The number of finite eigenvalues."""

    @abstractmethod
    def count_by_inertia(self, value: float) -> int:
        """The number of eigenvalues below `value`, from a new factorisation of K − value·M."""

    @abstractmethod
    def interior_pencil(self, pole: float, solves: int) -> P:
        """The pencil with a `pole` inside the spectrum, for about so many `solves`."""

    @abstractmethod
    def first_guess(self, count: float) -> float:
        """A value above the floor with about `count` eigenvalues below it, made with no count."""

    @abstractmethod
    def rounding(self) -> float:
        """About how far rounding in K may move an eigenvalue."""

    def count_below(self, value: float) -> int:
        """The number of eigenvalues below `value`, which may be infinite. Counts are cached."""
        if value <= self.floor:
            return 0
        if value == np.inf:
            return self.dimension
        if value not in self.known_counts:
            self.known_counts[value] = self.count_by_inertia(value)
        return self.known_counts[value]

    def value_with_count(self, count: int, direction: int, excess: int) -> tuple[float, int]:
        """A value, and the number of eigenvalues below it: `count`, or up to `excess` beyond that.

        Beyond is more if `direction` is 1, and fewer if it is −1. A cluster may force a larger
        excess, so each failed attempt allows as many more as cost about one count.
        """
        aim = np.clip(count + direction * excess / 2, 0.5, self.dimension - 0.5)
        for attempt in itertools.count():
            counts = self._sorted_counts()[::direction]
            beyond = [(value, n) for value, n in counts if direction * (n - count) >= 0]
            if beyond and abs(beyond[0][1] - count) <= excess + _PAIRS_PER_COUNT * attempt:
                break
            self.count_below(self._next_guess(aim, attempt))
        return beyond[0]

    def search_places[T](
        self,
        places: range,
        accuracy: float,
        extract: Callable[[P, RitzPairs], tuple[np.ndarray, T]],
    ) -> tuple[np.ndarray, list[T], slice]:
        """Find the eigenpairs at these `places` in the spectrum, from 0, and a few around them.

        They come in parts, one for each pole, with eigenvectors of the given `accuracy`. While a
        part's pencil still exists, `extract(pencil, pairs)` must give its eigenvalues in ascending
        order, and whatever the caller keeps of it. Returns the eigenvalues at the places, what was
        kept of each part, and the slice that the places take up in the parts when joined.
        """
        excess = 2 + len(places) // 16
        high, _ = self.value_with_count(places.stop, 1, excess)
        low, skipped = self.value_with_count(places.start, -1, excess)
        parts = list(self._parts_between(low, high, accuracy, extract))
        values = np.concatenate([values for values, _ in parts])
        self._record_gaps(values, skipped)
        chosen = slice(places.start - skipped, places.stop - skipped)
        return values[chosen], [kept for _, kept in parts], chosen

    def _parts_between[T](
        self, low: float, high: float, accuracy: float, extract: Callable[[P, RitzPairs], T]
    ) -> Iterator[T]:
        """`extract` of the eigenpairs from `low` to `high`, in several parts if they crowd."""
        below, count = self.count_below(low), self.count_below(high) - self.count_below(low)
        # Earlier counts may show that the ends of the interval are empty.
        known = [(value, n - below) for value, n in self._sorted_counts() if low <= value <= high]
        high = min((value for value, n in known if n == count), default=high)
        low = max((value for value, n in known if n == 0 and value < high), default=low)
        pole = (low + high) / 2
        margin = _ROUNDING_MARGIN * self.rounding() + _RELATIVE_MARGIN * abs(pole)
        if not self._crowds_at_top(low, high):
            with self.interior_pencil(pole, SOLVES_PER_PAIR * count) as pencil:
                if pairs := Eigensolver(pencil, accuracy).within((high - low) / 2 + margin, count):
                    yield extract(pencil, pairs)
                    return
        if high - low < margin:
            raise SolverError(NOT_FOUND)
        # Empty halves are cheap to drop, but a multiple eigenvalue would be halved for ever.
        for _ in range(_MAX_HALVINGS):
            middle = (low + high) / 2
            if self.count_below(middle) <= self.count_below(low):
                low = middle
            elif self.count_below(middle) >= self.count_below(high):
                high = middle
            else:
                yield from self._parts_between(low, middle, accuracy, extract)
                low = middle
                break
        yield from self._parts_between(low, high, accuracy, extract)

    def _crowds_at_top(self, low: float, high: float) -> bool:
        """Whether nearly all of the eigenvalues from `low` to `high` lie in the upper half.

        They do above a well's few bound states, and a pole in the middle is then far from them.
        It is only tested for an interval that is long for its height above the floor.
        """
        below, count = self.count_below(low), self.count_below(high) - self.count_below(low)
        if count < _FEW_PAIRS or high - low < _LONG_INTERVAL * (high - self.floor):
            return False
        return self.count_below((low + high) / 2) - below < _SPARSE_HALF * count

    def _record_gaps(self, values: np.ndarray, skipped: int) -> None:
        """Note the counts in the clear gaps between `values`, which a next search can use."""
        gaps = np.diff(values)
        for place in np.flatnonzero(gaps > np.ptp(values) / (4 * len(values))):
            self.known_counts[float(values[place] + gaps[place] / 2)] = skipped + int(place) + 1

    def _sorted_counts(self) -> list[tuple[float, int]]:
        """The known pairs of a value and its count, upwards from the floor."""
        return sorted({self.floor: 0, **self.known_counts}.items())

    def _next_guess(self, aim: float, attempt: int) -> float:
        """A value with about `aim` eigenvalues below it, from the hints or the known counts."""
        if not attempt:
            hints = [(abs(n - aim), value) for value, n in self._hints.items()]
            if hints and min(hints)[0] < 3 + np.sqrt(aim):
                return min(hints)[1]
        counts = self._sorted_counts()
        low, fewer = [(value, n) for value, n in counts if n <= aim][-1]
        power = 2 / self.dim  # of the count, in which Weyl's law is linear
        if higher := [(value, n) for value, n in counts if value > low]:
            high, more = higher[0]
            share = (aim**power - fewer**power) / (more**power - fewer**power)
            margin = min(0.02 * attempt**2, 0.3)  # so that the interval shrinks for certain
            return low + (high - low) * float(np.clip(share, margin, 1 - margin))
        if low == self.floor:
            return self.first_guess(aim)
        growth = min((aim / max(fewer, 0.1)) ** power, _MAX_GROWTH) + 0.01 * attempt**2
        return self.floor + (low - self.floor) * float(growth)


def require_enough_eigenvalues(count: int, dimension: int) -> None:
    """Refuse a discrete problem whose `dimension` falls short of the `count` lowest eigenvalues."""
    if count > dimension:
        raise InputError(
            f"the window needs eigenvalue {count:,}, but this mesh and order give only "
            f"{dimension:,}; raise refine or order, or let rtpost adapt"
        )

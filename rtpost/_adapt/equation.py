"""What the adaptive loop asks of an equation a(u, v) = λ m(u, v), and what each phase returns.

Start at `Equation`, at the end. An equation implements its six abstract methods, and
`PostprocessedModes.fields`. All else has a default. tests/adapt/test_second_equation.py does that
for elasticity, and `_scalar.adaptive.equation` for the scalar equation. All methods are collective.

A *place* is the position of an eigenvalue in the ascending spectrum, from 0. Each eigensolve
computes its *wanted* modes, and some *spare* ones beside them that show where the next gap is.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import dolfinx
import numpy as np

from rtpost._adapt import tuning
from rtpost._adapt.options import Options
from rtpost._mesh.domain import Domain, num_owned_cells
from rtpost._mesh.functions.storage import DiskStore

if TYPE_CHECKING:
    from rtpost._adapt.step import Slice, StepResult


@dataclass(frozen=True)
class Eigensolve:
    """The task of one pass through the phases. Its ranges are places in the spectrum.

    Attributes:
        wanted: The modes that must meet the tolerance.
        computed: The wanted modes and the spare ones.
        candidates: The wanted modes of all eigensolves on this mesh.
        reuses_counts: Whether the `wanted` places are the equation's `counted_places`.
        rejected: The last attempt at this task, if the equation did not accept it.
    """

    wanted: range
    computed: range
    candidates: range
    reuses_counts: bool = False
    rejected: "Slice | None" = None

    def wanted_among(self, values: np.ndarray, skipped: int) -> slice:
        """The wanted entries of the ascending `values`, below which lie `skipped` eigenvalues.

        If another eigensolve follows, they end a little early, at a gap: two eigensolves would not
        choose orthogonal modes within one cluster.
        """
        start, stop = self.wanted.start - skipped, self.wanted.stop - skipped
        if self.wanted.stop < self.candidates.stop:
            gaps = np.diff(values[stop - tuning.SLICE_END_CHOICES : stop + 1])
            stop -= int(np.argmax(gaps[::-1]))
        return slice(start, stop)


@dataclass(frozen=True, eq=False, kw_only=True)
class PostprocessedModes(ABC):
    """The postprocessed eigenpairs of one eigensolve. An equation adds its functions.

    Attributes:
        values: The postprocessed eigenvalues λ̂ₕ, by increasing real part.
        raw: The discrete eigenvalues λₕ.
        wanted: Which entries of these are wanted.
        degree: The p with which the errors of λ̂ₕ fall like h^(2p) where the modes are smooth.
        scale: The size of the lowest eigenvalues, which stands in if all computed ones are zero.
        skipped: How many eigenvalues lie below the first.
        placed: False if the modes are those nearest to a target, at unknown places.
        exhaustive: False if the search or the mesh may have missed a mode.
        notes: What the user should know about the eigensolve.
    """

    values: np.ndarray
    raw: np.ndarray
    wanted: slice
    degree: int
    scale: float
    skipped: int = 0
    placed: bool = True
    exhaustive: bool = True
    notes: tuple[str, ...] = ()

    @abstractmethod
    def fields(self, rows: np.ndarray) -> Iterable[tuple[str, list[dolfinx.fem.Function]]]:
        """Each field's name in `Mode`, with its functions for the modes in these `rows`."""

    def shape_sensitivities(self, values: np.ndarray) -> np.ndarray | float:
        """The change (wanted modes, cells) of the wanted `values` per unit misfit of each cell."""
        return 0.0

    def error_ratios(self) -> np.ndarray | float:
        """The factor (modes, cells) by which one more degree would multiply the smooth errors."""
        return 1.0

    def rounding_cause(self, row: int, floor: float) -> str | None:
        """Why rounding leaves a mode with an error as large as `floor`, as a clause, if known."""
        return None

    def move_to_disk(self, store: DiskStore) -> None:
        """Free the memory of the functions while further eigensolves run, if that is possible."""
        return


@dataclass(frozen=True, eq=False, kw_only=True)
class ErrorEstimate:
    """Estimates for each postprocessed mode. Arrays by cell are (modes, this rank's cells).

    Attributes:
        errors: An estimate of |λ − λ̂ₕ| that errs on the safe side.
        indicators: Each cell's share of the errors, or numbers in proportion to it.
        degree: The p with which these estimates fall like h^(2p) where the modes are smooth.
        floors: The part of the errors that stands for rounding, which no refinement removes.
        raw_errors: The signed estimate of λ − λₕ.
        eta_u: The estimated error of the discrete flux, in a norm that the equation chooses.
        eta_p: The estimated error of the discrete eigenfunction, likewise.
        possibly_zero: Flags for eigenvalues that may be exactly 0, which has no relative error.
        oscillation: The part of the indicators that is due to coefficients which are not smooth
            within cells, up to the last wanted mode; or None if there are no such cells.
    """

    errors: np.ndarray
    indicators: np.ndarray
    degree: int
    floors: np.ndarray
    raw_errors: np.ndarray
    eta_u: np.ndarray
    eta_p: np.ndarray
    possibly_zero: np.ndarray | bool = False
    oscillation: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Enclosure:
    """lower[j] ≤ λ_{j+1} ≤ upper[j], counting multiplicity.

    Within the adaptive loop, j counts from the first computed mode, and only the entries of the
    wanted modes are bounds. The others steer refinement.

    Attributes:
        lower: The lower bounds.
        upper: The upper bounds.
        kind: "guaranteed", or "numerical" if they hold up to quadrature and sampled coefficients.
            A proof makes it "verified".
        allowance: What each side has been widened by, for rounding.
        indicators: Each cell's share of the intervals' widths, as (modes, this rank's cells).
    """

    lower: np.ndarray
    upper: np.ndarray
    kind: str
    allowance: np.ndarray
    indicators: np.ndarray = field(repr=False)


@dataclass(frozen=True, eq=False)
class Bounds:
    """The outcome of an attempt to bound some `PostprocessedModes`.

    Attributes:
        enclosure: The intervals, or None if this mesh gives none of a useful width.
        count_confirmed: Whether a count of the true eigenvalues agrees with the modes found.
    """

    enclosure: Enclosure | None
    count_confirmed: bool

    def at_any_width(self, targets: np.ndarray) -> Enclosure | None:
        """A dearer attempt, which aims at the widths `targets` but settles for any."""
        return None


class SolveCost(NamedTuple):
    """What one pass through the phases takes: the `unknowns`, and the `work` in any fixed unit."""

    unknowns: float
    work: float


class Regularity:
    """Where the eigenfunctions on one mesh are singular; by default nowhere.

    It only steers refinement: a wrong expectation costs solves, and never accuracy. Arrays have a
    row for each of this rank's cells.

    Attributes:
        domain: The mesh.
        allows_layers: Whether the elements bear layers at corners, and stretched ones along edges.
        singular_coefficients: Whether some coefficient vanishes or is infinite somewhere.
    """

    allows_layers = False
    singular_coefficients = False

    def __init__(self, domain: Domain) -> None:
        self.domain = domain

    def on(self, domain: Domain) -> "Regularity":
        """The regularity on a refinement of the mesh."""
        return Regularity(domain)

    def exponents(self) -> np.ndarray:
        """The γ of the behaviour r^γ at each vertex, as (cells, dim + 1); ∞ where it is smooth."""
        return np.full((num_owned_cells(self.domain), self.domain.dim + 1), np.inf)

    def poles(self) -> np.ndarray:
        """Flags (cells, dim + 1) for the vertices at which a coefficient has a pole."""
        return np.zeros((num_owned_cells(self.domain), self.domain.dim + 1), bool)

    def sharp_edges(self) -> tuple[np.ndarray, np.ndarray]:
        """In 3D, flags (cells, 6) for the edges that need layers, and how many meet at a vertex."""
        cells = num_owned_cells(self.domain)
        return np.zeros((cells, 6), bool), np.zeros((cells, 4), int)

    def oscillations(self, flags: np.ndarray) -> np.ndarray:
        """How far each coefficient is from smooth in flagged cells, as (coefficients, cells)."""
        return np.zeros((1, len(flags)))

    def rigid_cells(self, values: np.ndarray) -> np.ndarray:
        """Flags for the cells on which modes with these eigenvalues are linear up to rounding."""
        return np.zeros(num_owned_cells(self.domain), bool)


class Equation[Pairs, M: PostprocessedModes](ABC):
    """An eigenvalue problem with its discretisation, on one mesh.

    `Pairs` is the type of its discrete eigenpairs, which the loop only passes on.

    Attributes:
        domain: The mesh.
        options: What the user has asked for.
        settings: The "element" and the "order", for the result.
        description: The coefficients and conditions in words, for the result.
        self_adjoint: Whether the eigenvalues are real, and so have places.
        spectrum_size: How many eigenvalues the continuous problem has.
        obstacle: Why no bounds can be had, as a clause; or None if `bound` gives them.
        counted_places: Places that counts on a coarser mesh have set apart from the rest of the
            spectrum. They are tried first, since that saves counting again.
        degree_changes: What the loop may add to the degree. An equation that allows more than 0
            implements `with_degree_changed`, `cost` and `PostprocessedModes.error_ratios`.
    """

    settings: dict[str, Any]
    description: dict[str, str]
    self_adjoint: bool = True
    spectrum_size: float = np.inf
    obstacle: str | None = "none are known for this equation"
    counted_places: range | None = None
    degree_changes: range = range(1)

    def __init__(self, domain: Domain, options: Options) -> None:
        self.domain, self.options = domain, options

    @abstractmethod
    def on(self, domain: Domain, *, nested: bool = True) -> Self:
        """The equation on another mesh. Unless that is `nested`, its curved sides have moved."""

    @abstractmethod
    def unknowns(self, domain: Domain) -> int:
        """The dimension of the discrete space on this or another mesh."""

    @abstractmethod
    def count_below(self, value: float) -> int:
        """How many discrete eigenvalues lie below `value`, which may be infinite."""

    @abstractmethod
    def solve(self, task: Eigensolve) -> Pairs:
        """The discrete eigenpairs at the places `task.computed`."""

    @abstractmethod
    def postprocess(self, task: Eigensolve, pairs: Pairs) -> M:
        """Better eigenpairs, from the discrete ones."""

    @abstractmethod
    def estimate(self, modes: M) -> ErrorEstimate:
        """The errors of the `modes`, and the cells that cause them."""

    def bound(self, task: Eigensolve, part: "Slice[M]") -> Bounds:
        """Intervals that hold the wanted eigenvalues. It is called only without an `obstacle`."""
        return Bounds(None, count_confirmed=False)

    def accepts(self, task: Eigensolve, part: "Slice[M]") -> bool:
        """False if a shortcut has spoilt the slice. The task then comes again, with `rejected`."""
        return True

    def with_degree_changed(self, change: int) -> Self:
        """The equation on the same mesh, with `change` added to the degree of its elements."""
        raise NotImplementedError

    def cost(self, cells: float, change: int) -> SolveCost:
        """About what a solve takes on so many `cells`, with `change` added to the degree."""
        raise NotImplementedError

    def regularity(self) -> Regularity:
        """Where the eigenfunctions are expected to be singular; by default nowhere."""
        return Regularity(self.domain)

    def missed_mode_depths(self, part: "Slice[M]") -> np.ndarray:
        """For each cell, how far below the last wanted mode one may lie that the cell hides; or 0.

        The slice may come from a coarser mesh than this equation's.
        """
        return np.zeros(num_owned_cells(self.domain))

    def notes(self, step: "StepResult[M]") -> Iterable[str]:
        """What the user should know about a result on this mesh."""
        return ()

    @property
    def seeks_bounds(self) -> bool:
        """Whether bounds were asked for, and the theory has them."""
        return self.options.bounds and self.obstacle is None

"""How a large window is cut into slices, and which order each of them needs."""

from dataclasses import replace
from math import ceil

import numpy as np

from rtpost._adapt.options import Options
from rtpost._adapt.step import Slice
from rtpost._scalar.adaptive.cost_model import SLICE
from rtpost._scalar.cells.resolution import dispersion_constant
from rtpost._scalar.element import Element
from rtpost._scalar.postprocess import Improvement

_CUT_CHOICES = 10  # gaps, in the widest of which a slice ends


def next_part(places: range) -> range:
    """The first of the fewest equal parts that are no longer than `SLICE`."""
    return places[: ceil(len(places) / ceil(len(places) / SLICE))]


def up_to_a_gap(part: range, improved: Improvement) -> range:
    """A little less than `part`, as two solves would not choose orthogonal modes in a cluster."""
    stop = part.stop - improved.pairs.skipped
    gaps = np.diff(improved.eigenvalues[stop - _CUT_CHOICES : stop + 1])
    return range(part.start, part.stop - int(np.argmax(gaps[::-1])))


class Orders:
    """The mesh suits the highest modes, so longer waves may meet the tolerance at a lower order."""

    def __init__(self, options: Options, places: range) -> None:
        self._options, self._top = options, options.element
        free = options.adapt and self._top.mixed and not options.order_given and len(places) > SLICE
        self._least = min(2, self._top.order) if free else self._top.order
        self._last = self._top.order, places.stop, options.tol  # an order, its height and its error
        self._missed = False

    def element_for(self, part: range) -> Element:
        """The cheapest that will do, if errors are those of waves. The last slice scales them."""
        order, height, error = self._last
        phase = (error / dispersion_constant(order + 2)) ** (1 / (order + 2))
        phase *= (part.stop / height) ** (2 / self._top.dim)
        for order in range(self._least, self._top.order):
            if (
                dispersion_constant(order + 2) * phase ** (order + 2) * part.stop / height
                < self._options.tol
            ):
                return replace(self._top, order=order)
        return self._top

    def accepts(self, one: Slice) -> bool:
        """Learn from a slice. It is to be solved again if a higher order might have settled it."""
        order = one.improved.pairs.element.order
        if order < self._top.order and not one.settled:
            # A second miss is no chance: the errors are not those of waves.
            self._least, self._missed = self._top.order if self._missed else order + 1, True
            return False
        self._last = order, one.places.stop, one.relative_error
        return True

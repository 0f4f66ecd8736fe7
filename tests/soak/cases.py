"""What a case is, and the random choices that all kinds share."""

import math
import zlib
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

import rtpost
from soak.brackets import Bracket


@dataclass
class Case:
    """`problems` are one problem in one or more positions, so they share `reference`.

    The reference goes beyond a zero eigenvalue, which `tol` measures against the next.
    """

    problems: list
    reference: Bracket
    options: dict
    about: str
    refusals: tuple = ()  # words with which a solve may decline


class Refusal(Exception):  # noqa: N818
    """rtpost has declined a case in words that its kind allows for."""

    @classmethod
    @contextmanager
    def of(cls, *reasons):
        try:
            yield
        except rtpost.RtpostError as error:
            raise cls(error) if any(one in str(error) for one in reasons) else error from None


class Draw:
    """The random choices of one case, as plain Python values."""

    def __init__(self, kind, seed):
        self.seed = seed
        self.modes = None  # if set, how many the reference must have
        self._random = np.random.default_rng([zlib.crc32(kind.encode()), seed])

    def uniform(self, low, high):
        return float(self._random.uniform(low, high))

    def chance(self, probability):
        return self.uniform(0, 1) < probability

    def pick(self, *choices):
        return choices[self._random.integers(len(choices))]

    def spread(self, low, high):
        """A number whose logarithm is uniform."""
        return low * (high / low) ** self.uniform(0, 1)


def short(value):
    """`value` rounded to ten bits, so that a formula's sums and halves of such are exact."""
    mantissa, exponent = math.frexp(value)
    return math.ldexp(round(mantissa * 1024), exponent - 10)


def random_options(draw, dim, *, counts, tols, max_unknowns):
    """Keywords for `solve`. `counts` are the choices, and `tols` the ends of a range."""
    count = draw.modes or draw.pick(*counts)
    options = {"count": count, "tol": draw.spread(*tols), "max_unknowns": max_unknowns}
    options["bounds"] = draw.chance(0.75)
    if draw.chance(0.6):
        return options
    element = draw.pick("rt", "rt", "bdm", "lagrange")
    order = draw.pick(*{"rt": (0, 1, 2, 3), "bdm": (1, 2, 3), "lagrange": (1, 2)}[element])
    options |= {"element": element, "order": min(order, 5 - dim)}
    if draw.chance(0.7):
        # The coarsest meshes have too few unknowns for `count` modes, which is rightly refused.
        few = order == 0 or element == "lagrange"
        return options | {"adapt": False, "refine": 1 + (few if dim == 2 else few and order < 2)}
    # Low orders would spend the whole allowance of unknowns on a tight tolerance.
    return options | {"tol": max(options["tol"], min(10.0 ** (dim - 3 - order), 0.3))}


def mixed_options(draw, dim, *, conforming=False):
    """`random_options` for a problem that mixed elements suit, and perhaps `conforming` ones."""
    tols = {2: (1e-9, 1e-3), 3: (1e-3, 3e-2)}[dim]
    options = random_options(draw, dim, counts=(1, 2, 5), tols=tols, max_unknowns=60_000)
    if not options.get("adapt", True):  # a side or a layer alone may have to carry the modes
        options["refine"] += dim == 2
    replaced = options.get("element") == "lagrange" and not conforming
    return options | ({"element": "bdm"} if replaced else {})

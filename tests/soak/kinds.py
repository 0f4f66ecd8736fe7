"""The kinds of case, and how many seeds of each make up the campaign."""

from functools import partial

from soak import (
    details,
    intervals,
    lattices,
    layered,
    necks,
    poles,
    rounds,
    stacks,
    steps,
    tanks,
    wells,
    windows,
)
from soak.cases import Draw


def _in_3d(*makers):
    return lambda draw: makers[draw.seed % len(makers)](draw, 3)


KINDS = {
    "layered": (layered.layered, 1500),
    "offset": (stacks.offset, 4740),
    "thin-layer": (stacks.thin_layer, 1500),
    "far-film": (stacks.far_film, 600),
    "neck": (necks.neck, 150),
    "bow-tie": (necks.bow_tie, 30),
    "round-well": (wells.round_well, 180),
    "trough": (wells.trough, 150),
    "rival-wells": (wells.rival_wells, 100),
    "step": (steps.step, 300),
    "strip": (steps.strip, 150),
    "skin": (steps.skin, 100),
    "coulomb": (poles.coulomb, 120),
    "axis": (poles.axis, 250),
    "sector": (rounds.sector, 300),
    "cored-disk": (rounds.cored_disk, 200),
    "layers-3d": (_in_3d(stacks.offset, stacks.thin_layer), 70),
    "well-3d": (_in_3d(wells.round_well, wells.trough), 24),
    "step-3d": (_in_3d(steps.step, steps.strip, steps.skin), 24),
    "coulomb-3d": (_in_3d(poles.coulomb), 12),
    "interval": (intervals.interval, 200),
    "pull": (windows.plain_box, 140),
    "pull-3d": (_in_3d(windows.plain_box), 10),
    "window": (windows.windowed(250, windows.plain_box), 300),
    "window-layers": (windows.windowed(40, stacks.offset, stacks.thin_layer), 400),
    "window-wells": (
        windows.windowed(14, wells.trough, steps.step, wells.round_well, steps.strip),
        130,
    ),
    "window-3d": (windows.windowed(30, _in_3d(windows.plain_box, stacks.offset)), 20),
    "lattice": (partial(lattices.empty_lattice, real=True), 150),
    "grating": (partial(lattices.grating, real=True), 200),
    "tank": (tanks.tank, 300),
    "revolved": (partial(tanks.tank, revolved=True), 300),
    "revolved-well": (tanks.revolved_well, 60),
    "varying-robin": (tanks.varying_robin, 100),
    "window-tanks": (
        windows.windowed(
            20, tanks.tank, partial(tanks.tank, revolved=True), partial(lattices.grating, real=True)
        ),
        150,
    ),
    "tank-3d": (_in_3d(tanks.tank, partial(lattices.empty_lattice, real=True)), 30),
    "spline-notch": (details.spline_notch, 60),
    "near-regions": (details.near_regions, 340),
}
_BLOCH = partial(lattices.empty_lattice, real=False), partial(lattices.grating, real=False)
COMPLEX_KINDS = {
    "bloch-lattice": (_BLOCH[0], 100),
    "bloch-grating": (_BLOCH[1], 100),
    "magnetic": (lattices.magnetic_strip, 50),
    "bloch-window": (windows.windowed(20, *_BLOCH, lattices.magnetic_strip), 50),
    "bloch-3d": (_in_3d(_BLOCH[0]), 10),
    "far-gauge": (details.far_gauge, 100),
}
KINDS |= COMPLEX_KINDS
CERTIFIED_KINDS = [
    *["layered", "offset", "thin-layer", "far-film", "neck", "bow-tie", "layers-3d", "interval"],
    *["pull", "pull-3d", "window", "window-layers", "window-3d", "near-regions"],
]


def make_case(kind, seed):
    return KINDS[kind][0](Draw(kind, seed))


def schedule(kinds, seeds=None):
    """Pairs of kind and seed, mixed so that any first part is a fair sample of the whole."""
    ranges = {kind: range(KINDS[kind][1]) if seeds is None else seeds for kind in kinds}
    places = [
        (index / len(each), kind, seed)
        for kind, each in ranges.items()
        for index, seed in enumerate(each)
    ]
    return [(kind, seed) for _, kind, seed in sorted(places)]

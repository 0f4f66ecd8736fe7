"""Comparing with the papers' printed tables, and running the demos that reproduce them."""

from decimal import Decimal

import numpy as np
from launch import ROOT, run


def assert_printed(measured, printed, exceptions):
    """Each measured number rounds to its entry in the text `printed`.

    `exceptions` maps the entries for which that is not asked to their greatest distances.
    """
    entries = np.array([row.split() for row in printed.strip().splitlines()])
    assert entries.shape == np.shape(measured)
    for entry, value in zip(entries.ravel().tolist(), np.ravel(measured), strict=True):
        half_digit = 10.0 ** Decimal(entry).as_tuple().exponent / 2
        assert abs(value - float(entry)) <= exceptions.get(entry, half_digit), (entry, value)


def demo_output(name, folder, ranks=1):
    """What a demo prints at its small size. It must pass its own check, and draw a figure."""
    script = ROOT / "demos" / f"{name}.py"
    finished = run(script, ranks=ranks, cwd=folder, env={"RTPOST_DEMO_SMALL": "1"})
    assert finished.returncode == 0, finished.stderr
    assert list((folder / "output").glob("*.png"))
    return finished.stdout

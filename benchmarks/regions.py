"""How the cost grows with the number of regions."""

import itertools
import tempfile
from pathlib import Path

from harness import agree, best, judged, ours, table, timed


def regions(side=40, columns=50, rows=40):
    """Solve on `side`² rectangles and on one region, and mesh `columns` × `rows` disks."""
    with tempfile.TemporaryDirectory() as folder:

        def case(name, text, **options):
            file = Path(folder, f"{name}.toml")
            file.write_text(text)
            return ours(str(file), **options)

        fixed = {"order": 2, "adapt": False}
        one, many = best(
            case("plain", unit_square(side), **fixed), case("tiles", tiles(side), **fixed)
        )
        (meshing,) = best(case("disks", disks(columns, rows), load_only=True))
    agree(one, many, cells=0, unknowns=0)
    ratio = judged(many["seconds"] / one["seconds"], at_most=2)
    cases = [("One region", one, ""), (f"{side**2:,} rectangles", many, ratio)]
    lines = [
        [name, f"{run['cells']:,}", f"{run['loading']:.2f}", timed(run), ratio]
        for name, run, ratio in cases
    ]
    table("Regions", ["Case", "Cells", "Loading", "Seconds", "Time over one region (≤ 2)"], lines)
    line = [f"{columns * rows:,} disks", timed(meshing, at_most=60)]
    table("Meshing regions", ["Case", "Seconds (≤ 60)"], [line])


def unit_square(n):
    return f'[domain]\nshape = "square"\nn = {n}\n'


def tiles(side):
    """A problem file for the unit square in `side`² tiles, each with its own A between 1 and 2."""
    shapes, values = [], []
    for number, (i, j) in enumerate(itertools.product(range(side), repeat=2)):
        corners = [i / side, j / side, (i + 1) / side, (j + 1) / side]
        shapes.append(f"tile-{number} = {{ rectangle = {corners} }}")
        values.append(f"tile-{number} = {1 + number / side**2}")
    return "\n".join([unit_square(side), "[regions]", *shapes, "[coefficients.A]", *values])


def disks(columns, rows):
    """A problem file for a rectangle with a disk in each unit square, each a region of its own."""
    shapes = [
        f"disk-{i}-{j} = {{ disk = [{i + 0.5}, {j + 0.5}, 0.3] }}"
        for i, j in itertools.product(range(columns), range(rows))
    ]
    domain = f'[domain]\nshape = "rectangle"\nsize = [{columns}, {rows}]'
    return "\n".join([domain, "[regions]", *shapes])

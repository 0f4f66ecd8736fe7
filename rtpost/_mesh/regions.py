"""One region for each cell, for showing regions that may overlap."""

import numpy as np

from rtpost._mesh.domain import Domain


def region_numbers(domain: Domain) -> np.ndarray:
    """For each owned cell, the number of the least inclusive region that holds it, or else −1."""
    layout = domain._layout
    numbers = np.full(len(layout.cell_labels), -1, np.int64)
    for region in sorted(layout.regions, key=lambda region: -len(region.labels)):
        numbers[np.isin(layout.cell_labels, region.labels)] = region.number
    return numbers

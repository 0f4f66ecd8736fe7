"""Closed polygonal outlines: what they enclose, and whether they bound a domain."""

import numpy as np

from rtpost._geometry.simplices import cross


def encloses(outline: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Which points lie inside the outline (vertices, 2), by the parity of crossings."""
    inside = np.zeros(len(points), bool)
    for start, end in zip(outline, np.roll(outline, -1, axis=0), strict=True):
        if rise := end[1] - start[1]:
            level = (start[1] <= points[:, 1]) != (end[1] <= points[:, 1])
            inside ^= level & (rise * cross(end - start, points - start) > 0)
    return inside

"""A band diagram of the square lattice of rods, and one line of JSON about it."""

import json
import sys
import time

import numpy as np

# By name, so that they are loaded before anything is timed.
from rtpost import Problem, bands, shapes

COEFFICIENTS = {
    "TM": {"rho": {"rod": 12, "background": 1}},
    "TE": {"A": {"rod": 1 / 12, "background": 1}},
}

if __name__ == "__main__":
    start = time.perf_counter()
    cell = shapes.square(regions={"rod": {"disk": [0.5, 0.5, 0.2]}})
    crystal = Problem(cell, **COEFFICIENTS[sys.argv[1]], boundary="periodic")
    corners = np.pi * np.array([[0, 0], [1, 0], [1, 1], [0, 0]])
    found = bands(crystal, corners, steps=10, count=4, tol=1e-6, quantity="frequency")
    record = {
        "seconds": time.perf_counter() - start,
        "converged": found.converged and found.lower is not None,
        "frequency": found.values[10, 0],
        "solves": sum(len(result.history) for result in found),
        "unknowns": found[-1].unknowns,
    }
    print(json.dumps(record))

"""Assertions on results and on refusals, which many tests share."""

import re

import numpy as np
import pytest

from rtpost import InputError, shapes


def says(result, words):
    """Whether one of the result's notes contains `words`."""
    return any(words in note for note in result.notes)


def close(value, rel=1e-12):
    """`pytest.approx` without its absolute tolerance, which would pass any tiny quantity."""
    return pytest.approx(value, rel=rel, abs=0)


def assert_holds(result, exact, digit=0.0):
    """The intervals hold the reported eigenvalues, and the `exact` ones up to their last `digit`.

    The tolerance need not be met.
    """
    exact = np.asarray(exact)
    assert result.bounds != "none", result
    assert np.all((result.lower <= exact + digit) & (exact - digit <= result.upper)), result
    assert np.all((result.lower <= result.eigenvalues) & (result.eigenvalues <= result.upper))


def assert_encloses(result, exact):
    """The result meets its tolerance, and its intervals hold values that are exact to rounding."""
    exact = np.asarray(exact, float)
    assert result.converged, result
    assert_holds(result, exact, 4 * np.spacing(abs(exact)))


def assert_rounds_to(intervals, printed):
    """Each interval is narrower than the last digit of its `printed` value, and rounds to that."""
    for (lower, upper), text in zip(intervals, printed, strict=True):
        digit = 10.0 ** -len(text.partition(".")[2])
        assert upper - lower < digit
        assert lower - digit / 2 <= float(text) <= upper + digit / 2, (lower, upper, text)


def assert_file_refused(path, cause):
    """Reading the mesh fails, with a message that names the file and matches `cause`."""
    with pytest.raises(InputError, match=f"{re.escape(path.name)}: .*{cause}"):
        shapes.read(path)

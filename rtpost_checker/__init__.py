"""Checks the certificate of a stored rtpost result. It needs only NumPy and python-flint.

docs/certificates.md has the format, and the lemmas and theorems that the modules cite. They read
best in this order: balls, inertia, polynomials, problem, overlaps, mesh, counts, trials,
certificate, claims.
"""

from rtpost_checker.errors import NotProvedError, UnreadableError
from rtpost_checker.folder import verify

__all__ = ["NotProvedError", "UnreadableError", "verify"]

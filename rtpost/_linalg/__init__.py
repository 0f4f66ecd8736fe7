"""Distributed linear algebra: condense, factor, solve, count inertia, find eigenpairs."""

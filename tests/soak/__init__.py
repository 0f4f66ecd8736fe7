"""Seeded problems with independent references, and the runner behind `make soak`."""

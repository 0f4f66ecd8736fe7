"""Meshes with named regions and boundaries: shapes, files, refinement."""

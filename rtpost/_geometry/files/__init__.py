"""Mesh and geometry files: reading them, and checking what they hold."""

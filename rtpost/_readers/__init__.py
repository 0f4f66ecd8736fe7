"""Domains from files and from DOLFINx meshes: reading them, and checking what they hold."""

"""Geometry that gmsh holds: its first mesh, and its true curves and surfaces."""

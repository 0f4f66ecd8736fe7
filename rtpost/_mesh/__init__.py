"""A distributed mesh with names: its cells, its exact geometry, and its refinement."""

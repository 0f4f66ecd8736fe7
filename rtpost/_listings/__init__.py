"""From the elements that a file or gmsh lists to a checked mesh with names."""

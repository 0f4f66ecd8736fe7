"""First meshes for the built-in shapes and for polygons."""

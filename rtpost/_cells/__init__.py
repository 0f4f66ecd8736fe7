"""What the coefficients and the geometry say about each cell, before any solve."""

"""DOLFINx functions at points: finding the cells, and evaluating there."""

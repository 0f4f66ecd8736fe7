"""Which discrete eigenvalues to compute, from which shift, and whether any is missing."""

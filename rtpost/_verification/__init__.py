"""Measuring errors against known solutions, and their rates of convergence."""

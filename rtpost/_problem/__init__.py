"""Coefficients and boundary conditions, validated once, and the forms they define."""

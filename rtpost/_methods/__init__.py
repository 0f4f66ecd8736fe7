"""Mixed and conforming discretisations, and their eigenpairs."""

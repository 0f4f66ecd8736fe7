import rtpost  # noqa: F401  (it starts MPI, which PETSc needs before a test imports it)

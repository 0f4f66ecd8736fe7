"""Lower and upper bounds on the eigenvalues of self-adjoint problems."""

"""The scalar equation −div(A∇p + b p) + c p = λρp, with its two engines, bounds and proofs.

The loop sees all of this through `adaptive/equation.py`, so start there. `rtpost/forms.py` states
the method in UFL, and belongs to this package too. Each entry imports only those before it.

- `notation`: the equation and its rates, as reports and pictures show them.
- `element`: the mixed and the conforming elements.
- `problem/`: `Problem`, its coefficients and conditions, and which methods it supports.
- `cells/`: what is known of each cell before a solve, such as its singularities.
- `engine`: what an engine must compute.
- `ufl/`: the engine that compiles and assembles `rtpost.forms`.
- `batched/`: the default engine, which gets the same integrals from matrix products. The bounds
  rest on its integrals and counts, whichever engine has solved.
- `spectrum/`: the discrete eigenpairs, from the searches of `_linalg`.
- `postprocess`, `estimates`: Kim's conforming source solve, and the error estimates that it gives.
- `bounds/`: separators, and Lehmann and Goerisch's bounds.
- `proof/`: certificates of those bounds, for `rtpost_checker`.
- `adaptive/`: the phases for the loop, the first mesh, and the choice of the order.
- `steps`: the phases as public functions.
- `verification/`: errors against known solutions, and tables of convergence.
"""

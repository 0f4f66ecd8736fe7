"""Distributed linear algebra, from matrices to eigenpairs and counts. It knows no equation or mesh.

Start at `pencil`, and then read `eigensolver`. A new equation needs only `MatrixEigenproblem`,
which takes two Hermitian PETSc matrices. Each module imports only those listed before it.

    petsc           PETSc's options, the lifetimes of its objects, and matrices from local rows
    dofs            sums and assembly over degrees of freedom that cells and ranks share
    linear_solver   `LinearSolver`: a factorisation, or multigrid; and their default options
    inertia         the number of negative eigenvalues of a Hermitian matrix
    ritz            Rayleigh–Ritz for small Gram matrices, and the order and clusters of values
    krylov          the calls to SLEPc
    pencil          `Pencil`: K x = λ M x, ready to solve at one shift. The searches see only this
    eigensolver     a pencil's eigenpairs, checked: nearest to its pole, lowest, or near a target
    interior        `HermitianEigenproblem`: inertia counts, and the eigenpairs at given places
    matrices        `MatrixPencil` and `MatrixEigenproblem`, for assembled matrices

Functions that take a communicator or a distributed object are collective. Sets of distributed
vectors are NumPy arrays with one vector in each row, of which a rank holds its owned entries.
"""

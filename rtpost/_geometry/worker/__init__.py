"""The child process in which gmsh, HDF5 and meshio run.

There they cannot crash the caller on a corrupt file, print, take over signals, or disturb a gmsh
session of the user's. Start at `runner`, the only module that the rest of rtpost imports:

    run_job("hdf5", "read_arrays", wanted)  # calls hdf5_jobs.read_arrays(wanted) in a child

    runner           the parent's side: `Worker` and `run_job`
    child            the child's main program
    gmsh_jobs        read a .msh file, fill a polygon, and open, sample and mesh a CAD model
    gmsh_session     what the jobs that use gmsh share
    gmsh_knots       the knots of the model's splines
    gmsh_comparison  check gmsh's mesh against the model
    surface_jobs     fill a closed surface with tetrahedra
    hdf5_jobs        read the arrays of an XDMF file
    meshio_jobs      decode a .vtu file

A job is a public function in a module `<tool>_jobs`, and callers name both by strings. Jobs take
and return plain data, which is pickled. They import nothing of rtpost from outside this folder,
since that could load DOLFINx and start MPI. The text of any exception that a job raises becomes the
message of an `InputError`; for the tool gmsh, after "gmsh failed on it: ".
"""

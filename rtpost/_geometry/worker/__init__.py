"""Work for gmsh, HDF5 and meshio, done in a child process.

There it cannot crash the caller on a corrupt file, print, take over signals, or disturb a gmsh
session of the user's. Job modules import nothing else of rtpost, and exchange plain data with it.
"""
